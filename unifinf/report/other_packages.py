"""Columns of a table from the fits of statsmodels, pyfixest and linearmodels, none of which is imported."""

from typing import Any

import numpy as np
import pandas as pd

from unifinf.report.summary import Column

# linearmodels' names for covariances, where ours differ.
_COVARIANCES = {"clustered": "cluster", "unadjusted": "nonrobust", "homoskedastic": "nonrobust"}


def foreign_column(fit: Any) -> Column:
    packages = {kind.__module__.split(".")[0] for kind in type(fit).__mro__}
    if "pyfixest" in packages and hasattr(fit, "_depvar"):
        return _pyfixest(fit)
    if "linearmodels" in packages and hasattr(getattr(fit, "model", None), "dependent"):
        return _linearmodels(fit)
    if all(hasattr(fit, name) for name in ("params", "bse", "pvalues", "model")):
        return _statsmodels(fit)
    hint = " Pass its to_list()." if hasattr(fit, "to_list") and "pyfixest" in packages else ""
    raise TypeError(
        "table takes fitted results of unifinf, statsmodels, pyfixest or linearmodels, not "
        f"{type(fit).__name__}.{hint}"
    )


def _pyfixest(fit: Any) -> Column:
    frame = pd.DataFrame({"coef": fit.coef(), "se": fit.se(), "pvalue": fit.pvalue()})
    kind = fit._vcov_type_detail
    facts = {
        "Fixed effects": ", ".join(name.strip() for name in (fit._fixef or "").split("+")),
        "Covariance": {"CRV1": "cluster", "iid": "nonrobust", "hetero": "HC1"}.get(kind, kind),
        "Clusters": " and ".join(f"{count:,}" for count in fit._G[: len(fit._clustervar or ())])
        if kind.startswith("CRV")
        else "",
        "N": int(fit._N),
        "R-squared": getattr(fit, "_r2", ""),
    }
    return Column(fit._depvar, frame, facts)


def _linearmodels(fit: Any) -> Column:
    frame = pd.DataFrame({"coef": fit.params, "se": fit.std_errors, "pvalue": fit.pvalues})
    dependent, kind = fit.model.dependent, str(fit.cov_type if hasattr(fit, "cov_type") else fit._cov_type)
    effects = [name.lower() for name in getattr(fit, "included_effects", ())]
    facts: dict[str, object] = {"Fixed effects": ", ".join(effects)}
    facts |= {"Covariance": _COVARIANCES.get(kind.lower(), kind.lower()), "N": int(fit.nobs)}
    # With effects, its rsquared leaves out what they explain, and ours under that name does not.
    facts["R-squared"] = fit.rsquared_inclusive if effects else fit.rsquared
    return Column(str((getattr(dependent, "vars", None) or dependent.cols)[0]), frame, facts)


def _statsmodels(fit: Any) -> Column:
    values = {"coef": fit.params, "se": fit.bse, "pvalue": fit.pvalues}
    frame = pd.DataFrame({key: np.ravel(v, order="F") for key, v in values.items()}, _coefficient_names(fit))
    # A quantile regression says "nonrobust" whichever covariance it has.
    facts = {"Quantile": f"{fit.q:g}"} if hasattr(fit, "q") else {"Covariance": getattr(fit, "cov_type", "")}
    nobs = getattr(fit, "nobs", None) or len(fit.model.endog)
    names = fit.model.endog_names
    outcome = ", ".join(map(str, names)) if isinstance(names, list) else str(names)
    return Column(outcome, frame, {**facts, "N": int(nobs), "R-squared": getattr(fit, "rsquared", "")})


def _coefficient_names(fit: Any) -> list[str]:
    """The names of the coefficients, equation by equation if there are several."""
    params = fit.params
    labelled = isinstance(params, pd.Series | pd.DataFrame)
    names = list(map(str, params.index if labelled else fit.model.data.param_names))
    if np.ndim(params) == 1:
        return names
    # A multinomial model has an equation for each outcome but the first.
    outcomes = list(getattr(fit.model, "_ynames_map", {}).values())[1:]
    return [f"{equation}: {name}" for equation in outcomes or pd.DataFrame(params).columns for name in names]
