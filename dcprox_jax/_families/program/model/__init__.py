"""From declarations to the standard form or the conic form."""
