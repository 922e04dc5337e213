"""Uniform inference on curves."""
