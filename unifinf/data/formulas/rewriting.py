"""An expression made ready to run: operators, comparisons and shifts become calls of Evaluator's helpers."""

import ast
import copy
from typing import Any

from unifinf.data.formulas.memory import Memory
from unifinf.data.formulas.sequences import STEPS, is_grouped, sequence_method
from unifinf.data.formulas.syntax import SCOPES, SHIFTS, called_name, parse

PREFIX = "_called_"
_COMPARISONS = ("between", "eq", "ge", "gt", "le", "lt", "ne")
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.USub: "neg",
}
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"}


def _call(helper: str, *arguments: ast.expr | str) -> ast.Call:
    """A call of one of the helpers that Evaluator puts in scope."""
    nodes = [ast.Constant(each) if isinstance(each, str) else each for each in arguments]
    return ast.Call(ast.Name(PREFIX + helper, ast.Load()), nodes, [])


def _function(body: ast.expr, *parameters: str) -> ast.Lambda:
    names = [ast.arg(name) for name in parameters]
    return ast.Lambda(
        ast.arguments(posonlyargs=[], args=names, kwonlyargs=[], kw_defaults=[], defaults=[]), body
    )


class Rewriter(ast.NodeTransformer):
    """Prepares an expression for Evaluator.

    Functions get aliases, so that a column may be called s, lag or C. Comparisons report their missing
    operands, and the argument of a lag has those rows set to missing before it is shifted. The parts that
    are in `memory` are taken from there.
    """

    def __init__(self, memory: Memory) -> None:
        self.functions: dict[str, tuple[str, str]] = {}  # alias -> the function's name, and the call's text
        self._memory, self._is_local = memory, False

    def visit(self, node: ast.AST) -> Any:
        memory = self._memory
        if isinstance(node, SCOPES) and not self._is_local:  # where a name need not be the column's
            self._is_local = True
            node, self._is_local = super().visit(node), False
            return node
        if self._is_local or not (memory.constants or memory.tables) or not isinstance(node, ast.expr):
            return super().visit(node)
        if (code := ast.unparse(node)) in memory.constants:
            return _call("constant", code)
        if code not in memory.tables:
            return super().visit(node)
        inputs = [self.visit(parse(each)) for each in memory.tables[code].inputs]
        return _call("tabulated", code, _function(super().visit(node)), *inputs)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if sequence_method(node) is not None and not self._is_local:
            return self._in_time(node)
        if (name := called_name(node)) is not None:
            alias = f"{PREFIX}{len(self.functions)}"
            self.functions[alias] = name, ast.unparse(node)
            node.func = ast.Name(alias, ast.Load())
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARISONS:
            node.func.value = _call("compared", node.func.value)
            node.args = [_call("compared", side) for side in node.args]
        if isinstance(node.func, ast.Attribute) and node.func.attr == "add":  # a.add(b), or np.add(a, b)
            node.args = [_call("counted", side) for side in node.args]
        if name in SHIFTS and node.args:
            node.args[0] = _call("masked", _function(node.args[0]))
        return node

    def _in_time(self, node: ast.Call) -> ast.AST:
        """w.shift(2) as a call with w, a function that shifts any rows of it, "shift" and 2."""
        method = sequence_method(node)
        assert method is not None
        owner = (
            self.visit(method.value)
            if is_grouped(method)
            else _call("masked", _function(self.visit(method.value)))
        )
        steps = [*node.args, *(each.value for each in node.keywords), ast.Constant(1)]
        is_step = method.attr in STEPS and len(steps) <= 2 and all(k.arg == "periods" for k in node.keywords)
        count = self.visit(copy.deepcopy(steps[0])) if is_step else ast.Constant(None)
        method.value = ast.Name(f"{PREFIX}rows", ast.Load())
        for call in (
            each for each in (node, getattr(node.func, "value", None)) if isinstance(each, ast.Call)
        ):
            call.args, call.keywords = list(map(self.visit, call.args)), list(map(self.visit, call.keywords))
        return _call("in_time", owner, _function(node, f"{PREFIX}rows"), method.attr, count)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return self._operation(node, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return self._operation(node, node.operand)

    def _operation(self, node: ast.BinOp | ast.UnaryOp, *sides: ast.expr) -> ast.AST:
        if (kind := type(node.op)) in _LOGIC:
            return _call("logic", _LOGIC[kind], *(_call("compared", side) for side in sides))
        return _call("arithmetic", _ARITHMETIC[kind], *sides) if kind in _ARITHMETIC else node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        node.left = _call("compared", node.left)
        node.comparators = [_call("compared", side) for side in node.comparators]
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        is_slice = any(isinstance(each, ast.Slice | ast.Starred) for each in ast.walk(node.slice))
        return node if is_slice else _call("item", node.value, node.slice)
