"""The columns of the linear terms. Patsy chooses the dummies once; after that only arrays are needed."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy

from unifinf._checks import check_size, listing
from unifinf._typing import Array, Selection
from unifinf.data.formulas.expressions import Categorical, Value, called_name, names_in, parse
from unifinf.data.frames.columns import Labels, Scale, as_numbers, is_date
from unifinf.data.frames.text import refuse_disguised_numbers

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


@dataclass(frozen=True)
class Coding:
    """How factors become the columns of the linear terms. The intercept is not among them."""

    products: tuple[TermCoding, ...]
    levels: dict[str, pd.Index]

    @classmethod
    def learn(
        cls, terms: tuple[tuple[str, ...], ...], factors: Mapping[str, Factor], by: Iterable[str | None] = ()
    ) -> "Coding":
        """Code the terms as statsmodels would beside an intercept.

        Each curve of s(x, by=g) has its own level, so the dummies of a variable in `by` are left out.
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
            check_size(f"The {len(found):,} dummies of {code}", len(found) ** 2 * 8, _ABSORB_INSTEAD)
        prototypes = {code: _prototype(factor) for code, factor in used.items()}
        grouping = {_unwrapped(code) for code in by if code}
        implied = [(code,) for code in used if _unwrapped(code) in grouping]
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
        return cls(tuple(p for p in products if p.names and p.codes not in [(), *implied]), levels)

    @property
    def names(self) -> list[str]:
        return [name for product in self.products for name in product.names]

    def columns(self, factors: Mapping[str, Factor], nrows: int) -> Array:
        """The coded values, one row per name. A missing value gives NaN."""
        width = len(self.names)
        check_size(f"{width:,} controls on {nrows:,} rows", width * nrows / 4, _ABSORB_INSTEAD)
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
        result = parts[0]
        for part in parts[1:]:  # in patsy's order the first factor varies fastest
            result = (part[:, None, :] * result[None, :, :]).reshape(-1, result.shape[1])
        return result

    def _coded(self, code: str, factor: Factor, contrast: Array | None) -> Array:
        if contrast is None:
            assert factor.numbers is not None
            return factor.numbers
        assert factor.labels is not None
        with_missing = np.vstack([contrast, np.full(contrast.shape[1], np.nan)])
        return with_missing.T[:, factor.labels.coded_as(self.levels[code])]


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
