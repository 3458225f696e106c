"""The standard form: log-determinants over caps and budgets that hold no data."""
