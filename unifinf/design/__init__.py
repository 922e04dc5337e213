"""From a frame and a formula to an estimation sample."""
