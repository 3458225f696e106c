"""The standard form that all problems share, and the checks on their arguments."""
