"""Fixed-point iterations and starts for the two problems, and the tracing of a boundary."""
