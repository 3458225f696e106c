"""The capacity as a saddle point, and the size of its problem."""
