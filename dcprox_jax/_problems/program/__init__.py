"""Log-determinant programs that users declare."""
