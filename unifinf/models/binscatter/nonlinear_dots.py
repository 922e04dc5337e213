"""The results of a binscatter of a quantile, or of a generalised linear model."""

import numpy as np

from unifinf._typing import Orders
from unifinf.models.binscatter.results import BinscatterResults
from unifinf.models.glm.results import GLMResults
from unifinf.models.quantreg.results import QuantRegResults


class QuantileBinscatterResults(QuantRegResults, BinscatterResults):  # type: ignore[misc]
    """A fitted binscatter whose dots are a quantile. It is both of its base classes."""

    _kind = "binscatter"
    _title = "Quantile Binscatter Results"

    def _dots_words(self, deriv: int | Orders) -> str:
        is_level = not np.any(deriv) and not self._fit.terms[0].degree
        return f"{self.q:g} quantile in each bin" if is_level else super()._dots_words(deriv)


class GLMBinscatterResults(GLMResults, BinscatterResults):  # type: ignore[misc]
    """A fitted binscatter of a generalised linear model. It is both of its base classes."""

    _kind = "binscatter"
    _title = "Generalised Linear Binscatter Results"

    def _dots_words(self, deriv: int | Orders) -> str:
        return "index in each bin" if self._on_link and not np.any(deriv) else super()._dots_words(deriv)
