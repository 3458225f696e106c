"""Running one instance or a batch, the results, and the rule for implicit derivatives."""
