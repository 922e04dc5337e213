"""Saving and loading: a fit's state as versioned plain data."""
