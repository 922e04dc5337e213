"""The terms that a right-hand side stands for, by Wilkinson and Rogers' (1973) rules as patsy has them.

Patsy reads the text. Its own expansion is recursive, has no limit, and drops the square of x**2.
"""

import ast
import itertools
from collections.abc import Iterable

import numpy as np
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula as parse_tree

from unifinf._checks import MAX_COEFFICIENTS
from unifinf.data.formulas.habits import Peek, with_conditions_bracketed
from unifinf.data.formulas.syntax import SHIFTS, called_name, parse, steps_of

# Each term's expressions, in the order first written, by their set.
Products = dict[frozenset[str], tuple[str, ...]]
_NUMBERS = ("ZERO", "ONE", "NUMBER")


class Expansion:
    """The terms of a right-hand side, its intercept, and the doubts that a user should hear of."""

    def __init__(self, text: str, peek: Peek) -> None:
        self._peek, self.doubts = peek, list[str]()
        terms, self.intercept = self._sum(parse_tree(text).args[-1])
        self.terms = list(terms.values())

    def _sum(self, node: ParseNode) -> tuple[Products, bool]:
        terms, intercept = Products(), True
        for is_added, part in _summands(node):
            if part.type in ("ZERO", "ONE"):
                intercept = is_added == (part.type == "ONE")
            elif is_added:
                _add(terms, self._terms(part).values())
            elif not [terms.pop(key) for key in self._terms(part) if key in terms]:
                self.doubts.append(
                    f"In a formula, - removes a term, and '- {_text(part)}' finds none to remove. For a "
                    "difference, write I(a - b)."
                )
        return terms, intercept

    def _terms(self, node: ParseNode) -> Products:
        if node.type == "PYTHON_EXPR":
            return self._variable(node.token.extra)
        if node.type in ("+", "-"):
            return self._sum(node)[0]
        if node.type == "**":
            return self._power(node)
        if node.type not in (":", "*", "/"):
            raise patsy.PatsyError("a number is not a term. Write arithmetic inside I()", node)
        if any(part.type in _NUMBERS for side in node.args for _, part in _summands(side)):
            raise patsy.PatsyError("a number cannot be in an interaction. Write arithmetic inside I()", node)
        left, right = map(self._terms, node.args)
        if node.type == "/":
            self._doubt_ratio(node)
            return _add(left, _crossed([sum(left.values(), ())], right.values()))
        products = _crossed(left.values(), right.values())
        return _add(_add(left, right.values()) if node.type == "*" else {}, products)

    def _variable(self, code: str) -> Products:
        codes = _each_shift(with_conditions_bracketed(code, self._peek), self._peek)
        return _add({}, [(patsy.EvalFactor(each).code,) for each in codes])

    def _power(self, node: ParseNode) -> Products:
        """(a + b)**2 crosses the terms. Where there is nothing to cross, as in x**2, it is the power."""
        base, exponent = node.args
        parts = [part for _, part in _summands(base)]
        is_count = exponent.type in _NUMBERS and exponent.token.extra.isdigit() and exponent.type != "ZERO"
        if is_count and not any(part.type in _NUMBERS for part in parts):
            said, terms = len(self.doubts), self._terms(base)
            crossed, count = dict(terms), int(exponent.token.extra)
            for _ in range(min(count, len(terms)) - 1):
                _add(crossed, _crossed(list(crossed.values()), terms.values()))
            is_factor = base.type == "PYTHON_EXPR" and base.token.extra.startswith("C(")
            if count == 1 or is_factor or (len(crossed) > len(terms) and base.type != "PYTHON_EXPR"):
                return crossed
            del self.doubts[said:]
        return self._variable(f"I({_text(node)})")

    def _doubt_ratio(self, node: ParseNode) -> None:
        values = (self._peek(_text(side)) for side in node.args)
        if all(getattr(value, "dtype", np.dtype(object)).kind in "iuf" for value in values):
            left, right = map(_text, node.args)
            self.doubts.append(
                f"In a formula, {left} / {right} means {left} + {left}:{right}. Write that, or for the "
                f"ratio, I({left} / {right})."
            )


def _text(node: ParseNode) -> str:
    return str(node.origin.relevant_code())


def _summands(node: ParseNode) -> list[tuple[bool, ParseNode]]:
    """The parts of a sum, each with whether it is added. A loop, as a sum may have thousands."""
    parts = []
    while node.type in ("+", "-") and len(node.args) == 2:
        parts.append(_signed(node.type == "+", node.args[1]))
        node = node.args[0]
    return [_signed(True, node), *reversed(parts)]


def _signed(is_added: bool, node: ParseNode) -> tuple[bool, ParseNode]:
    while node.type in ("+", "-") and len(node.args) == 1:
        if node.type == "-" and node.args[0].type not in ("ZERO", "ONE"):
            raise patsy.PatsyError("a term cannot be negative. Write arithmetic inside I()", node)
        is_added, node = is_added == (node.type == "+"), node.args[0]
    return is_added, node


def _crossed(left: Iterable[tuple[str, ...]], right: Iterable[tuple[str, ...]]) -> Iterable[tuple[str, ...]]:
    return (tuple(dict.fromkeys(first + second)) for first, second in itertools.product(left, right))


def _add(terms: Products, more: Iterable[tuple[str, ...]]) -> Products:
    """Add in place, and stop at the limit: a product of 30 variables has a billion terms."""
    for term in more:
        terms.setdefault(frozenset(term), term)
        if len(terms) > MAX_COEFFICIENTS:
            raise OverflowError
    return terms


def _each_shift(code: str, peek: Peek) -> list[str]:
    """An expression with lag(x, range(1, 4)) as three, one for each lag; any other alone."""
    tree = parse(code)
    for node in ast.walk(tree):
        if not isinstance(node, ast.Call) or called_name(node) not in SHIFTS:
            continue
        steps = None if isinstance(k := steps_of(node), ast.Constant) else peek(ast.unparse(k))
        if not isinstance(steps, range | list | tuple | np.ndarray):
            continue
        listed = list(itertools.islice(steps, MAX_COEFFICIENTS + 1))
        if not listed:
            raise ValueError(f"{ast.unparse(node)} lists no period. The end of a range is left out.")
        found: list[str] = []
        for step in listed:
            value = step.item() if isinstance(step, np.generic) else step
            node.args, node.keywords = [*node.args[:1], ast.Constant(value)], []
            found += _each_shift(ast.unparse(tree), peek)
            if len(found) > MAX_COEFFICIENTS:
                raise OverflowError
        return found
    return [code]
