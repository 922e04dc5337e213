"""The options `endogenous` and `instruments`: which regressors need instruments, and what those are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unifinf._checks import listing, suggestion
from unifinf._typing import Array
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.interactions import share_variable, variables_in
from unifinf.data.formulas.parsing import ParsedFormula, parse_formula
from unifinf.data.formulas.smooth import Smooth, SmoothSpec, display_name
from unifinf.data.frames.columns import Scale
from unifinf.data.frames.tables import has_column
from unifinf.data.sample import Sample

Expressions = str | Sequence[str] | None


@dataclass(frozen=True)
class Exclusions:
    """The excluded instruments, with a column for each row. Saved files hold these fields by name."""

    endogenous: tuple[str, ...]
    names: tuple[str, ...]  # of the instruments' terms
    smooths: tuple[Smooth, ...]  # those written with s()
    numbers: Array  # those that are one number, which become splines where a curve needs that
    columns: Array  # dummies, products and other columns that enter as they are

    def is_endogenous(self, *codes: str | None) -> bool:
        """Whether any of the expressions reads an endogenous variable. A lag is a variable of its own."""
        return any(share_variable(code, self.endogenous) for code in codes if code)

    def moves(self, spec: SmoothSpec) -> bool:
        """Whether a smooth term needs instruments."""
        return self.is_endogenous(*spec.variables, spec.times)

    def take(self, rows: Array) -> "Exclusions":
        smooths = tuple(replace(smooth, x=smooth.x[:, rows]) for smooth in self.smooths)
        return replace(self, smooths=smooths, numbers=self.numbers[:, rows], columns=self.columns[:, rows])

    @property
    def linear(self) -> Array:
        """The instruments as they were given, with no splines."""
        return np.vstack([self.numbers, self.columns, *(smooth.x for smooth in self.smooths)])

    def as_smooths(self) -> list[Smooth]:
        """Those written with s(), and those that are one number."""
        plain = [Smooth(SmoothSpec(("instrument",)), values[None], (Scale(),)) for values in self.numbers]
        return [*self.smooths, *plain]


@dataclass(frozen=True)
class InstrumentedData:
    """The instruments on the rows of the data that have them all."""

    exclusions: Exclusions
    positions: Array
    missing: dict[str, Array]  # for each expression, NaN in the rows of the data that lack it

    def of(self, sample: Sample) -> Exclusions:
        """On the rows of a sample, which must have been chosen with `missing` as its extra variables."""
        return self.exclusions.take(np.searchsorted(self.positions, sample.positions))


def read_instruments(
    dataset: Dataset, endogenous: Expressions, instruments: Expressions, **rows: Any
) -> InstrumentedData:
    """`rows` are the model's options that say which rows are used, and how they follow each other."""
    variables, given = _codes(dataset, endogenous, "endogenous"), _codes(dataset, instruments, "instruments")
    formula = f"{dataset.terms.outcome} ~ {' + '.join(given)}"
    terms = parse_formula(formula)
    _check_endogenous(variables, dataset.terms)
    _check_instruments(terms, dataset.terms, variables)
    # The fixed effects tell a lag where an entity starts. Their singletons are for the model's own sample.
    terms = replace(terms, effects=dataset.terms.effects)
    own = Dataset(formula, dataset.frame, terms=terms, can_absorb=True, read_outcome=_never_missing, **rows)
    own.absorbed, masks = (), own.variables.missing()
    sample = own.sample()
    products = sample.recipe.coding.products
    is_number = [len(p.codes) == len(p.names) == 1 and not p.has_dummies for p in products for _ in p.names]
    numbers = np.array(is_number, dtype=bool)
    names = (*(spec.label for spec in own.specs), *(":".join(map(display_name, t)) for t in terms.linear))
    exclusions = Exclusions(
        variables, names, sample.smooths, sample.controls[numbers], sample.controls[~numbers]
    )
    missing = {code: np.where(masks[code], np.nan, 0) for code in terms.regressors}
    return InstrumentedData(exclusions, sample.positions, missing)


def _never_missing(values: Any, name: str) -> Array:
    return np.zeros(len(values))


def _codes(dataset: Dataset, given: Expressions, option: str) -> tuple[str, ...]:
    """As a formula would have them."""
    items = [given] if isinstance(given, str) else [] if given is None else list(given)
    if not all(isinstance(item, str) for item in items):
        raise TypeError(f"{option} must be a column's name or an expression, or a list of them.")
    if not items or not all(item.strip() for item in items):
        raise ValueError(
            f"Instrumental variables need both endogenous= and instruments=, and {option} is empty. Write, "
            "say, endogenous='price', instruments='cost'."
        )
    needs_quotes = [has_column(dataset.frame, item) and not item.isidentifier() for item in items]
    return tuple(f"Q({item!r})" if quote else item for item, quote in zip(items, needs_quotes))


def _check_endogenous(variables: tuple[str, ...], terms: ParsedFormula) -> None:
    known = sorted(set().union(*map(variables_in, terms.regressors)))
    for code in variables:
        for name in sorted(variables_in(code).difference(known)) or [code] * (not variables_in(code)):
            raise ValueError(
                f"endogenous names {name!r}, which no regressor reads.{suggestion(name, known)} They read "
                f"{listing(known)}."
            )
    for call in terms.smooths:
        if call.by and share_variable(call.by, variables):
            raise ValueError(
                f"The groups of by={call.by} must be exogenous. For a dummy, write s(x):{call.by}."
            )
        if len(call.variables) > 1 and any(share_variable(code, variables) for code in call.variables):
            raise ValueError(
                f"The variables of a surface, s({', '.join(call.variables)}), must be exogenous."
            )


def _check_instruments(terms: ParsedFormula, model: ParsedFormula, endogenous: tuple[str, ...]) -> None:
    if terms.effects or not terms.regressors or any(call.by or call.times for call in terms.smooths):
        raise ValueError(
            "instruments takes terms such as 'z', 'C(judge)', 'z:w' or 's(z, nbins=8)'. Leave out by= and | "
            "there: instruments follow each curve's own groups and multiplier."
        )
    for code in terms.regressors:
        if share_variable(code, (*endogenous, model.outcome)):
            raise ValueError(f"The instrument {code} reads the outcome or an endogenous variable. Remove it.")
    for codes in [*terms.linear, *(call.variables for call in terms.smooths)]:
        if codes in model.linear or any(codes in (call.variables, (call.times,)) for call in model.smooths):
            raise ValueError(
                f"The instrument {':'.join(codes)} is in the formula too. Exogenous regressors are their own "
                "instruments: list only variables that the formula excludes."
            )
