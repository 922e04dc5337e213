"""A formula split into its outcome, its smooth terms and its linear terms."""

import ast
from dataclasses import dataclass
from functools import cached_property

import patsy

from unifinf.data.formulas.expressions import SHIFTS, called_name, names_in, parse
from unifinf.data.formulas.quoting import number_word_hint


@dataclass(frozen=True)
class SmoothCall:
    """The text of an s() term: its variables, its group, and its options, none yet evaluated."""

    variables: tuple[str, ...]
    by: str | None
    options: dict[str, str]


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula. A linear term is the tuple of the expressions that it multiplies."""

    outcome: str  # "" for a right-hand side alone
    smooths: tuple[SmoothCall, ...]
    linear: tuple[tuple[str, ...], ...]
    intercept: bool

    @property
    def regressors(self) -> list[str]:
        """Every expression on the right-hand side that has a value per row, once."""
        smooth = [code for call in self.smooths for code in (*call.variables, call.by) if code is not None]
        return list(dict.fromkeys(smooth + [code for term in self.linear for code in term]))

    @property
    def variables(self) -> list[str]:
        """The outcome and the regressors."""
        return list(dict.fromkeys(filter(None, [self.outcome, *self.regressors])))

    @cached_property
    def has_shifts(self) -> bool:
        """True if the formula calls lag, lead or diff."""
        return any(names_in(code)[1].intersection(SHIFTS) for code in self.variables)

    def names(self) -> tuple[set[str], set[str]]:
        """The names that may be columns, and those that never are: of functions, and in options of s()."""
        variables: set[str] = set()
        others: set[str] = set()
        for code in self.variables:
            read, called = names_in(code)
            variables |= read
            others |= called - {*SHIFTS, "C", "Q", "I"}
        for code in (code for call in self.smooths for code in call.options.values()):
            others = others.union(*names_in(code))
        return variables, others


def parse_formula(formula: str, *, outcome: bool = True) -> ParsedFormula:
    """Split a formula, or with outcome=False a right-hand side alone."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string such as 'y ~ s(x) + w', not {type(formula).__name__}.")
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except Exception as error:  # patsy lets the tokenizer's own errors through
        raise ValueError(
            f"Cannot read the formula {formula!r}: {error}{number_word_hint(formula)}"
        ) from error
    left = [tuple(factor.code for factor in term.factors) for term in description.lhs_termlist]
    if outcome and (len(left) != 1 or len(left[0]) != 1):
        raise ValueError(
            f"The formula {formula!r} needs exactly one outcome on the left of ~, as in 'y ~ s(x)'."
        )
    right = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    smooths, linear = [], []
    for term in filter(None, right):
        calls = [node for node in map(parse, term) if isinstance(node, ast.Call) and called_name(node) == "s"]
        if calls and len(term) > 1:
            raise ValueError(
                f"s() cannot be part of the interaction {':'.join(term)}. Write s(x, by=g) for a curve per "
                "group, or s(x1, x2) for a surface."
            )
        if calls:
            smooths.append(_smooth_call(calls[0]))
        else:
            linear.append(term)
    return ParsedFormula(left[0][0] if outcome else "", tuple(smooths), tuple(linear), () in right)


def _smooth_call(node: ast.Call) -> SmoothCall:
    if any(isinstance(argument, ast.Constant) for argument in node.args):
        raise ValueError(
            f"In {ast.unparse(node)}, write variables without quotes and options by name: s(x, nbins=10)."
        )
    options = {str(keyword.arg): keyword.value for keyword in node.keywords}
    by = options.pop("by", None)
    by_code = None if by is None else ast.unparse(by)
    if isinstance(by, ast.Constant):
        by_code = None if by.value is None else f"Q({by.value!r})"
    variables = tuple(ast.unparse(argument) for argument in node.args)
    return SmoothCall(variables, by_code, {name: ast.unparse(value) for name, value in options.items()})
