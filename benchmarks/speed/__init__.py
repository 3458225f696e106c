"""Times, in units measured in the same run."""
