"""Quantile regression on smooth terms."""

from unifinf.models.quantreg.fan import QuantileFan
from unifinf.models.quantreg.model import SeriesQuantReg, quantreg
from unifinf.models.quantreg.results import QuantRegResults

__all__ = ["QuantRegResults", "QuantileFan", "SeriesQuantReg", "quantreg"]
