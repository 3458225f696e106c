"""DCA for the generalised problem, and Newton's method for the classical constant."""
