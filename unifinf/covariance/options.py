"""cov_type and cov_kwds, as statsmodels names them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, get_args

from unifinf._checks import check_choice, check_flag, check_integer, check_keys
from unifinf._typing import CovKwds
from unifinf.covariance.hac_kernels import HAC_KERNELS, Kernel

CovType = Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC", "cluster", "hac-panel", "hac-groupsum"]

_HAC_KEYS = ("maxlags", "kernel", "weights_func", "use_correction", "time")
_KEYS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": _HAC_KEYS,
    "hac-panel": (*_HAC_KEYS, "groups", "df_correction"),
    "hac-groupsum": (*_HAC_KEYS, "df_correction"),
}
_DEFAULT_CORRECTIONS = {"cluster": "cluster", "hac-panel": "hac", "hac-groupsum": "cluster"}
# What papers, Stata and linearmodels call them, in lower-case letters alone.
_OTHER_NAMES = {
    **dict.fromkeys(("driscollkraay", "dk", "kernel", "xtscc", "nwgroupsum"), "hac-groupsum"),
    **dict.fromkeys(("neweywest", "newey", "nw"), "HAC"),
    **dict.fromkeys(("robust", "heteroskedastic", "hetero", "white"), "HC1"),
    **dict.fromkeys(("unadjusted", "homoskedastic", "iid"), "nonrobust"),
    "clustered": "cluster",
    "nwpanel": "hac-panel",
}


@dataclass(frozen=True)
class CovarianceOptions:
    """Everything but the options that have a value per row, which go into the sample."""

    kind: str
    maxlags: int | None = None
    kernel: Kernel | None = "bartlett"  # a name, or a function of maxlags
    correction: str | None = None  # "hac" is n / (n - k), and "cluster" is Stata's factor
    df_correction: bool = True
    pool: bool | None = None  # the variance with neighbours in x; by default, where the bins are left to us

    @classmethod
    def of(cls, cov_type: str, cov_kwds: CovKwds) -> "CovarianceOptions":
        if ours := _OTHER_NAMES.get(re.sub(r"[^a-z]", "", str(cov_type).lower())):
            raise ValueError(f"cov_type={cov_type!r} goes by statsmodels' name here. Pass cov_type={ours!r}.")
        by_lower = {name.lower(): name for name in get_args(CovType)}
        kind = check_choice("cov_type", by_lower.get(str(cov_type).lower(), cov_type), by_lower.values())
        if not isinstance(cov_kwds, Mapping | None):
            raise TypeError(f"cov_kwds must be a dict, such as {{'maxlags': 4}}, not {cov_kwds!r}.")
        given = dict(cov_kwds or {})
        check_keys(
            f"cov_kwds, with cov_type={kind!r},",
            given,
            (*_KEYS.get(kind, ()), *["pool"] * (kind != "nonrobust")),
        )
        if "kernel" in given and "weights_func" in given:
            raise ValueError("kernel and weights_func are two names for one option. Give one.")
        kernel, maxlags = given.get("kernel", given.get("weights_func", "bartlett")), given.get("maxlags")
        return cls(
            kind,
            None if maxlags is None else check_integer("maxlags", maxlags),
            kernel if callable(kernel) else check_choice("kernel", kernel, HAC_KERNELS),
            _correction(kind, given.get("use_correction")),
            check_flag("df_correction", given.get("df_correction", True)),
            None if given.get("pool") is None else check_flag("pool", given["pool"]),
        )


def _correction(kind: str, given: object) -> str | None:
    if given is None:
        return _DEFAULT_CORRECTIONS.get(kind)
    if isinstance(given, str) and kind.startswith("hac-"):
        return check_choice("use_correction", given, ("hac", "cluster"))
    return _DEFAULT_CORRECTIONS.get(kind, "hac") if check_flag("use_correction", given) else None
