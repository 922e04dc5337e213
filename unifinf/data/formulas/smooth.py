"""The s() terms of a formula: their options, and their variables."""

import ast
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from unifinf._checks import check_choice, check_integer, check_keys
from unifinf._typing import Array
from unifinf.data.formulas.expressions import quoted_name
from unifinf.data.frames.columns import Labels, Scale

TRANSFORMS = ("rank", "affine", "normal", "lognormal", "none")
SELECTORS = ("auto", "adaptive", "dpi", "rot", "binsreg")
MAX_BINS = 5_000
MAX_DEGREE = 20
_OPTIONS_OF = {
    "bspline": ("degree", "smoothness", "nbins", "knots"),
    "piecewise": ("degree", "nbins", "knots"),
    "legendre": ("degree", "transform"),
    "wavelet": ("degree", "nbins", "knots"),
}
_ALL_OPTIONS = ("basis", "degree", "smoothness", "nbins", "knots", "transform", "by")
_Bins: TypeAlias = str | tuple[int, ...]  # a selector, or the number for each variable
_Knots: TypeAlias = str | tuple[pd.Index, ...]  # a rule, or the interior knots of each variable


@dataclass(frozen=True)
class SmoothSpec:
    """The options of one s() term. A degree of None is left to the model's default."""

    variables: tuple[str, ...]
    by: str | None = None
    basis: str = "bspline"
    degree: int | None = None
    smoothness: int | None = None
    nbins: _Bins = "auto"
    knots: _Knots = "quantile"
    transform: str = "rank"
    times: str | None = None  # the d of s(x):d
    chooses_degree: bool = False  # degree="auto"

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables, without Q()."""
        return tuple(display_name(code) for code in self.variables)

    @property
    def label(self) -> str:
        return f"s({', '.join(self.names)})" + ("" if self.times is None else f":{display_name(self.times)}")

    @property
    def is_automatic(self) -> bool:
        """Whether the data choose the number of bins."""
        return self.basis != "legendre" and isinstance(self.nbins, str)

    @property
    def is_left_to_us(self) -> bool:
        """Whether the term asks for a band that covers, and not for certain bins or a published selector."""
        return self.nbins in ("auto", "adaptive")


@dataclass(frozen=True)
class Smooth:
    """An s() term on the estimation sample: x has one row per variable."""

    spec: SmoothSpec
    x: Array
    scales: tuple[Scale, ...]
    by: Labels | None = None


def display_name(code: str) -> str:
    """A variable's name without the Q('...') that a formula may need."""
    name = quoted_name(ast.parse(code, mode="eval").body) if code.startswith("Q(") else None
    return code if name is None else name


def smooth_spec(variables: tuple[str, ...], by: str | None, options: dict[str, Any]) -> SmoothSpec:
    """Check the options of an s() term, as the user wrote them, and fill in the defaults."""
    where = f"s({', '.join(variables)})"
    check_keys(where, options, _ALL_OPTIONS)
    if not 1 <= len(variables) <= 3:
        raise ValueError(f"{where} must have one, two or three variables. Give its options by name.")
    if len(set(variables)) < len(variables):
        raise ValueError(f"{where} repeats a variable. Name each once.")
    options = {name: value for name, value in options.items() if value is not None}
    basis = check_choice("basis", options.pop("basis", "bspline"), _OPTIONS_OF)
    if basis == "piecewise" and options.get("smoothness") == 0:
        del options["smoothness"]
    for name in options.keys() - set(_OPTIONS_OF[basis]):
        raise ValueError(
            f"{name}= does not apply to basis={basis!r} in {where}, which takes "
            f"{', '.join(_OPTIONS_OF[basis])}."
        )
    degree, smoothness = options.get("degree"), options.get("smoothness")
    if chooses_degree := isinstance(degree, str) and bool(check_choice("degree", degree, ("auto",))):
        degree = None
    if degree is not None:
        degree = check_integer("degree", degree, 0, 3 if basis == "wavelet" else MAX_DEGREE)
    if smoothness is not None:
        smoothness = check_integer("smoothness", smoothness)
    nbins, knots = _partition(basis, options, len(variables))
    transform = check_choice("transform", options.get("transform", "rank"), TRANSFORMS)
    if chooses_degree and (isinstance(nbins, str) or smoothness is not None or basis == "wavelet"):
        raise ValueError(
            f"degree='auto' in {where} chooses the degree of a spline or a piecewise polynomial for given "
            "bins. Give nbins as a number, or the knots, and leave smoothness out."
        )
    return SmoothSpec(variables, by, basis, degree, smoothness, nbins, knots, transform, None, chooses_degree)


def _partition(basis: str, options: dict[str, Any], ndim: int) -> tuple[_Bins, _Knots]:
    """The checked nbins and knots. Knots that are listed fix the number of bins."""
    knots = options.get("knots", "uniform" if basis == "wavelet" else "quantile")
    nbins = options.get("nbins", "auto")
    if basis == "wavelet" and not (isinstance(knots, str) and knots == "uniform"):
        raise ValueError("Wavelets always have uniform knots. Leave knots= out, or use basis='bspline'.")
    if isinstance(nbins, str):
        check_choice("nbins", nbins, SELECTORS)
    else:
        counts = list(nbins) if np.ndim(nbins) else [nbins] * ndim
        if len(counts) != ndim:
            raise ValueError(f"nbins={nbins!r} must be one number, or one for each of the {ndim} variables.")
        nbins = tuple(check_integer("nbins", count, 1, MAX_BINS) for count in counts)
        if basis == "wavelet" and any(count & (count - 1) for count in nbins):
            raise ValueError(f"nbins must be a power of two for wavelets, not {options['nbins']!r}.")
    if isinstance(knots, str):
        return nbins, check_choice("knots", knots, ("quantile", "uniform"))
    knots = _given_knots(knots, ndim)
    implied = tuple(len(interior) + 1 for interior in knots)
    if "nbins" in options and nbins != implied:
        raise ValueError(f"nbins={options['nbins']!r} contradicts the knots given. Leave nbins out.")
    return implied, knots


def _given_knots(knots: Any, ndim: int) -> tuple[pd.Index, ...]:
    if not hasattr(knots, "__len__"):
        raise TypeError(f"knots must be 'quantile', 'uniform' or a list of interior knots, not {knots!r}.")
    lists = [knots] if ndim == 1 else list(knots)
    if len(lists) != ndim or any(np.ndim(interior) != 1 for interior in lists):
        raise ValueError(f"knots must be one list of interior knots for each of the {ndim} variables of s().")
    return tuple(pd.Index(interior) for interior in lists)
