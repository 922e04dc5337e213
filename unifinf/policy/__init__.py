"""Tests of whether a binary policy affects later outcomes (Angrist and Kuersteiner 2004), on arrays."""
