"""Our fits as the package maketables reads them.

It takes whatever has params, bse and pvalues for a statsmodels fit, before it looks for its own plug-in
attributes. It would then list the basis functions and omit the absorbed effects, so our reader goes first.
"""

import sys
from typing import Any

import pandas as pd
from scipy import special

from unifinf.report.table_columns import column_of

_STATISTICS = {"N": "nobs", "se_type": "cov_type", "r2": "rsquared", "adj_r2": "rsquared_adj", "ll": "llf"}
_STATISTICS |= {"r2_within": "rsquared_within"}


class _Extractor:
    """maketables' ModelExtractor protocol."""

    def can_handle(self, model: Any) -> bool:
        return type(model).__module__.startswith("unifinf.") and hasattr(model, "_column")

    def coef_table(self, model: Any) -> pd.DataFrame:
        column = column_of(model)
        frame = column.coefficients.drop(list(column.hidden)).rename(columns={"coef": "b", "pvalue": "p"})
        frame["t"], df = frame["b"] / frame["se"], model._df_inference if model.use_t else 1e12
        for level in (95, 90):
            reach = special.stdtrit(df, 0.5 + level / 200) * frame["se"]
            frame[f"ci{level}l"], frame[f"ci{level}u"] = frame["b"] - reach, frame["b"] + reach
        return frame.rename_axis("Coefficient")

    def depvar(self, model: Any) -> str:
        return column_of(model).outcome

    def fixef_string(self, model: Any) -> str | None:
        return str(column_of(model).facts.get("Fixed effects", "")).replace(", ", "+") or None

    def stat(self, model: Any, key: str) -> Any:
        return getattr(model, _STATISTICS[key], None) if key in _STATISTICS else None

    def supported_stats(self, model: Any) -> set[str]:
        return {key for key in _STATISTICS if self.stat(model, key) is not None}

    def vcov_info(self, model: Any) -> dict[str, Any]:
        return {"vcov_type": self.stat(model, "se_type"), "clustervar": None}

    def var_labels(self, model: Any) -> None:
        return None

    stat_labels = default_stat_keys = var_labels


_EXTRACTOR = _Extractor()


def offer_to_maketables() -> None:
    """Put our reader first in its list, if the user has imported it."""
    readers = getattr(sys.modules.get("maketables.extractors"), "_EXTRACTOR_REGISTRY", None)
    if readers is not None and _EXTRACTOR not in readers:
        readers.insert(0, _EXTRACTOR)
