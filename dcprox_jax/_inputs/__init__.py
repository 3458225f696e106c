"""Reading what a caller passes: the names of axes, and warnings about likely mistakes."""
