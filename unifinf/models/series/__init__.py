"""Series regression (Li, Liao and Gao 2020; Feng 2019, chapter 2)."""

from unifinf.models.series.bin_selection import BinSelection, select_nbins
from unifinf.models.series.instrumented import InstrumentedResults
from unifinf.models.series.model import SeriesOLS, series
from unifinf.models.series.results import SeriesResults

__all__ = ["BinSelection", "InstrumentedResults", "SeriesOLS", "SeriesResults", "select_nbins", "series"]
