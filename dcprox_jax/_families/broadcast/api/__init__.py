"""Capacity regions, and single points of their boundaries."""
