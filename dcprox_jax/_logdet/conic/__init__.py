"""The conic form: small dense programs whose constraints hold data."""
