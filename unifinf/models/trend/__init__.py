"""A smooth trend in time beside linear regressors (Kim 2011)."""

from unifinf.models.trend.model import LocalTrend, trend
from unifinf.models.trend.results import TrendResults

__all__ = ["LocalTrend", "TrendResults", "trend"]
