"""One method for max-min rates, and one for the sum and the proportional utility."""
