"""The interior-point method, for problems in conic form."""
