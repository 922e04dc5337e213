"""The formula interface, laid out as in statsmodels."""
