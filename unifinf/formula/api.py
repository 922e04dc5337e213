"""The formula functions, for ``import unifinf.formula.api as uif`` in the manner of statsmodels."""

from unifinf import *  # noqa: F403
from unifinf import __all__ as __all__
from unifinf import diff, lag, lead, s  # noqa: F401
