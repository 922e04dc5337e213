"""Least squares from sums over rows, its covariances, bias corrections and bin selection."""
