"""Bounds that hold at any feasible point, and are tight at a solution."""
