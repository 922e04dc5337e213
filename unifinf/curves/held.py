"""What users say about terms: which one they mean, and where the others are held."""

from collections.abc import Mapping, Sequence

import numpy as np

from unifinf._checks import check_choice, check_integer, listing, suggestion
from unifinf._typing import Array, At, TermName
from unifinf.basis.terms import Term
from unifinf.curves.prediction import Held
from unifinf.curves.solution import term_axes
from unifinf.data.formulas.interactions import hold_by_group, terms_reading
from unifinf.data.formulas.recipe import Recipe
from unifinf.inference.grid import given_points
from unifinf.rows.problem import Problem


def term_number(terms: Sequence[Term], term: TermName) -> int:
    """The position of the smooth term that a label, its variables or a number names."""
    labels = [each.spec.label for each in terms]
    if not terms:
        raise ValueError("This model has no curve: its formula has no s() term.")
    if term is None:
        if len(terms) > 1:
            raise ValueError(
                f"The formula has several smooth terms. Say which with term=: {listing(labels)}."
            )
        return 0
    if not isinstance(term, str):
        return check_integer("term", term, 0, len(terms) - 1)
    for number, each in enumerate(terms):
        inner = [",".join(names).replace(" ", "") for names in (each.spec.names, each.spec.variables)]
        squeezed = term.replace(" ", "")
        if any(squeezed in (text, f"s({text})") or _has_options(squeezed, text) for text in inner):
            return number
    raise ValueError(f"There is no term {term!r}.{suggestion(term, labels)} The terms are {listing(labels)}.")


def _has_options(term: str, variables: str) -> bool:
    start = f"s({variables},"
    return term.startswith(start) and "=" in term[len(start) :].split(",")[0]


def held_values(at: At, problem: Problem, recipe: Recipe, terms: Sequence[Term], number: int) -> Held:
    """Read the option `at`, for the curve of one term."""
    term, defaults = terms[number], problem.scaling.means
    if not isinstance(at, Mapping):
        if not isinstance(at, str):
            raise TypeError(f"at must be 'mean', 'median', 'zero' or a dict of values by name, not {at!r}.")
        check_choice("at", at, ("mean", "median", "zero"))
        defaults = problem.control_medians() if at == "median" else defaults * (at == "mean")
    given = dict(at) if isinstance(at, Mapping) else {}
    points = _held_points(given, terms, number)
    given = {
        key: value for key, value in given.items() if not any(key in terms[k].spec.names for k in points)
    }
    caveat, controls = _caveat_on_x(term, terms_reading(recipe.coding, term.spec.variables)), None
    with_groups = terms_reading(recipe.coding, (term.spec.by,)) if term.spec.by else []
    if term.spec.by and term.groups is not None and with_groups:
        controls = hold_by_group(recipe, given, defaults, term.spec.by, term.groups, additive=at != "median")
        caveat = caveat or _caveat_on_groups(term, with_groups) * (controls is None)
    if controls is None:
        controls = np.tile(recipe.hold(given, defaults) if given else defaults, (len(term.marginals), 1))
    return Held(controls, points, caveat, _level_caveat(problem, terms, number, points))


def _held_points(at: Mapping[str, object], terms: Sequence[Term], number: int) -> dict[int, Array]:
    """The values at which other smooth terms are held."""
    points = {}
    for other, term in enumerate(terms):
        if other != number and all(name in at for name in term.spec.names):
            if term.by not in (None, terms[number].by):
                raise ValueError(
                    f"at cannot set {term.spec.label}, which has groups of its own. It is held at its "
                    "average."
                )
            for group in range(len(term.marginals)):
                point = [[at[name] for name in term.spec.names]]
                points[other] = given_points(term_axes(term, group), point, f"at{term.in_group(group)}")
    return points


def _caveat_on_x(term: Term, shared: list[str]) -> str:
    return bool(shared) * (
        f"The controls {listing(shared)} share a variable with {term.spec.label}, but are held fixed "
        "along it. Bands and tests are about that term alone, not about the variable's whole effect: for "
        "that use predict, a surface s(x, w), or s(x, by=g)."
    )


def _caveat_on_groups(term: Term, shared: list[str]) -> str:
    return (
        f"The controls {listing(shared)} involve {term.by}, but cannot be set to each group's own value, "
        f"so the levels of the curves leave out their effect. Write them as w + w:{term.by}, with the main "
        "effect, or compare shapes with reference= or deriv=1."
    )


def _level_caveat(problem: Problem, terms: Sequence[Term], number: int, points: Mapping[int, Array]) -> str:
    own = terms[number]
    if problem.nested_term is not None and terms[problem.nested_term].by == own.by:
        return (
            f"{own.by} does not vary within the fixed effects, so each group's curve is at its own average "
            "effect, and their levels differ by that too. Compare shapes, with reference= or deriv=1."
        )
    others = [t for k, t in enumerate(terms) if k != number and k not in points and t.by and t.by == own.by]
    if not others:
        return ""
    return (
        f"Each group has {others[0].spec.label} at its own average, so the groups' levels differ by that "
        f"too. Hold it with at={{{others[0].spec.names[0]!r}: ...}}, or compare slopes with deriv=1."
    )
