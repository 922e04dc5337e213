"""Partitions and bases: values and derivatives, no statistics."""
