"""Parsing and evaluating formulas, on the sample and on new data."""
