"""A fit of unifinf or statsmodels as a column of a side-by-side table."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from unifinf.report.names import plain
from unifinf.report.summary import Column


def column_of(fit: Any) -> Column:
    """The column, with its variables named as in the data."""
    column = fit._column() if hasattr(fit, "_column") else _statsmodels_column(fit)
    codes = column.coefficients.index
    counts = Counter(map(plain, codes))
    # Q("a:b") and the interaction a:b are different regressors.
    names = {code: plain(code) if counts[plain(code)] == 1 else code for code in codes}
    return replace(
        column,
        outcome=plain(column.outcome),
        coefficients=column.coefficients.rename(index=names),
        hidden=tuple(names.get(code, code) for code in column.hidden),
    )


def _statsmodels_column(fit: Any) -> Column:
    if not all(hasattr(fit, name) for name in ("params", "bse", "pvalues", "model")):
        raise TypeError(f"table takes fitted results of unifinf or statsmodels, not {type(fit).__name__}.")
    values = {"coef": fit.params, "se": fit.bse, "pvalue": fit.pvalues}
    frame = pd.DataFrame({key: np.ravel(value, order="F") for key, value in values.items()}, _names(fit))
    # A quantile regression says "nonrobust" whichever covariance it has.
    facts = {"Quantile": f"{fit.q:g}"} if hasattr(fit, "q") else {"Covariance": getattr(fit, "cov_type", "")}
    nobs = getattr(fit, "nobs", None) or len(fit.model.endog)
    outcome = fit.model.endog_names
    return Column(
        ", ".join(map(str, outcome)) if isinstance(outcome, list) else str(outcome),
        frame,
        facts | {"N": int(nobs), "R-squared": getattr(fit, "rsquared", "")},  # type: ignore[operator]
    )


def _names(fit: Any) -> list[str]:
    """The names of the coefficients, equation by equation if there are several."""
    params = fit.params
    labelled = isinstance(params, pd.Series | pd.DataFrame)
    names = list(map(str, params.index if labelled else fit.model.data.param_names))
    if np.ndim(params) == 1:
        return names
    # A multinomial model has an equation for each outcome but the first.
    outcomes = list(getattr(fit.model, "_ynames_map", {}).values())[1:]
    return [f"{equation}: {name}" for equation in outcomes or pd.DataFrame(params).columns for name in names]
