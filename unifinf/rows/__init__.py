"""Sums over the sample's rows, in memory or on Dask, with or without absorbed effects."""
