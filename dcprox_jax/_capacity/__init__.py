"""Rates, regions and constants, in terms of problems and `solve`."""
