"""Races against other solvers."""
