"""From a file's variables to the arguments of a problem or of a rate function."""
