"""The link and the variance function of a generalised linear model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from unifinf._checks import check_choice
from unifinf._typing import Array, State

_NAMED = {"logit": ("Binomial", "Logit"), "probit": ("Binomial", "Probit"), "poisson": ("Poisson", "Log")}
# The outcomes that each of statsmodels' families allows.
_RANGES = {
    "Binomial": (0, 1),
    **dict.fromkeys(("Poisson", "NegativeBinomial", "Tweedie", "Gamma", "InverseGaussian"), (0, math.inf)),
    "Gaussian": (-math.inf, math.inf),
}
_PARAMETERS = {"NegativeBinomial": ("alpha",), "Tweedie": ("var_power", "eql")}
_LINK_PARAMETERS = {"Power": ("power",), "NegativeBinomial": ("alpha",)}
_PLAIN_LINKS = "Logit Probit Log LogC Cauchy CLogLog LogLog Identity Sqrt InversePower InverseSquared".split()  # noqa: SIM905


class Response(NamedTuple):
    """At some values of the index."""

    mean: Array
    slope: Array  # of the mean in the index
    variance: Array  # of the outcome, up to the dispersion


def _logit(index: Array) -> Response:
    mean = np.exp(index.clip(-300, 300))  # the odds, so far
    rest = 1 / (1 + mean)
    mean *= rest
    rest *= mean
    return Response(mean, rest, rest)


def _probit(index: Array) -> Response:
    index = np.clip(index, -25, 25)
    tail = special.ndtr(-np.abs(index))
    density = np.exp(-index * index / 2) / math.sqrt(2 * math.pi)
    return Response(np.where(index < 0, tail, 1 - tail), density, tail * (1 - tail))


def _poisson(index: Array) -> Response:
    mean = np.exp(np.clip(index, -300, 300))
    return Response(mean, mean, mean)


class _Formulas(NamedTuple):
    response: Callable[[Array], Response]
    curvature: Callable[[Array, Response], Array]
    link: Callable[[Array], Array]


# These three are written out: they keep their precision far into the tails, and are several times as fast.
_FORMULAS = {
    ("Binomial", "Logit"): _Formulas(_logit, lambda _, at: at.slope * (1 - 2 * at.mean), special.logit),
    ("Binomial", "Probit"): _Formulas(_probit, lambda index, at: -index * at.slope, special.ndtri),
    ("Poisson", "Log"): _Formulas(_poisson, lambda _, at: at.mean, np.log),
}


@dataclass(frozen=True)
class Family:
    """One of statsmodels' families and links, by the names of their classes."""

    name: str
    link: str
    parameters: dict[str, float] = field(default_factory=dict)
    link_parameters: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, family: object) -> "Family":
        """Read the option `family`."""
        if isinstance(family, str):
            return cls(*_NAMED[check_choice("family", family, _NAMED)])
        from statsmodels.genmod import families

        if not isinstance(family, families.Family):
            raise TypeError(
                "family must be 'logit', 'probit', 'poisson' or an instance of a statsmodels family, such as "
                f"sm.families.Gamma(sm.families.links.Log()), not {family!r}."
            )
        name = _own_name(family, families, list(_RANGES))
        link = _own_name(family.link, families.links, [*_PLAIN_LINKS, *_LINK_PARAMETERS])
        return cls(
            name,
            link,
            {key: getattr(family, key) for key in _PARAMETERS.get(name, ())},
            {key: getattr(family.link, key) for key in _LINK_PARAMETERS.get(link, ())},
        )

    @classmethod
    def restored(cls, state: State) -> "Family":
        """A file names classes to call, so only the known ones are accepted."""
        link = check_choice("link", state["link"], [*_PLAIN_LINKS, *_LINK_PARAMETERS])
        name = check_choice("family", state["name"], _RANGES)
        return cls(name, link, state["parameters"], state["link_parameters"])

    @cached_property
    def statsmodels(self) -> Any:
        from statsmodels.genmod import families  # which is slow to import

        link = getattr(families.links, self.link)(**self.link_parameters)
        return getattr(families, self.name)(link, check_link=False, **self.parameters)

    @property
    def words(self) -> str:
        values = "".join(f", {key} = {value}" for key, value in self.parameters.items() if key != "eql")
        power = "".join(f" {value:g}" for value in self.link_parameters.values())
        return f"{self.name}{values}, {self.link.lower()}{power} link"

    @property
    def range(self) -> tuple[float, float]:
        return _RANGES[self.name]

    @property
    def allows_zero(self) -> bool:
        """Whether outcomes can lie on the edge of the range, where they may separate the likelihood."""
        is_compound = self.name == "Tweedie" and 1 <= self.parameters["var_power"] < 2
        return self.name in ("Binomial", "Poisson", "NegativeBinomial") or is_compound

    @property
    def has_dispersion(self) -> bool:
        return self.name not in ("Binomial", "Poisson", "NegativeBinomial")

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is known to equal the expected."""
        return (self.name, self.link) in (_NAMED["logit"], _NAMED["poisson"])

    @property
    def _formulas(self) -> _Formulas | None:
        return _FORMULAS.get((self.name, self.link))

    def response(self, index: Array) -> Response:
        if self._formulas:
            return self._formulas.response(index)
        family = self.statsmodels
        with np.errstate(all="ignore"):
            mean, slope = family.link.inverse(index), family.link.inverse_deriv(index)
            slope = np.where(np.abs(slope) < 1e-100, 1e-100, slope)
            return Response(mean, slope, np.maximum(family.variance(mean), 1e-100))

    def curvature(self, index: Array, at: Response) -> Array:
        """The second derivative of the mean in the index."""
        if self._formulas:
            return self._formulas.curvature(index, at)
        step = 1e-5 * np.maximum(np.abs(index), 1 if self.has_pure_index else 1e-100)
        return (self.response(index + step).slope - self.response(index - step).slope) / (2 * step)

    @property
    def has_pure_index(self) -> bool:
        """Whether a step of one in the index means the same in any units of the outcome."""
        return self.link not in ("Identity", "Sqrt", "InversePower", "InverseSquared", "Power")

    def variance_slope(self, mean: Array) -> Array:
        return 1 - 2 * mean if self.name == "Binomial" else self.statsmodels.variance.deriv(mean)

    def information_slope(self, index: Array, at: Response) -> Array:
        """The derivative in the index of the log of a row's information, slope^2 / variance."""
        ratio = self.curvature(index, at) / at.slope
        if self.is_canonical:
            return ratio
        return 2 * ratio - self.variance_slope(at.mean) * at.slope / at.variance

    def index(self, mean: Array) -> Array:
        """The link itself. Means beyond the range are taken to be at its edge."""
        with np.errstate(all="ignore"):
            return (self._formulas.link if self._formulas else self.statsmodels.link)(
                np.clip(mean, *self.range)
            )

    def limit(self, index: Array) -> Array:
        """The mean at the end of an interval for the index, which may lie beyond the link's domain."""
        if not self.has_pure_index and self.link != "Identity":
            index = np.maximum(index, 0)
        mean = self.response(np.clip(index, -1e300, 1e300)).mean
        return np.clip(np.where((self.link == "Log") & (index >= 300), np.inf, mean), *self.range)


def _own_name(instance: object, module: Any, known: list[str]) -> str:
    """The known class that statsmodels gives this one, which may be under a former name."""
    kind = type(instance)
    for each in kind.__mro__[: 1 + kind.__name__[0].islower()]:
        if each.__name__ in known and getattr(module, each.__name__) is each:
            return each.__name__
    raise ValueError(f"family has the class {kind.__name__}, which is not among these: {', '.join(known)}.")
