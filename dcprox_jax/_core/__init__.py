"""Solving, certifying and differentiating, for one instance or a batch."""
