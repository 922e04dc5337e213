"""Kernel smoothing over time: local polynomial fits, their bandwidths and the errors' dependence."""
