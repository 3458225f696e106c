"""Reading what a caller passes: checks of arguments, names of axes, limits, and `Link`."""
