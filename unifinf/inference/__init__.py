"""Curves, their bands and their tests."""
