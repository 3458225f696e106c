"""Seeded sweeps of hard input, judged independently of the library."""
