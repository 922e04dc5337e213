"""Choosing the bins, fitting, and correcting the bias: from a sample to a Curve."""
