"""Where a generalised linear model lacks events: levels to drop, and what to warn of."""

from functools import partial

import numpy as np

from unifinf._checks import listing
from unifinf._typing import Array
from unifinf.curves.fit import SeriesFit
from unifinf.curves.solution import term_axes
from unifinf.data.dataset import Dataset, Restriction
from unifinf.estimators.estimate import FittedBlock
from unifinf.estimators.families import Family
from unifinf.estimators.likelihood import GLMEstimate

_FIRTH = (
    "The likelihood has no maximum, so params are Firth's penalised estimates, which are finite. Bands allow "
    "for the lack of events; the standard errors of params do not."
)


def require_absorbable(family: Family, dataset: Dataset) -> None:
    if dataset.absorbed and (family.name, family.link) != ("Poisson", "Log"):
        raise ValueError(
            f"Fixed effects cannot be absorbed in this model ({family.words}): each is estimated from few "
            "rows, and its error biases the curve (the incidental parameters problem). Only the Poisson "
            "model is free of that. Write effects with many rows in each level as C(...), or use series."
        )


def levels_with_events(dataset: Dataset) -> dict[str, Restriction]:
    """A level whose counts are all zero has an effect of minus infinity, and says nothing of the curve."""

    def restrict(keep: Array) -> Array:
        rows = np.flatnonzero(keep)
        is_event = dataset.variables.numbers[dataset.terms.outcome][rows] != 0
        result = keep.copy()
        for codes in (effect.codes[rows] for effect in dataset.absorbed):
            result[rows] &= np.bincount(codes, is_event)[codes] > 0
        return result

    return {"in levels without events": restrict} if dataset.absorbed else {}


def event_warnings(fit: SeriesFit) -> list[str]:
    """Of separation, and of bins without events if the user set them."""
    estimate = fit.reported.estimate
    assert isinstance(estimate, GLMEstimate)
    is_separated = estimate.runaway is not None
    if not estimate.family.allows_zero:
        return []
    found = [
        _constant_bins(fit, estimate, number)
        for number, term in enumerate(fit.terms)
        if is_separated or not term.spec.is_left_to_us
    ]
    stretches = " ".join(filter(None, found))
    if not is_separated:
        return [f"{stretches} The fit there rests on the bins around."] * bool(stretches)
    controls, outcome = _separating_controls(fit, estimate), fit.problem.outcome
    if controls or not stretches:
        by = listing(controls or [term.spec.label for term in fit.terms])
        stretches = f"{outcome} is predicted perfectly in some rows by {by}. {stretches}".strip()
    return [f"Separation: {stretches} {_FIRTH}"]


def _cell_counts(number: int, edges: tuple[float, float], block: FittedBlock) -> Array:
    cells, count = block.design.cells(number)
    return np.array([np.bincount(cells, each, count) for each in (None, *(block.rows.y == e for e in edges))])


def _constant_bins(fit: SeriesFit, estimate: GLMEstimate, number: int) -> str:
    term, edges = fit.terms[number], estimate.family.range
    sizes, *at_edges = estimate.blocks.sum(partial(_cell_counts, number, edges))
    sentences = []
    for edge, counts, lacking in zip(edges, at_edges, ("no events", "only events")):
        cells = np.flatnonzero((counts == sizes) & (sizes > 0))
        if len(cells) == 0:
            continue
        group = int(np.searchsorted(term.family.first_cells, cells[0], side="right")) - 1
        axis, place = term_axes(term, group)[0], cells[0] - term.family.first_cells[group]
        where = f"{len(cells)} bin{'s' * (len(cells) > 1)} of {term.spec.label}"
        if term.ndim == 1 and term.spec.basis != "legendre":
            ends = " to ".join(map(axis.show, axis.knots[place : place + 2]))
            where += f", {'first ' * (len(cells) > 1)}at {axis.name} from {ends}{term.in_group(group)}"
        sentences.append(f"There are {lacking} in {where}: {fit.problem.outcome} is always {edge:g} there.")
    return " ".join(sentences)


def _separating_controls(fit: SeriesFit, estimate: GLMEstimate) -> list[str]:
    """Those whose coefficients grow without bound."""
    assert estimate.runaway is not None
    step, whitening = estimate.runaway.coefficients, fit.problem.scaling.whitening
    moves = np.abs(whitening.T @ step[estimate.layout.controls]) * np.linalg.norm(
        np.linalg.inv(whitening), axis=1
    )
    return [name for name, move in zip(fit.problem.control_names, moves) if move > 1e-3 * np.abs(step).max()]
