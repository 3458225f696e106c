"""Benchmarks of the public interface. Run one from the checkout: `python -m benchmarks.NAME`."""
