"""What users say about terms: which one they mean, and where the others are held."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from unifinf._checks import check_choice, check_integer, listing, suggestion
from unifinf._typing import Array, At, TermName
from unifinf.basis.terms import Term
from unifinf.curves.companions import Companions, companions_of
from unifinf.curves.prediction import Held
from unifinf.curves.solution import term_axes
from unifinf.curves.still_parts import StillParts
from unifinf.data.formulas.expressions import without_c
from unifinf.data.formulas.interactions import hold_by_group, terms_reading
from unifinf.data.formulas.moving import MovingProduct
from unifinf.data.formulas.quoting import matching_name
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import SmoothSpec, display_name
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
        if _names_term(term.replace(" ", ""), each.spec):
            return number
    raise ValueError(f"There is no term {term!r}.{suggestion(term, labels)} The terms are {listing(labels)}.")


def _names_term(text: str, spec: SmoothSpec) -> bool:
    if spec.times is not None:
        for d in {spec.times.replace(" ", ""), display_name(spec.times).replace(" ", "")}:
            if text == d:
                return True
            if text.startswith(f"{d}:") or text.endswith(f":{d}"):
                return _names_term(
                    text.removeprefix(f"{d}:").removesuffix(f":{d}"), replace(spec, times=None)
                )
        return False
    inner = [",".join(names).replace(" ", "") for names in (spec.names, spec.variables)]
    return any(text in (each, f"s({each})") or _has_options(text, each) for each in inner)


def _has_options(term: str, variables: str) -> bool:
    start = f"s({variables},"
    return term.startswith(start) and "):" not in term and "=" in term[len(start) :].split(",")[0]


class Setting(dict[str, object]):
    """Values by name, as in `at`, with the word that says where the `rest` are held."""

    def __init__(self, values: Mapping[str, object], rest: str) -> None:
        super().__init__(values)
        self.rest = rest


def held_values(at: At, problem: Problem, recipe: Recipe, terms: Sequence[Term], number: int) -> Held:
    """Read the option `at`, for the curve of one term."""
    if not isinstance(at, str | Mapping):
        raise TypeError(f"at must be 'mean', 'median', 'zero' or a dict of values by name, not {at!r}.")
    term, given = terms[number], {} if isinstance(at, str) else dict(at)
    rest = at if isinstance(at, str) else at.rest if isinstance(at, Setting) else "mean"
    if check_choice("at", rest, ("mean", "median", "zero")) == "median":
        defaults = recipe.coding.at_medians(problem.control_medians())
    else:
        defaults = problem.scaling.means * (rest == "mean")
    beside = _unpinned(companions_of(recipe, terms, number), given, recipe)
    points, used = _held_points(given, recipe, terms, {number, *beside.terms}, number)
    still = StillParts(problem, recipe, terms, beside.products)
    recipe, defaults = still.recipe, still.defaults(defaults, rest)
    given = {key: value for key, value in given.items() if key not in used or key in recipe.settable}
    caveat, controls = beside.caveat(term.spec.label), None
    with_groups = terms_reading(recipe.coding, (term.spec.by,)) if term.spec.by else []
    if term.spec.by and term.groups is not None and with_groups:
        controls = hold_by_group(
            recipe, given, defaults, term.spec.by, term.groups, additive=rest != "median"
        )
        caveat = caveat or _caveat_on_groups(term, with_groups) * (controls is None)
    if controls is None:
        controls = np.tile(recipe.hold(given, defaults) if given else defaults, (len(term.marginals), 1))
    controls, multipliers, products = still.split(controls)
    level_caveat = "" if term.spec.times else _level_caveat(problem, terms, number, points)
    return Held(controls, points, caveat, level_caveat, multipliers, products, beside.terms)


def _unpinned(beside: Companions, at: Mapping[str, object], recipe: Recipe) -> Companions:
    """A control whose moving part `at` sets stays where it is put."""

    def is_pinned(each: MovingProduct) -> bool:
        names = {*each.product.names, *each.own.codes, *recipe.reads(each.own.codes).difference(each.inner)}
        return bool(names & at.keys())

    pinned = list(filter(is_pinned, beside.products))
    moving = [each for each in beside.products if each not in pinned]
    return Companions(moving, beside.terms, beside.stuck + [each.label for each in pinned])


def _held_points(
    at: Mapping[str, object], recipe: Recipe, terms: Sequence[Term], moving: set[int], number: int
) -> tuple[dict[int, Array], set[str]]:
    """The values at which other smooth terms are held, and the keys of `at` that set them."""
    points, used = {}, set[str]()
    for other, term in enumerate(terms):
        if other in moving or not (found := _held_point(at, recipe, term)):
            continue
        if term.by not in (None, terms[number].by):
            raise ValueError(
                f"at cannot set {term.spec.label}, which has groups of its own. It is held at its average."
            )
        used |= found[1]
        for group in range(len(term.marginals)):
            points[other] = given_points(term_axes(term, group), [found[0]], f"at{term.in_group(group)}")
    return points, used


def _held_point(at: Mapping[str, object], recipe: Recipe, term: Term) -> tuple[list[object], set[str]] | None:
    """A term's variables, each set as the formula has it, np.log(z), or through its columns, z."""
    keys = {matching_name(key, term.spec.names): key for key in at}
    variables = dict(zip(term.spec.names, term.spec.variables))
    needs = {name: {keys[name]} if name in keys else recipe.reads([code]) for name, code in variables.items()}
    if not (used := set().union(*needs.values())) & at.keys():
        return None
    if not used <= at.keys():
        raise ValueError(
            f"{term.spec.label} also depends on {listing(sorted(used - at.keys()))}. Set that in at as well."
        )
    for key in sorted(used):
        if np.ndim(at[key]) > 0 or pd.isna(at[key]):  # type: ignore[arg-type]
            raise ValueError(f"at needs a single value for {key!r}, not {at[key]!r}.")
    frame = pd.DataFrame({key: [at[key]] for key in used})
    point = [
        at[keys[name]] if name in keys else without_c(recipe.steady(frame, code)).iloc[0]
        for name, code in variables.items()
    ]
    return point, used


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
