"""The signs of R, Stata and fixest that Python would read otherwise: ^ as a power, | before fixed effects."""

import ast
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import pandas as pd

from unifinf.data.formulas.operators import is_boolean, is_logical
from unifinf.data.formulas.syntax import parse

# The value of an expression on the data, or None if it has none. The data decide what some signs mean.
Peek = Callable[[str], object]

_STRING = re.compile(r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\"")
_NOT_IN_A_NAME = r"\s+\-*/%:~|&^<>=!,@"


def _without_strings(text: str) -> str:
    return _STRING.sub(lambda match: "_" * len(match[0]), text)


def top_level(text: str) -> str:
    """The text with underscores in place of all that stands in quotes or brackets, and of the brackets."""
    depth, kept = 0, []
    for character in _without_strings(text):
        depth += character in "([{"
        kept.append("_" if depth > 0 else character)
        depth -= character in ")]}"
    return "".join(kept)


def _operands(text: str, place: int, ends: str) -> tuple[str, str]:
    """What stands on each side of a sign, up to one of the characters in `ends` or an enclosing bracket."""

    def reach(characters: str, opening: str, closing: str) -> int:
        depth, start = 0, re.match(r"[\s~]*", characters).end()  # type: ignore[union-attr]
        for count, character in enumerate(characters[start:], start):
            depth += (character in opening) - (character in closing)
            if depth < 0 or (depth == 0 and re.match(f"[{ends}]", character)):
                return count
        return len(characters)

    masked = _without_strings(text)
    left, right = reach(masked[:place][::-1], ")]}", "([{"), reach(masked[place + 1 :], "([{", ")]}")
    return text[place - left : place].strip(), text[place + 1 : place + 1 + right].strip()


def with_powers(text: str, peek: Peek) -> str:
    """The text with ** for each ^, except between two conditions, where it is Python's exclusive or."""
    for match in reversed(list(re.finditer(r"\^", _without_strings(text)))):
        sides = _operands(text, match.start(), _NOT_IN_A_NAME)[::-1]
        if not all(not side[:1].isdigit() and is_logical(peek(side)) for side in sides):
            text = f"{text[: match.start()]}**{text[match.end() :]}"
    return text


def split_effects(text: str, peek: Peek) -> tuple[str, str | None, list[str]]:
    """A right-hand side before and after fixest's |, and any doubts. Between two conditions, | is "or"."""
    doubts: list[str] = []
    for match in re.finditer(r"\|", top_level(text)):
        left, right = _operands(text, match.start(), r"+\-*/:~|")
        sides: list[Any] = [peek(left), peek(right)]
        if all(map(is_boolean, sides)):
            continue
        # Without rows, as with Dask, only their type can show that columns are conditions.
        if not all(is_logical(side) and pd.notna(side).any() for side in sides):
            return text[: match.start()], text[match.end() :], doubts
        doubts.append(
            f"{left} | {right} is read as a dummy for either, since both hold only 0 and 1. Write "
            f"I({left} | {right}) if that is what you mean, or absorb={right!r} for a fixed effect."
        )
    return text, None, doubts


class _Conditions(ast.NodeTransformer):
    """Turns `and` and `or` back into & and |, and collects their operands."""

    def __init__(self) -> None:
        self.operands: list[ast.expr] = []

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        self.operands += node.values
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, sign, right), node.values)


def with_conditions_bracketed(code: str, peek: Peek) -> str:
    """`age > 30 & female` as R and Stata read it. Python would compare age with 30 & female."""
    masked = _without_strings(code)
    if not re.search(r"[&|]", masked) or not re.search(r"[<>]|[=!]=", masked):
        return code
    if re.search(r"\b(and|or)\b", masked):
        return code
    words = {"&": " and ", "|": " or "}
    conditions = _Conditions()
    tree = conditions.visit(parse("".join(words.get(mask, own) for mask, own in zip(masked, code))))
    if ast.dump(tree) == ast.dump(parse(code)):
        return code
    are_conditions = (
        isinstance(each, ast.Compare) or is_logical(peek(ast.unparse(each))) for each in conditions.operands
    )
    return ast.unparse(tree) if all(are_conditions) else code
