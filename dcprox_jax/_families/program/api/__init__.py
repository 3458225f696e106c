"""The terms and constraints of a log-determinant program, and `minimize` for any g − h."""
