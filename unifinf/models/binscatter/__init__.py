"""Binscatter (Feng 2019, chapter 4)."""

from unifinf.models.binscatter.model import Binscatter, binscatter
from unifinf.models.binscatter.results import BinscatterResults

__all__ = ["Binscatter", "BinscatterResults", "binscatter"]
