"""Covariances of linear fits: the published ones, and those calibrated for samples of ordinary size."""
