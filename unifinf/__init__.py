"""Uniform inference on curves: estimates, bands that cover the whole curve, and tests of its shape."""

from unifinf import _former  # noqa: F401
from unifinf._version import __version__
from unifinf.exceptions import DataWarning, InferenceWarning, UnifinfWarning

# For help(). They are left out of __all__, so that a star import hides none of a program's own names.
from unifinf.formula.functions import diff, lag, lead, s  # noqa: F401
from unifinf.inference.band import Band
from unifinf.inference.hypotheses import CurveTest
from unifinf.inference.margins import AverageSlopes
from unifinf.inference.turning import TurningPoint
from unifinf.models.binscatter import Binscatter, BinscatterResults, binscatter
from unifinf.models.causality import CausalityResults, GrangerTest, PolicyCausality, causality
from unifinf.models.glm import GLMResults, SeriesGLM, glm
from unifinf.models.panel import DynamicPanel, LinearityTest, PanelResults, panel
from unifinf.models.quantreg import QuantileFan, QuantRegResults, SeriesQuantReg, quantreg
from unifinf.models.series import (
    BinSelection,
    InstrumentedResults,
    SeriesOLS,
    SeriesResults,
    select_nbins,
    series,
)
from unifinf.models.trend import LocalTrend, TrendResults, trend
from unifinf.report.names import Raw
from unifinf.report.summary import Summary
from unifinf.report.table import table
from unifinf.storage.files import load

__all__ = [
    "AverageSlopes",
    "Band",
    "BinSelection",
    "Binscatter",
    "BinscatterResults",
    "CausalityResults",
    "CurveTest",
    "DataWarning",
    "DynamicPanel",
    "GLMResults",
    "GrangerTest",
    "InferenceWarning",
    "InstrumentedResults",
    "LinearityTest",
    "LocalTrend",
    "PanelResults",
    "PolicyCausality",
    "QuantRegResults",
    "QuantileFan",
    "Raw",
    "SeriesGLM",
    "SeriesOLS",
    "SeriesQuantReg",
    "SeriesResults",
    "Summary",
    "TrendResults",
    "TurningPoint",
    "UnifinfWarning",
    "__version__",
    "binscatter",
    "causality",
    "glm",
    "load",
    "panel",
    "quantreg",
    "select_nbins",
    "series",
    "table",
    "trend",
]
