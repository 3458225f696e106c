"""A package, so that its conftest.py does not clash with the others."""
