"""A formula evaluated on all rows of the data, and the choice of the rows that form the sample."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from unifinf._checks import check_choice, listing
from unifinf._typing import Array, DataLike, Freq, PerRow, Selection, SeveralPerRow
from unifinf.data.formulas.coding import Coding, Factor
from unifinf.data.formulas.expressions import Evaluator, Value, names_in, parse, without_c
from unifinf.data.formulas.habits import with_powers
from unifinf.data.formulas.learning import Learner
from unifinf.data.formulas.moving import partner_keys
from unifinf.data.formulas.namespace import Namespace
from unifinf.data.formulas.parsing import ParsedFormula, SmoothCall, effect_name, parse_formula
from unifinf.data.formulas.quoting import require_quoting
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import Smooth, SmoothSpec, display_name, smooth_spec
from unifinf.data.formulas.stateful import Transforms
from unifinf.data.frames.columns import Labels, Scale, as_numbers, cells_of, plain
from unifinf.data.frames.frequencies import Frequencies
from unifinf.data.frames.rounding import few_values, twins, with_twins_joined
from unifinf.data.frames.tables import as_frame, column, has_column, name_of, per_row, several_per_row
from unifinf.data.redundancy import without_redundant
from unifinf.data.sample import Sample
from unifinf.data.time.gaps import step_warning
from unifinf.data.time.order import RowOrder
from unifinf.data.time.stacking import row_order_warning
from unifinf.data.time.timeline import Timeline
from unifinf.exceptions import DataWarning, warn, warned

# From the mask of the rows kept so far to the mask of those that remain.
Restriction = Callable[[Array], Array]
_SHIFT_CALL = re.compile(r"\b(lag|lead|diff)\(")


class Variables:
    """The expressions of a formula on all rows, keyed by their text.

    Stateful transforms, such as center(), are fitted on the rows numbered in `learn_on`. If it is None,
    their values serve only to tell which rows are missing.
    """

    def __init__(self, dataset: "Dataset", learn_on: Array | None) -> None:
        transforms = Transforms(rows=learn_on, is_trial=learn_on is None)
        evaluator, terms = dataset.evaluator(transforms), dataset.terms
        values = {code: evaluator.variable(code) for code in terms.variables}
        self.is_stateful = transforms.is_used
        self.fitted_on = {} if learn_on is None else transforms.fitted_on
        outcome = dataset.read_outcome(_one_column(values[terms.outcome], terms.outcome), terms.outcome)
        self.numbers: dict[str, Array] = {terms.outcome: outcome}  # and the variables of s()
        self.scales: dict[str, Scale] = {}
        self.groups: dict[str, Labels] = {}  # the by variables
        for call in terms.smooths:
            for code in call.variables:
                self.scales[code] = Scale.of(_one_column(values[code], code))
                self.numbers[code] = self.scales[code].numbers(values[code], display_name(code))
            if call.times is not None:
                self.numbers[call.times] = _multiplier(values[call.times], call)
            if call.by is not None:
                self.groups[call.by] = Labels.of(without_c(values[call.by]), display_name(call.by))
        self.factors = {code: Factor.of(values[code], code) for term in terms.linear for code in term}
        for code in self.factors.keys() & {call.times for call in terms.smooths}:
            self.factors[code] = Factor(self.numbers[code][None])  # booleans too

    def missing(self) -> dict[str, Array]:
        """For each expression, the mask of the rows in which it is missing."""
        found = {code: np.isnan(values) for code, values in self.numbers.items()}
        found |= {code: labels.codes < 0 for code, labels in self.groups.items()}
        return found | {code: factor.missing for code, factor in self.factors.items()}

    def has_complete_row(self) -> bool:
        return not np.any(list(self.missing().values()), axis=0).all()

    def numeric(self) -> dict[str, Array]:
        return self.numbers | {c: f.numbers for c, f in self.factors.items() if f.numbers is not None}


def _one_column(value: Value, code: str) -> pd.Series:
    if not isinstance(value, pd.Series):
        raise ValueError(f"{code} must be a single numeric variable here, not categories or several columns.")
    return value


def _multiplier(value: Value, call: SmoothCall) -> Array:
    """The d of s(x):d."""
    try:
        return as_numbers(_one_column(value, str(call.times)), str(call.times))
    except ValueError as error:
        x = ", ".join(call.variables)
        raise ValueError(
            f"s() cannot be part of the interaction s({x}):{call.times} unless {call.times} is one numeric "
            f"variable. For a curve per group, write s({x}, by={call.times})."
        ) from error


def read_formula(formula: str, data: Evaluator) -> ParsedFormula:
    """Parse a formula beside its data, and warn of the signs in it that may be misread."""
    terms = parse_formula(formula, peek=data.peek)
    warned(list(terms.doubts), DataWarning)
    return terms


class Dataset:
    """The data of a model: its formula and its per-row options, before any row is dropped.

    `read_outcome` turns the left-hand side into floats, with NaN for missing values. `can_absorb` says that
    the model takes fixed effects, also those after | in the formula, and `can_vary` that it takes s(x):d.
    """

    def __init__(
        self,
        formula: str,
        data: DataLike,
        *,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        absorb: SeveralPerRow = None,
        entity: PerRow = None,
        time: PerRow = None,
        subset: PerRow = None,
        freq: Freq = None,
        missing: str = "drop",
        read_outcome: Callable[[pd.Series, str], Array] = as_numbers,
        namespace: Namespace | None = None,
        can_absorb: bool = False,
        can_vary: bool = False,
        terms: ParsedFormula | None = None,
    ) -> None:
        self.frame = frame = as_frame(data)
        require_quoting(formula, frame.columns)
        if len(frame) == 0:
            raise ValueError("The data have no rows.")
        self.order, self.namespace = RowOrder(frame, entity, time, freq), namespace or Namespace({})
        self.formula, self.terms = formula, terms or read_formula(formula, self.evaluator())
        if self.terms.effects and not can_absorb:
            raise ValueError(
                f"This model absorbs no fixed effects after |, as in {formula!r}. Write them as C(...). A "
                "panel has its entities' effects already, and its periods' with time_effects=True."
            )
        if not can_vary and any(call.times for call in self.terms.smooths):
            raise ValueError(
                f"This model takes no term like s(x):d, as {formula!r} has. Use series, with absorb= for any "
                "fixed effects."
            )
        self.on_missing = check_choice("missing", missing, ("drop", "raise"))
        self.read_outcome = read_outcome
        variables, others = self.terms.names()
        self.columns = tuple(sorted(name for name in variables if has_column(frame, name)))
        self.namespace = namespace or Namespace.capture(others | variables.difference(self.columns))
        self.subset = None if subset is None else _subset_mask(frame, subset)
        self.weights, self.weights_name = None, None
        if weights is not None:
            values = per_row(frame, weights, "weights")
            self.weights_name = name_of(values, "weights")
            self.weights = as_numbers(values, self.weights_name)
        self.counts = (
            None if freq_weights is None else Frequencies.of(per_row(frame, freq_weights, "freq_weights"))
        )
        self.absorbed = self._effects(self.labels(absorb, "absorb"))
        if self.terms.moves_in_time and self.absorbed:
            self.order = self.order.with_implied_entity(self.absorbed)
        self.specs = tuple(self._spec(call) for call in self.terms.smooths)
        self.variables = Variables(self, None)

    def labels(self, value: SeveralPerRow, option: str) -> tuple[Labels, ...]:
        """The grouping variables that an option gives, on all rows."""
        found = {} if value is None else several_per_row(self.frame, value, option)
        return tuple(Labels.of(values, name) for name, values in found.items())

    def _effects(self, given: tuple[Labels, ...]) -> tuple[Labels, ...]:
        """The fixed effects of absorb=, and those after | in the formula."""
        found, evaluator = {labels.name: labels for labels in given}, self.evaluator()
        for codes in self.terms.effects:
            columns = [_one_column(without_c(evaluator.variable(code)), code) for code in codes]
            found[effect_name(codes)] = Labels.of(cells_of(columns), effect_name(codes))
        return tuple(found.values())

    def evaluator(
        self, transforms: Transforms | None = None, namespace: Namespace | None = None
    ) -> Evaluator:
        order, namespace = self.order, namespace or self.namespace
        return Evaluator(
            self.frame, namespace, lambda: order.calendar, has_time=order.has_time, transforms=transforms
        )

    def values(self, code: str) -> Array:
        """A further numeric expression, such as "lead(y, 2)", on all rows."""
        code = with_powers(code, self.evaluator().peek)
        variables, functions = names_in(code)
        namespace = Namespace.capture(functions | {v for v in variables if not has_column(self.frame, v)})
        return as_numbers(_one_column(self.evaluator(namespace=namespace).variable(code), code), code)

    def _spec(self, call: SmoothCall) -> SmoothSpec:
        options = {name: self.evaluator().option(code) for name, code in call.options.items()}
        return replace(smooth_spec(call.variables, call.by, options), times=call.times)

    def partners(self, variables: Variables, coding: Coding, rows: Selection) -> dict[str, Array]:
        """Those of a sample on these rows. Labels are given by their places among the coding's levels."""
        found = {}
        for key in partner_keys(self.terms, self.frame):
            if key.startswith("["):
                found[key] = as_numbers(column(self.frame, key[1:-1]), key)[None, rows]
            elif (factor := variables.factors.get(key)) is None:
                found[key] = variables.numbers[key][None, rows]
            elif factor.labels is None:
                found[key] = np.asarray(factor.numbers)[:, rows]
            else:
                found[key] = factor.labels.take(rows).coded_as(coding.levels[key])[None]
        return found

    def sample(
        self,
        *,
        needs_time: bool = False,
        groups: tuple[Labels, ...] = (),
        timeline: Timeline | None = None,
        extra: Mapping[str, Array] | None = None,
        restrictions: Mapping[str, Restriction] | None = None,
    ) -> Sample:
        """Choose the rows, then code the regressors on them.

        `needs_time` says that the fit depends on time even if the formula has no lags. `groups`, `timeline`
        (in place of the model's own) and `extra` (numeric variables) cover all rows, and a row in which one
        is missing is dropped. Each restriction drops further rows, for the reason that is its key.
        """
        extra = dict(extra or {})
        if timeline is None and (needs_time or self.order.time_is_given or self.terms.has_shifts):
            timeline = self.order.timeline
        warning = self._step_warning(timeline if needs_time else None, groups)
        # If no row is complete, the warning becomes part of the error below.
        if warning and self.order.freq is None and self.variables.has_complete_row():
            warn(warning, DataWarning)
        keep, dropped, missing = self.mask(groups, timeline, extra, restrictions or {})
        if not keep.any():
            reasons = "; ".join(f"{count:,} {reason}" for reason, count in dropped.items())
            by_variable = f" Missing values by variable: {missing}." if missing else ""
            raise ValueError(f"No rows are left to fit ({reasons}).{by_variable} {warning}".rstrip())
        rows = self._rows(keep, needs_time)
        variables = self._fitted_variables(keep, positions := np.arange(len(keep))[rows])
        self._refuse_infinite(variables.numeric() | extra, keep)
        factors = {code: factor.take(rows) for code, factor in variables.factors.items()}
        coding = Coding.learn(self.terms.linear, factors, self.specs)
        index, weights = self.frame.index[rows], None if self.weights is None else self.weights[rows]
        coding = coding.described(factors, weights)
        effects = (code for effect in self.terms.effects for code in effect)
        evaluator = self.evaluator(Transforms(variables.fitted_on))
        learned = Learner(evaluator, [*self.terms.regressors, *effects], keep)
        self._warn_of_row_order(variables, groups, learned.in_row_order)
        pairs = {code: twins(few_values(variables.numbers[code][rows])) for code in variables.scales}
        recipe = Recipe.of(self.terms, coding, self.evaluator(), self.order, keep, learned.memory)
        partners = self.partners(variables, coding, rows)
        recipe = replace(recipe, partners=tuple(partners))
        sample = Sample(
            formula=self.formula,
            index=index,
            positions=positions,
            outcome=display_name(self.terms.outcome),
            y=variables.numbers[self.terms.outcome][rows],
            smooths=tuple(_smooth(spec, variables, rows, pairs) for spec in self.specs),
            controls=coding.columns(factors, len(index)),
            recipe=replace(recipe, twins={code: each for code, each in pairs.items() if each.size}),
            dropped=dropped,
            missing=missing,
            weights=weights,
            weights_name=self.weights_name,
            counts_name=None if self.counts is None else self.counts.name,
            entity=None if self.order.entity is None else self.order.entity.take(rows),
            timeline=None if timeline is None else timeline.take(rows),
            absorbed=tuple(labels.take(rows) for labels in self.absorbed),
            groups=tuple(labels.take(rows) for labels in groups),
            extra={name: values[rows] for name, values in extra.items()},
            partners=partners,
        )
        return without_redundant(sample)

    def _rows(self, keep: Array, needs_time: bool) -> Selection:
        """The rows of the sample, each as often as its frequency weight says."""
        if self.counts is None:
            return slice(None) if keep.all() else np.flatnonzero(keep)
        if needs_time:
            raise ValueError(
                "freq_weights repeat a row within its period, so they do not go with a HAC covariance. Use "
                "weights=, or cov_type='cluster'."
            )
        return self.counts.repeated(keep, len(self.terms.variables))

    def _fitted_variables(self, keep: Array, positions: Array) -> Variables:
        """The variables with their stateful transforms fitted on the sample."""
        if not self.variables.is_stateful:
            return self.variables
        variables = Variables(self, positions)
        # In lag(bs(w)), the sample reads rows before it, where w may be out of its range.
        lacks_rows = any((missing & keep).any() for missing in variables.missing().values())
        return Variables(self, np.arange(len(keep))) if lacks_rows else variables

    def _warn_of_row_order(self, variables: Variables, groups: tuple[Labels, ...], calls: list[str]) -> None:
        """Warn if lags, or these `calls` that read neighbouring rows, may not follow one series in time."""
        order, terms = self.order, self.terms
        if calls and order.may_be_out_of_order(is_grouped=all("groupby" in code for code in calls)):
            warn(
                f"{calls[0]} reads neighbouring rows as they stand, whatever their entity and time. Use "
                "lag(), lead() or diff(), or compute it as a column.",
                DataWarning,
            )
        elif (terms.moves_in_time or terms.sequences or calls) and not order.has_time:
            dummies = [f.labels for f in variables.factors.values() if f.labels is not None]
            units, others = [*self.absorbed, *groups], [*variables.groups.values(), *dummies]
            is_grouped = not terms.moves_in_time
            if warning := row_order_warning(self.frame, order.entity, units, others, is_grouped=is_grouped):
                warn(warning, DataWarning)

    def _step_warning(self, timeline: Timeline | None, groups: tuple[Labels, ...]) -> str:
        """The warning, if any, about the step of the formula's lags; else about that of `timeline`."""
        order = self.order
        if self.terms.has_shifts and (warning := step_warning(order.timeline, order.entity, has_lags=True)):
            return warning
        return "" if timeline is None else step_warning(timeline, groups[0] if groups else None)

    def mask(
        self,
        groups: tuple[Labels, ...],
        timeline: Timeline | None,
        extra: Mapping[str, Array],
        restrictions: Mapping[str, Restriction],
    ) -> tuple[Array, dict[str, int], dict[str, int]]:
        """The rows to keep, the number dropped by reason, and the number missing by variable."""
        keep = np.ones(len(self.frame), dtype=bool) if self.subset is None else self.subset.copy()
        dropped = {"outside the subset": int((~keep).sum())}
        masks = self._missing_masks(groups, timeline) | {name: np.isnan(x) for name, x in extra.items()}
        missing = {name: n for name, mask in masks.items() if (n := int(np.count_nonzero(mask & keep)))}
        if self.on_missing == "raise":
            for name in missing:
                self._refuse_missing(name, masks[name] & keep & ~self._outside_data(name, extra))
        steps: dict[str, Restriction] = {}
        if missing:
            steps["with missing values"] = lambda kept: kept & ~np.any([masks[n] for n in missing], axis=0)
        if (weights := self.weights) is not None:
            steps["with zero weight"] = lambda kept: _positive_weights(weights, kept, str(self.weights_name))
        if self.counts is not None:
            steps["with zero frequency"] = self.counts.positive
        if self.absorbed:
            counts = None if self.counts is None else self.counts.values
            steps["singletons"] = lambda kept: _without_singletons(self.absorbed, kept, counts)
        for reason, restrict in (steps | dict(restrictions)).items():
            before, keep = np.count_nonzero(keep), restrict(keep)
            dropped[reason] = int(before - np.count_nonzero(keep))
        return keep, {reason: count for reason, count in dropped.items() if count}, missing

    def _missing_masks(self, groups: tuple[Labels, ...], timeline: Timeline | None) -> dict[str, Array]:
        """For each variable of the formula and of the options, the rows in which it is missing."""
        masks = self.variables.missing()
        entity = () if self.order.entity is None else (self.order.entity,)
        found = [(labels.name, labels.codes < 0) for labels in (*entity, *self.absorbed, *groups)]
        if timeline is not None:
            found.append((timeline.name, timeline.periods < 0))
        if self.weights is not None:
            found.append((str(self.weights_name), np.isnan(self.weights)))
        if self.counts is not None:
            found.append((self.counts.name, np.isnan(self.counts.values)))
        for name, mask in found:
            masks[name] = mask | masks.get(name, False)
        return masks

    def _outside_data(self, name: str, extra: Mapping[str, Array]) -> Array:
        """The rows in which a lag falls before the data or in a gap in time, which missing='raise' allows."""
        is_expression = (name in self.terms.variables or name in extra) and not has_column(self.frame, name)
        if not is_expression or not _SHIFT_CALL.search(name):
            return np.zeros(len(self.frame), dtype=bool)
        return self.evaluator().outside_data(parse(name))

    def _refuse_missing(self, name: str, rows: Array) -> None:
        if rows.any():
            raise ValueError(
                f"{name} is missing in {rows.sum():,} of the rows, first at the index {self._first(rows)}. "
                "Fill or drop them, or pass missing='drop'."
            )

    def _refuse_infinite(self, numeric: Mapping[str, Array], keep: Array) -> None:
        for name, values in numeric.items():
            if (infinite := np.isinf(np.atleast_2d(values)).any(axis=0) & keep).any():
                raise ValueError(
                    f"{name} is infinite in {infinite.sum():,} of the rows, first at the index "
                    f"{self._first(infinite)}. Drop them, or replace the infinite values with NaN."
                )

    def _first(self, rows: Array) -> str:
        return listing(self.frame.index[rows][:1])


def _smooth(spec: SmoothSpec, variables: Variables, rows: Selection, pairs: Mapping[str, Array]) -> Smooth:
    """An s() term on the given rows."""
    columns = [with_twins_joined(variables.numbers[code][rows], pairs[code]) for code in spec.variables]
    return Smooth(
        spec,
        columns[0][None] if len(columns) == 1 else np.array(columns),
        tuple(variables.scales[code] for code in spec.variables),
        None if spec.by is None else variables.groups[spec.by].take(rows),
    )


def _subset_mask(frame: pd.DataFrame, subset: PerRow) -> Array:
    values = plain(per_row(frame, subset, "subset"))
    known = values.dropna()
    if not known.isin([0, 1]).all() and not known.isin([False, True]).all():
        other = known[~known.isin([0, 1])][:1]
        raise ValueError(f"subset must be True or False for each row, but it holds {listing(other)}.")
    return as_numbers(values, "subset") == 1


def _positive_weights(weights: Array, keep: Array, name: str) -> Array:
    invalid = keep & ((weights < 0) | np.isinf(weights))
    if invalid.any():
        raise ValueError(
            f"The weights ({name}) must not be negative or infinite, but one is {weights[invalid][0]:g}. "
            "Correct or drop those rows."
        )
    return keep & (weights > 0)


def _without_singletons(effects: tuple[Labels, ...], keep: Array, counts: Array | None) -> Array:
    """Drop rows alone in a level of an effect, until none is: dropping one can leave another alone."""
    kept = keep.copy()
    while True:
        rows = slice(None) if kept.all() else np.flatnonzero(kept)
        codes = [effect.codes[rows] for effect in effects]
        is_single = [np.bincount(each, None if counts is None else counts[rows]) == 1 for each in codes]
        if not any(each.any() for each in is_single):
            return kept
        kept[rows] = ~np.any([single[each] for single, each in zip(is_single, codes)], axis=0)
