"""The private-message and the common-message problem, under a cap."""
