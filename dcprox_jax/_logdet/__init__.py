"""What the paper's problems and users' programs share: their forms, methods and `solve`."""
