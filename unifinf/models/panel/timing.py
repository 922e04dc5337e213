"""In which periods an expression reads a variable, counted from the period of its row."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from unifinf.data.formulas.expressions import SHIFTS, called_name, parse, steps_of


@dataclass(frozen=True)
class Timing:
    """`value_of` evaluates the k of a shift, which may be a variable of the caller's."""

    value_of: Callable[[str], int]

    def offsets(self, code: str, target: str) -> set[int]:
        """Negative for earlier periods. The target is a column's name, or an expression."""
        return set(self._walk(parse(code), _squeezed(target), 0))

    def _walk(self, node: ast.AST, target: str, offset: int) -> Iterator[int]:
        if isinstance(node, ast.expr) and target in _spellings(node):
            yield offset
        elif isinstance(node, ast.Call) and called_name(node) in SHIFTS and node.args:
            steps = int(self.value_of(ast.unparse(steps_of(node))))
            for move in {"lag": [-steps], "lead": [steps], "diff": [0, -steps]}[str(called_name(node))]:
                yield from self._walk(node.args[0], target, offset + move)
        else:
            for child in ast.iter_child_nodes(node):
                if not (called_name(node) and child is getattr(node, "func", None)):
                    yield from self._walk(child, target, offset)


def _spellings(node: ast.expr) -> list[str]:
    quoted = node.args if isinstance(node, ast.Call) and called_name(node) == "Q" else []
    names = [str(each.value) for each in quoted if isinstance(each, ast.Constant)]
    return [_squeezed(text) for text in (ast.unparse(node), *names)]


def _squeezed(text: str) -> str:
    return text.replace(" ", "").replace('"', "'")
