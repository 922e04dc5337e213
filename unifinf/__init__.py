"""Uniform inference on curves: estimates, bands that cover the whole curve, and tests of its shape."""

from unifinf._version import __version__
from unifinf.exceptions import DataWarning, InferenceWarning, UnifinfWarning
from unifinf.inference.band import Band
from unifinf.inference.hypotheses import CurveTest
from unifinf.models.causality import PolicyCausality, causality
from unifinf.models.trend import LocalTrend, trend
from unifinf.storage.files import load

__all__ = [
    "Band",
    "CurveTest",
    "DataWarning",
    "InferenceWarning",
    "LocalTrend",
    "PolicyCausality",
    "UnifinfWarning",
    "__version__",
    "causality",
    "load",
    "trend",
]
