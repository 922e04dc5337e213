"""The syntax tree of one expression of a formula, and what can be read off it."""

import ast
import copy
from collections.abc import Iterator
from functools import lru_cache, reduce

from unifinf.data.formulas.quoting import with_quotes

SHIFTS = ("lag", "lead", "diff")
# Python's own tools for syntax trees are recursive, and fail a little beyond this depth.
MAX_DEPTH = 150
# Names are local inside these.
SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_RUN = 50
_TAKE_A_TABLE = ("isin", "map", "replace")
_READ_A_TABLE = ("at", "get", "iat", "iloc", "index", "loc", "reindex", "to_dict")
_SUMMARISE = ("max", "mean", "median", "min", "quantile", "std", "sum", "var")


def parse(code: str) -> ast.expr:
    """The syntax tree of one expression."""
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except SyntaxError as error:
        if "too many nested" in str(error):
            raise _too_deep(code) from None
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or punctuation "
            f"inside Q(): {with_quotes(code)}."
        ) from error
    except (RecursionError, MemoryError):
        raise _too_deep(code) from None
    if len(code) > MAX_DEPTH and _regroup_sums(tree) > MAX_DEPTH:
        raise _too_deep(code)
    return tree.body


def _too_deep(code: str) -> ValueError:
    return ValueError(
        f"The expression {code[:30]}... ({len(code):,} characters) nests more than {MAX_DEPTH} operations, "
        "which is the limit. Compute it as a column first."
    )


def _regroup_sums(tree: ast.AST) -> int:
    """Bracket long sums in runs of 50, in place, and return the depth that is left."""
    level, depth = [tree], 0
    while level:
        for node in level:
            summands, first = [], node
            while isinstance(first, ast.BinOp) and isinstance(first.op, ast.Add):
                summands.append(first.right)
                first = first.left
            if len(summands) > 2 * _RUN and isinstance(node, ast.BinOp) and isinstance(first, ast.expr):
                ordered = [first, *reversed(summands)]
                runs = [_total(ordered[k : k + _RUN]) for k in range(0, len(ordered), _RUN)]
                node.left, node.right = _total(runs[:-1]), runs[-1]
        level, depth = [child for node in level for child in ast.iter_child_nodes(node)], depth + 1
    return depth


def _total(summands: list[ast.expr]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, ast.Add(), right), summands)


def outer_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """As ast.walk, but not into a lambda or a comprehension."""
    yield node
    for child in () if isinstance(node, SCOPES) else ast.iter_child_nodes(node):
        yield from outer_nodes(child)


def called_name(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it is such a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def called_method(node: ast.AST) -> str | None:
    """The name of the method that a node calls, if it is such a call."""
    return node.func.attr if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) else None


def steps_of(call: ast.Call) -> ast.expr:
    """The k of a call of lag, lead or diff."""
    return [*call.args[1:], *(each.value for each in call.keywords if each.arg == "k"), ast.Constant(1)][0]


def quoted_name(node: ast.AST) -> str | None:
    """The name in Q('name'), if the node is such a call."""
    if isinstance(node, ast.Call) and called_name(node) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return None


def names_in(code: str) -> tuple[set[str], set[str]]:
    """The variables that an expression reads, and the functions that it calls."""
    variables, functions = _names_in(code)
    return set(variables), set(functions)


@lru_cache(maxsize=4096)
def _names_in(code: str) -> tuple[frozenset[str], frozenset[str]]:
    nodes = list(ast.walk(parse(code)))
    functions = {
        node.func for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    }
    variables = {node.id for node in nodes if isinstance(node, ast.Name) and node not in functions}
    quoted = {name for name in map(quoted_name, nodes) if name is not None}
    return frozenset(variables | quoted), frozenset(node.id for node in functions)


def lookup_tables(code: str) -> set[str]:
    """The names that an expression never reads row by row, as in g.map(rates), rates[g] or rates.mean()."""
    found, nodes = list[ast.expr](), list(ast.walk(parse(code)))
    for node in nodes:
        if isinstance(node, ast.Call) and called_method(node) in _TAKE_A_TABLE:
            found += [*node.args, *(keyword.value for keyword in node.keywords)]
        elif isinstance(node, ast.Subscript) or (
            isinstance(node, ast.Attribute) and node.attr in _READ_A_TABLE + _SUMMARISE
        ):
            found.append(node.value)
    tables = {node.id for node in found if isinstance(node, ast.Name)}
    return tables and tables - {node.id for node in nodes if isinstance(node, ast.Name) and node not in found}


def without_calls(node: ast.AST, names: tuple[str, ...]) -> str:
    """The code of the expression, with each call of these functions replaced by its first argument."""

    class Unwrapping(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            is_named = called_name(call) in names and call.args
            return self.visit(call.args[0]) if is_named else self.generic_visit(call)

    return ast.unparse(Unwrapping().visit(copy.deepcopy(node)))
