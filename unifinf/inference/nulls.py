"""The ways to state a parametric null: a word, a degree, a right-hand side, a fitted model, a function."""

import ast
import itertools
import numbers
import re
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from unifinf._checks import check_integer, listing, suggestion
from unifinf._typing import Array
from unifinf.data.formulas.coding import Factor
from unifinf.data.formulas.expressions import Categorical, Evaluator, names_in, parse
from unifinf.data.formulas.namespace import ABSENT, Namespace
from unifinf.data.formulas.parsing import parse_formula
from unifinf.data.formulas.stateful import Transforms
from unifinf.data.time.timeline import Calendar
from unifinf.exceptions import DataWarning, InferenceWarning, warn, warned
from unifinf.inference.curve import Axis, Curve, Parametric
from unifinf.inference.grid import grid_index, values_at

_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2, "cubic": 3}
_ONE_OF_SEVERAL = re.compile(r"(.*\))\[(\d+)\]")

Columns = Callable[[Array], Array]


class FittedModel(Protocol):
    """The results of a statsmodels model."""

    params: ArrayLike
    model: Any  # statsmodels' models share no typed base


NullModel = str | int | FittedModel | Callable[..., ArrayLike]


def parametric(spec: NullModel, curve: Curve) -> Parametric:
    """Read the argument of spec_test."""
    axes = _whole_range(curve)
    if isinstance(spec, str) and spec in _DEGREES:
        return polynomial(_DEGREES[spec], axes)
    if isinstance(spec, numbers.Number):
        return polynomial(check_integer("The degree of the null", spec, 0, 20), axes)
    if isinstance(spec, str):
        return _right_hand_side(spec, axes, curve)
    if hasattr(spec, "params") and hasattr(getattr(spec, "model", None), "exog"):
        return _fitted_model(spec, axes, curve)
    if callable(spec):
        return Parametric("the given function", known=lambda x: values_at(spec, grid_index(axes, x), "spec"))
    raise TypeError(
        f"spec must be one of {listing(_DEGREES)}, a degree, a right-hand side such as 'np.log(x)', a fitted "
        f"statsmodels model or a function, not {type(spec).__name__}."
    )


def _whole_range(curve: Curve) -> tuple[Axis, ...]:
    """The axes over all groups."""
    if curve.groups is None:
        return curve.axes()
    return tuple(_pooled(each) for each in zip(*map(curve.axes, range(len(curve.groups)))))


def _pooled(axes: tuple[Axis, ...]) -> Axis:
    def quantile(shares: Array) -> Array:
        return np.quantile([axis.quantile(np.linspace(0, 1, 501)) for axis in axes], shares)

    ends = np.array([min(axis.low for axis in axes), max(axis.high for axis in axes)])
    return Axis(axes[0].name, ends, quantile, axes[0].scale, code=axes[0].code)


def polynomial(degree: int, axes: tuple[Axis, ...]) -> Parametric:
    """Polynomials of a total degree, in Legendre form for their conditioning."""
    powers = [p for p in itertools.product(range(degree + 1), repeat=len(axes)) if sum(p) <= degree]
    ranges = [(axis.low, axis.high) for axis in axes]

    def columns(points: Array) -> Array:
        scaled = [2 * (x - low) / (high - low) - 1 for x, (low, high) in zip(points, ranges)]
        each = [np.polynomial.legendre.legvander(x, degree).T for x in scaled]
        return np.prod([values[list(chosen)] for values, chosen in zip(each, zip(*powers))], axis=0)

    words = {value: key for key, value in _DEGREES.items()}.get(degree, f"a polynomial of degree {degree}")
    return Parametric(f"{words} in {', '.join(axis.name for axis in axes)}" if degree else words, columns)


class _Substitution(ast.NodeTransformer):
    """Replaces the curve's variables, which may be expressions such as lag(y), with plain names."""

    def __init__(self, axes: tuple[Axis, ...]) -> None:
        self.names = {f"Q({axis.name!r})": f"_x{j}" for j, axis in enumerate(axes)}
        self.names |= {axis.code or axis.name: f"_x{j}" for j, axis in enumerate(axes)}

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.expr) and (name := self.names.get(ast.unparse(node))):
            return ast.Name(name, ast.Load())
        return self.generic_visit(node)


def _no_calendar() -> Calendar:
    raise ValueError("A null cannot take lags of the curve's variable. Write it as a function of that alone.")


def _function_of_x(code: str, axes: tuple[Axis, ...]) -> Columns | None:
    """An expression as a function of points, or None if it does not involve the curve's variables."""
    rewritten = ast.unparse(_Substitution(axes).visit(parse(code)))
    variables, functions = names_in(rewritten)
    own = {f"_x{j}" for j in range(len(axes))}
    if not variables & own:
        return None
    namespace = Namespace.capture((variables - own) | functions)
    for name in sorted(variables - own):
        if (value := namespace.find(name)) is ABSENT or isinstance(value, pd.Series):
            raise ValueError(f"{code} in the null depends on {name}. {_only_x(axes)}")
    transforms = Transforms()

    def columns(points: Array) -> Array:
        frame = pd.DataFrame({f"_x{j}": values for j, values in enumerate(points)})
        value = Evaluator(frame, namespace, _no_calendar, transforms=transforms).variable(rewritten)
        if isinstance(value, Categorical):
            raise ValueError(f"The null cannot have categories, as in {code}. Write a step as I(x > 3).")
        values = Factor.of(value, code, categorical=False).numbers
        if values is None or not np.isfinite(values).all():
            raise ValueError(f"{code} in the null must be a finite number over the whole observed range.")
        return values

    # Transforms such as bs() learn from the first points that they see.
    columns(np.array([axis.quantile(np.linspace(0, 1, 1001)) for axis in axes]))
    return columns


def _only_x(axes: tuple[Axis, ...]) -> str:
    return (
        f"Write the null as a function of {listing(axis.name for axis in axes)}; the fit's controls stay "
        "in it."
    )


def _is_control(code: str, curve: Curve) -> bool:
    return any(code in (part, part.split("[")[0]) for name in curve.held for part in name.split(":"))


def _right_hand_side(text: str, axes: tuple[Axis, ...], curve: Curve) -> Parametric:
    x = pd.DataFrame({axis.name: [axis.low, (axis.low + axis.high) / 2, axis.high] for axis in axes})
    terms = parse_formula(text, outcome=False, peek=Evaluator(x, Namespace({}), _no_calendar).peek)
    if terms.smooths or terms.effects:
        raise ValueError(f"The null {text!r} must be parametric, without s() or |. {_only_x(axes)}")
    warned(list(terms.doubts), DataWarning)
    products = []
    for term in terms.linear:
        factors = [_function_of_x(code, axes) for code in term]
        if None not in factors:
            products.append([factor for factor in factors if factor is not None])
        elif any(factors) or not all(_is_control(code, curve) for code in term):
            raise ValueError(
                f"The null has the term {':'.join(term)!r}.{suggestion(text, _DEGREES)} {_only_x(axes)} "
                f"Or name one of {listing(_DEGREES)}."
            )
    if not products and not terms.intercept:
        return Parametric("zero", known=lambda points: np.zeros(points.shape[1]))

    def columns(points: Array) -> Array:
        rows = [np.ones(points.shape[1])] * terms.intercept
        for factors in products:
            rows += [np.prod(chosen, axis=0) for chosen in itertools.product(*(f(points) for f in factors))]
        return np.array(rows)

    return Parametric(f"of the form {text.split('~')[-1].strip()}", _orthonormal(columns, axes))


def _orthonormal(columns: Columns, axes: tuple[Axis, ...]) -> Columns:
    """The same span, well conditioned: powers of a year or an income are nearly collinear."""
    shuffle = np.random.default_rng(0).permutation
    values = columns(np.array([shuffle(axis.quantile(np.linspace(0, 1, 1001))) for axis in axes]))
    scale = np.maximum(np.abs(values).max(axis=1), 1e-300)
    left, singular, _ = np.linalg.svd(values / scale[:, None], full_matrices=False)
    kept = singular > 1e-11 * singular[0]
    mixing = (left[:, kept] / singular[kept]).T / scale
    return lambda points: mixing @ columns(points)


def _fitted_model(fitted: Any, axes: tuple[Axis, ...], curve: Curve) -> Parametric:
    """The model's mean as a function of x, and its derivatives in the parameters as the columns."""
    model, params = fitted.model, np.asarray(fitted.params, dtype=float)
    names = list(model.exog_names)[: model.exog.shape[1]]
    regressors = [_regressor(name, values, axes, curve) for name, values in zip(names, model.exog.T)]

    def exog(points: Array) -> Array:
        return np.array([np.broadcast_to(regressor(points), points.shape[1]) for regressor in regressors])

    def mean(index: Array) -> Array:
        first = np.eye(len(names))[0]  # with it, the model's own predict takes the index as it is
        return np.asarray(model.predict(np.r_[first, params[len(names) :]], np.outer(index, first)))

    def columns(points: Array) -> Array:
        values = exog(points)
        index = params[: len(names)] @ values
        step = 1e-5 * (1 + np.abs(index))
        return values * (mean(index + step) - mean(index - step)) / (2 * step)

    def known(points: Array) -> Array:
        return mean(params[: len(names)] @ exog(points))

    probe = np.array([0.5, 2.0])
    if not np.allclose(mean(probe), curve.inverse_link(probe)) and any(name in curve.held for name in names):
        warn(
            f"The fitted {type(model).__name__} model has its controls inside a nonlinear link, or another "
            "link than this fit's. The two curves differ even if the model is right, so the test can "
            "reject for that alone.",
            InferenceWarning,
        )
    if _squeezed(model.endog_names) not in ("y", _squeezed(curve.outcome), f"Q{_squeezed(curve.outcome)}"):
        warn(
            f"The fitted model's outcome is {model.endog_names}, but the curve's is {curve.outcome}. "
            "The test takes them to be the same variable.",
            InferenceWarning,
        )
    words = f"as in the fitted {type(model).__name__} model"
    return Parametric(words, _orthonormal(columns, axes), known, fitted=True)


def _squeezed(name: object) -> str:
    return re.sub(r"[\s'\"()]", "", str(name))


def _regressor(
    name: str, values: Array, axes: tuple[Axis, ...], curve: Curve
) -> Callable[[Array], Array | float]:
    if name in curve.held or np.ptp(values) == 0:
        held = curve.held.get(name, float(values[0]))
        return lambda points: held
    match = _ONE_OF_SEVERAL.fullmatch(name)
    code, column = (match[1], int(match[2])) if match else (name, 0)
    try:
        parse(code)
    except ValueError:
        code = f"Q({name!r})"
    if (function := _function_of_x(code, axes)) is None:
        raise ValueError(
            f"The fitted model has the regressor {name!r}, which is neither a control of this fit nor an "
            f"expression in {listing(axis.name for axis in axes)}. Fit it with a formula, such as "
            f"'y ~ {axes[0].name} + I({axes[0].name} ** 2)', or pass that right-hand side."
        )
    return lambda points: function(points)[column]
