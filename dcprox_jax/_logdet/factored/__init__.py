"""The default method for the standard form, which works on factors U of the variables UUᴴ."""
