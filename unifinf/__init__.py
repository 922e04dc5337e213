"""Uniform inference on curves: estimates, bands that cover the whole curve, and tests of its shape."""

from unifinf._version import __version__
from unifinf.exceptions import DataWarning, InferenceWarning, UnifinfWarning
from unifinf.inference.band import Band
from unifinf.inference.hypotheses import CurveTest
from unifinf.models.binscatter import Binscatter, binscatter
from unifinf.models.causality import PolicyCausality, causality
from unifinf.models.panel import DynamicPanel, panel
from unifinf.models.selection import select_nbins
from unifinf.models.series import SeriesOLS, series
from unifinf.models.trend import LocalTrend, trend
from unifinf.report.table import table
from unifinf.storage.files import load

__all__ = [
    "Band",
    "Binscatter",
    "CurveTest",
    "DataWarning",
    "DynamicPanel",
    "InferenceWarning",
    "LocalTrend",
    "PolicyCausality",
    "SeriesOLS",
    "UnifinfWarning",
    "__version__",
    "binscatter",
    "causality",
    "load",
    "panel",
    "select_nbins",
    "series",
    "table",
    "trend",
]
