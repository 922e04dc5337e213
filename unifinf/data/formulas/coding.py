"""The columns of the linear terms. Patsy chooses the dummies once; after that only arrays are needed."""

import ast
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import patsy

from unifinf._checks import MAX_COEFFICIENTS, MAX_ELEMENTS, check_size, listing
from unifinf._typing import Array, Selection
from unifinf.data.formulas.expressions import Categorical, Value, called_name, names_in, parse
from unifinf.data.formulas.smooth import SmoothSpec
from unifinf.data.frames.columns import Labels, Scale, as_numbers, is_date
from unifinf.data.frames.text import refuse_disguised_numbers
from unifinf.exceptions import DataWarning, warn

# More dummies than this need C(), as the column is more likely a misread number or an identifier.
_MOST_IMPLICIT_LEVELS = 100
_ABSORB_INSTEAD = "Absorb effects that have many levels with absorb= instead of writing them as dummies."


@dataclass(frozen=True)
class Factor:
    """An evaluated expression: either numbers (one row per column that it yields) or labels."""

    numbers: Array | None = None
    labels: Labels | None = None
    contrast: object = None

    @classmethod
    def of(cls, value: Value, code: str, *, categorical: bool | None = None) -> "Factor":
        """Read a value as numbers or as labels: by its type, unless `categorical` says which."""
        if isinstance(value, Categorical):
            if value.levels is None:
                return cls(labels=Labels.of(value.values, code), contrast=value.contrast)
            labels = Labels.as_written(value.values, code).cleaned(value.levels)
            levels = pd.Index(value.levels)
            return cls(labels=Labels(code, labels.coded_as(levels), levels), contrast=value.contrast)
        if isinstance(value, pd.DataFrame):
            return cls(np.ascontiguousarray(value.to_numpy().T))
        if is_date(value) and not categorical:
            return cls(Scale.of(value).numbers(value, code)[None])
        if categorical is False or (categorical is None and value.dtype.kind in "iufm"):
            return cls(as_numbers(value, code)[None])
        labels = Labels.as_written(value, code)
        if categorical is None and value.dtype != bool:
            refuse_disguised_numbers(labels.levels[labels.used], code, value.dtype)
        return cls(labels=labels.cleaned())

    @property
    def missing(self) -> Array:
        if self.labels is not None:
            return self.labels.codes < 0
        assert self.numbers is not None
        return np.asarray(np.isnan(self.numbers).any(axis=0))

    def take(self, rows: Selection) -> "Factor":
        if self.labels is not None:
            return Factor(labels=self.labels.take(rows), contrast=self.contrast)
        assert self.numbers is not None
        return Factor(self.numbers[:, rows])


@dataclass(frozen=True)
class TermCoding:
    """The adjacent columns, called `names`, of one product of factors, such as w:C(g).

    `codes` are the factors' expressions. Each has a contrast matrix (levels by dummies), or None if numeric.
    """

    codes: tuple[str, ...]
    contrasts: tuple[Array | None, ...]
    names: tuple[str, ...]
    kept: Array | None = None  # which columns of the full product these are, if some were redundant

    @property
    def has_dummies(self) -> bool:
        return any(contrast is not None for contrast in self.contrasts)


@dataclass(frozen=True)
class Coding:
    """How factors become the columns of the linear terms. The intercept is not among them."""

    products: tuple[TermCoding, ...]
    levels: dict[str, pd.Index]
    omitted: tuple[str, ...] = ()  # the redundant dummies
    # For the factors of an interaction that has empty cells, which cells have rows, with an axis for each.
    occupied: dict[tuple[str, ...], Array] = field(default_factory=dict)
    typical: dict[str, float] = field(default_factory=dict)  # by name, the dummies' values at "median"
    widths: dict[str, int] = field(default_factory=dict)  # of the factors, before any contrast

    @classmethod
    def learn(
        cls,
        terms: tuple[tuple[str, ...], ...],
        factors: Mapping[str, Factor],
        specs: Sequence[SmoothSpec] = (),
    ) -> "Coding":
        """Code the terms as statsmodels would beside an intercept.

        Each curve of s(x, by=g) has its own level, so the dummies of g are left out. So is the d of
        s(x):d, which is that curve's level. A spline holds a line, so x:C(g) has a base level beside s(x).
        """
        used = {code: factors[code] for term in terms for code in term}
        levels = {code: factor.labels.levels for code, factor in used.items() if factor.labels is not None}
        for code, found in levels.items():
            if len(found) > _MOST_IMPLICIT_LEVELS and "C" not in names_in(code)[1]:
                raise ValueError(
                    f"{code} is not numeric and has {len(found):,} distinct values, such as "
                    f"{listing(found[:2])}. If they are numbers or dates, convert them. For one dummy each, "
                    f"write C({code}), or absorb them with absorb=."
                )
        prototypes = {code: _prototype(factor) for code, factor in used.items()}
        grouping = {_unwrapped(spec.by) for spec in specs if spec.by}
        splines = [spec for spec in specs if spec.basis in ("bspline", "piecewise") and spec.degree != 0]
        lines = {
            code for spec in splines for code in spec.variables if (code,) not in terms and not spec.times
        }
        spanned = lines | {spec.times for spec in specs}
        implied = [(code,) for code in used if _unwrapped(code) in grouping or code in spanned]
        _require_few_columns(terms, used, implied)
        everything = dict.fromkeys([(), *implied, *terms])
        termlist = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in everything]
        try:
            (info,) = patsy.design_matrix_builders(
                [termlist], lambda: iter([prototypes]), patsy.EvalEnvironment([])
            )
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot code the linear terms of the formula: {error}") from error
        names = iter(info.column_names)
        products = [_term_coding(part, names) for parts in info.term_codings.values() for part in parts]
        widths = {code: 1 if factor.numbers is None else len(factor.numbers) for code, factor in used.items()}
        kept = tuple(p for p in products if p.names and p.codes not in [(), *implied])
        return cls(kept, levels, widths=widths)

    def described(self, factors: Mapping[str, Factor], weights: Array | None) -> "Coding":
        """With what the sample's rows tell of the dummies: the empty cells, and the typical values."""
        occupied, typical = dict[tuple[str, ...], Array](), dict[str, float]()
        for product in filter(lambda product: product.has_dummies, self.products):
            codes = tuple(code for code in product.codes if code in self.levels)
            if len(codes) > 1:
                cells = np.zeros([len(self.levels[code]) for code in codes], dtype=bool)
                cells[self._cells(codes, factors)] = True
                occupied |= {} if cells.all() else {codes: cells}
            typical |= dict(zip(product.names, typical_values(product, factors, weights).tolist()))
        return replace(self, occupied=occupied, typical=typical)

    def _cells(self, codes: tuple[str, ...], factors: Mapping[str, Factor]) -> tuple[Array, ...]:
        labels = (factors[code].labels for code in codes)
        return tuple(
            each.coded_as(self.levels[code]) for code, each in zip(codes, labels) if each is not None
        )

    def warn_of_empty_cells(self, factors: Mapping[str, Factor]) -> None:
        """In a cell without rows, a prediction depends on which of the redundant dummies was omitted."""
        for codes, occupied in self.occupied.items():
            if not self.omitted or not factors.keys() >= set(codes):
                continue
            cells = self._cells(codes, factors)
            if (empty := ~occupied[cells] & (np.min(cells, axis=0) >= 0)).any():
                where = (f"{c} = {listing(self.levels[c][k[empty][:1]])}" for c, k in zip(codes, cells))
                warn(
                    f"The sample has no row with {' and '.join(where)}, so the fit says nothing about that "
                    "cell: its value there depends on which dummy was omitted.",
                    DataWarning,
                )

    def without(self, redundant: Array) -> "Coding":
        """The coding without the columns in a mask."""
        products = []
        for product, dropped in zip(self.products, self.split(redundant)):
            if dropped.any():
                places = np.arange(len(dropped)) if product.kept is None else product.kept
                names = tuple(itertools.compress(product.names, ~dropped))
                product = replace(product, names=names, kept=places[~dropped])
            products += [product] * bool(product.names)
        omitted = (*self.omitted, *itertools.compress(self.names, redundant))
        return replace(self, products=tuple(products), omitted=omitted)

    def at_medians(self, medians: Array) -> Array:
        """The columns' medians, but each factor at its most common level, whichever level is the base."""
        return np.array([self.typical.get(name, median) for name, median in zip(self.names, medians)])

    @property
    def names(self) -> list[str]:
        return [name for product in self.products for name in product.names]

    def columns(self, factors: Mapping[str, Factor], nrows: int) -> Array:
        """The coded values, one row per name. A missing value gives NaN."""
        width = len(self.names)
        check_size(f"{width:,} controls on {nrows:,} rows", width * nrows, _ABSORB_INSTEAD, 4 * MAX_ELEMENTS)
        result = np.empty((width, nrows))
        for product, block in zip(self.products, self.split(result)):
            block[:] = self.product_columns(product, factors)
        return result

    def split(self, values: Array) -> list[Array]:
        """An array that has an entry for each name, cut into one view for each product."""
        return np.split(values, np.cumsum([len(product.names) for product in self.products])[:-1])

    def product_columns(self, product: TermCoding, factors: Mapping[str, Factor]) -> Array:
        """The coded values of one product, one row per name."""
        parts = [self._coded(code, factors[code], c) for code, c in zip(product.codes, product.contrasts)]
        return _multiplied(parts, product.kept)

    def _coded(self, code: str, factor: Factor, contrast: Array | None) -> Array:
        if contrast is None:
            assert factor.numbers is not None
            return factor.numbers
        assert factor.labels is not None
        with_missing = np.vstack([contrast, np.full(contrast.shape[1], np.nan)])
        return with_missing.T[:, factor.labels.coded_as(self.levels[code])]


def _multiplied(parts: list[Array], kept: Array | None) -> Array:
    result = parts[0]
    for part in parts[1:]:  # in patsy's order the first factor varies fastest
        result = (part[:, None, :] * result[None, :, :]).reshape(-1, result.shape[1])
    return result if kept is None else result[kept]


def typical_values(product: TermCoding, factors: Mapping[str, Factor], weights: Array | None) -> Array:
    """A product's columns with its factors at their modes, and its numbers at their median."""
    numbers = [values for code in product.codes if (values := factors[code].numbers) is not None]
    if len(numbers) > 1 and all(len(values) == 1 for values in numbers):
        # As w:z is held at the median of the product, so is the w:z in C(g):w:z.
        numbers = [np.prod(numbers, axis=0), *map(np.ones_like, numbers[1:])]
    middles, parts = (medians(values, weights) for values in numbers), []
    for code, contrast in zip(product.codes, product.contrasts):
        if contrast is None or (labels := factors[code].labels) is None:
            parts.append(next(middles))
        else:
            counts = np.bincount(labels.codes, weights, len(contrast))
            parts.append(contrast[counts >= counts.max() * (1 - 1e-12)].mean(axis=0))  # ties share
    return _multiplied([part[:, None] for part in parts], product.kept)[:, 0]


def medians(variables: Array, weights: Array | None) -> Array:
    """The weighted median of each row."""
    if weights is None:
        return np.asarray(np.median(variables, axis=1))
    found = []
    for values in variables:
        order = np.argsort(values)
        shares = np.cumsum(weights[order]) / weights.sum()
        middle = np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])
        found.append(values[order[middle]].mean())
    return np.array(found)


def _require_few_columns(
    terms: tuple[tuple[str, ...], ...], factors: Mapping[str, Factor], implied: list[tuple[str]]
) -> None:
    """Count the columns before patsy names them. A term spans each subset of its categorical factors."""
    sizes = {code: len(f.numbers) for code, f in factors.items() if f.numbers is not None}
    sizes |= {code: len(f.labels.levels) - 1 for code, f in factors.items() if f.labels is not None}
    spanned: set[frozenset[str]] = set()
    for term in terms:
        dummies = [code for code in term if factors[code].labels is not None]
        if len(dummies) > math.log2(MAX_COEFFICIENTS) + 1:
            cells = math.prod(sizes[code] + (code in dummies) for code in term)
            raise ValueError(
                f"{':'.join(term)} crosses {len(dummies)} factors, with {cells:,} cells. The limit is "
                f"{MAX_COEFFICIENTS:,} coefficients. {_ABSORB_INSTEAD}"
            )
        subsets = (each for k in range(len(dummies) + 1) for each in itertools.combinations(dummies, k))
        spanned.update(frozenset(term).difference(subset) for subset in subsets)
    spanned -= {frozenset(), *map(frozenset, implied)}
    if (count := sum(math.prod(sizes[code] for code in part) for part in spanned)) > MAX_COEFFICIENTS:
        raise ValueError(
            f"The linear terms have {count:,} columns, above the limit of {MAX_COEFFICIENTS:,} coefficients. "
            f"{_ABSORB_INSTEAD}"
        )


def _unwrapped(code: str) -> str:
    """The variable in C(...), or the expression as it is."""
    node = parse(code)
    return ast.unparse(node.args[0] if isinstance(node, ast.Call) and called_name(node) == "C" else node)


def _prototype(factor: Factor) -> object:
    """A one-row stand-in, from which patsy reads a factor's width, or its levels and contrast."""
    if factor.labels is None:
        assert factor.numbers is not None
        return np.zeros((1, len(factor.numbers)))
    levels = factor.labels.levels.tolist()
    first = pd.Categorical.from_codes([0], categories=pd.Index(levels, dtype=object))
    return patsy.builtins.C(first, contrast=factor.contrast, levels=levels)


def _term_coding(part: patsy.SubtermInfo, names: Iterator[str]) -> TermCoding:
    """Patsy's coding of one product as plain data. It takes its own columns' names from `names`."""
    contrasts = [part.contrast_matrices.get(factor) for factor in part.factors]
    return TermCoding(
        tuple(factor.name() for factor in part.factors),
        tuple(None if contrast is None else contrast.matrix for contrast in contrasts),
        tuple(next(names) for _ in range(part.num_columns)),
    )
