"""From a table and a formula to the estimation sample."""
