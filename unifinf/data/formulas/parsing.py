"""A formula split into its outcome, its smooth terms and its linear terms."""

import ast
import itertools
import re
from dataclasses import dataclass, replace
from functools import cached_property

import patsy

from unifinf._checks import MAX_COEFFICIENTS
from unifinf.data.formulas.algebra import Expansion
from unifinf.data.formulas.habits import (
    Peek,
    split_effects,
    top_level,
    with_conditions_bracketed,
    with_powers,
)
from unifinf.data.formulas.quoting import number_word_hint
from unifinf.data.formulas.sequences import is_grouped, sequence_method
from unifinf.data.formulas.syntax import SHIFTS, called_name, names_in, outer_nodes, parse, quoted_name

MAX_CHARACTERS = 500_000
_AS_CATEGORIES = re.compile(r"(?:C|factor|as\.factor)\((.*)\)|i\.(.*)")


@dataclass(frozen=True)
class SmoothCall:
    """The text of an s() term: its variables, its group, and its options, none yet evaluated."""

    variables: tuple[str, ...]
    by: str | None
    options: dict[str, str]
    times: str | None = None  # the d of s(x):d


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula. A linear term is the tuple of the expressions that it multiplies."""

    outcome: str  # "" for a right-hand side alone
    smooths: tuple[SmoothCall, ...]
    linear: tuple[tuple[str, ...], ...]
    intercept: bool
    effects: tuple[tuple[str, ...], ...] = ()  # after |, each with the expressions whose cells it has
    doubts: tuple[str, ...] = ()  # warnings of signs that may not mean what their writer thinks

    @property
    def regressors(self) -> list[str]:
        """Every expression on the right-hand side that has a value per row, once."""
        smooth = [code for call in self.smooths for code in (*call.variables, call.by, call.times) if code]
        return list(dict.fromkeys(smooth + [code for term in self.linear for code in term]))

    @property
    def variables(self) -> list[str]:
        """The outcome and the regressors."""
        return list(dict.fromkeys(filter(None, [self.outcome, *self.regressors])))

    @cached_property
    def has_shifts(self) -> bool:
        """True if the formula calls lag, lead or diff."""
        return any(names_in(code)[1].intersection(SHIFTS) for code in self.variables)

    @cached_property
    def sequences(self) -> dict[str, bool]:
        """For each use of a method such as w.shift, whether it is on groups of the user's own."""
        methods = (sequence_method(node) for code in self.variables for node in outer_nodes(parse(code)))
        return {ast.unparse(method): is_grouped(method) for method in methods if method is not None}

    @property
    def moves_in_time(self) -> bool:
        """True if a lag, or a method such as shift, needs each row's entity and period."""
        return self.has_shifts or not all(self.sequences.values())

    def names(self) -> tuple[set[str], set[str]]:
        """The names that may be columns, and those that never are: of functions, and in options of s()."""
        variables: set[str] = set()
        others: set[str] = set()
        for code in (*self.variables, *(code for effect in self.effects for code in effect)):
            read, called = names_in(code)
            variables |= read
            others |= called - {*SHIFTS, "C", "Q", "I"}
        for code in (code for call in self.smooths for code in call.options.values()):
            others = others.union(*names_in(code))
        return variables, others


def parse_formula(formula: str, *, outcome: bool = True, peek: Peek = lambda code: None) -> ParsedFormula:
    """Split a formula, or with outcome=False a right-hand side alone. `peek` evaluates parts on the data."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string such as 'y ~ s(x) + w', not {type(formula).__name__}.")
    if len(formula) > MAX_CHARACTERS:
        raise ValueError(
            f"The formula has {len(formula):,} characters, above the limit of {MAX_CHARACTERS:,}."
        )
    text, shown = " ".join(formula.splitlines()), formula if len(formula) <= 500 else f"{formula[:500]}..."
    tilde = top_level(text).find("~")
    right, effects, doubts = split_effects(text[tilde + 1 :], peek)
    try:
        left = _outcome(with_powers(text[: max(tilde, 0)], peek), peek) if outcome else ""
        expansion = Expansion(with_powers(right, peek).strip(), peek)
    except OverflowError:
        raise ValueError(
            f"The formula {shown!r} stands for more than {MAX_COEFFICIENTS:,} terms, which is the limit on "
            "coefficients. Use fewer variables, lags or interactions."
        ) from None
    except RecursionError:
        raise ValueError(f"The formula {shown!r} nests its terms too deeply to be read.") from None
    except Exception as error:  # patsy lets the tokenizer's own errors through
        reason = str(error) if len(str(error)) < 1500 else getattr(error, "message", error)
        raise ValueError(f"Cannot read the formula {shown!r}: {reason}{number_word_hint(formula)}") from error
    if left is None:
        raise ValueError(
            f"The formula {shown!r} needs exactly one outcome on the left of ~, as in 'y ~ s(x)'. For a "
            "sum, write I(a + b)."
        )
    absorbed = () if effects is None else _effects(effects)
    doubts += expansion.doubts
    return ParsedFormula(left, *_kinds(expansion.terms), expansion.intercept, absorbed, tuple(doubts))


def _outcome(text: str, peek: Peek) -> str | None:
    """The left-hand side, on which arithmetic is meant as such, as in R. None unless it is one variable."""
    if not text.strip():
        return None
    try:
        node = parse(text)
    except ValueError:  # patsy's reading leads to the better message
        node = None
    if node is not None and re.search(r"[-*/]|\+ \d", top_level(ast.unparse(node))):
        return str(patsy.EvalFactor(f"I({with_conditions_bracketed(text.strip(), peek)})").code)
    terms = Expansion(text.strip(), peek).terms
    return terms[0][0] if len(terms) == 1 and len(terms[0]) == 1 else None


def _split(text: str, signs: str) -> list[str]:
    places = [-1, *(match.start() for match in re.finditer(f"[{signs}]", top_level(text))), len(text)]
    return [text[start + 1 : stop].strip() for start, stop in itertools.pairwise(places)]


def _effects(text: str) -> tuple[tuple[str, ...], ...]:
    """The fixed effects after |, as fixest writes them: firm + year, or industry^year for their cells."""
    summands = [part for part in _split(text, "+") if part != "0"]
    is_sum = not re.search(r"[|~*/-]", top_level(text))
    effects = [[_effect_variable(each) for each in _split(part, ":#^")] for part in summands if is_sum]
    if not is_sum or any(None in effect for effect in effects):
        raise ValueError(
            f"After |, a formula takes fixed effects alone, as in 'firm + year' or 'industry^year', not "
            f"{text.strip()!r}. Write other terms before it: a slope for each firm is C(firm):w."
        )
    return tuple(dict.fromkeys(tuple(map(str, effect)) for effect in effects))


def _effect_variable(text: str) -> str | None:
    match = _AS_CATEGORIES.fullmatch(text)
    code = (match[1] or match[2]) if match else text
    node = parse(code) if code else None
    is_variable = (
        isinstance(node, ast.Name | ast.Attribute | ast.Call | ast.BinOp) and called_name(node) != "s"
    )
    return ast.unparse(node) if node is not None and is_variable else None


def effect_name(codes: tuple[str, ...]) -> str:
    return "^".join(quoted_name(parse(code)) or code for code in codes)


def _kinds(terms: list[tuple[str, ...]]) -> tuple[tuple[SmoothCall, ...], tuple[tuple[str, ...], ...]]:
    """The smooth terms, with those like s(x):d last, and the linear ones."""
    smooths, linear = [], []
    for term in terms:
        nodes = dict(zip(term, map(parse, term)))
        calls = [node for node in nodes.values() if isinstance(node, ast.Call) and called_name(node) == "s"]
        others = [code for code, node in nodes.items() if node not in calls]
        if calls and (len(term) > 2 or len(calls) > 1 or any(called_name(nodes[c]) == "C" for c in others)):
            raise ValueError(
                f"s() cannot be part of the interaction {':'.join(term)}. Write s(x, by=g) for a curve per "
                "group, s(x1, x2) for a surface, or s(x):d for the effect of one numeric variable, which may "
                "be I(d * w)."
            )
        if calls:
            smooths.append(replace(_smooth_call(calls[0]), times=others[0] if others else None))
        else:
            linear.append(term)
    return tuple(sorted(smooths, key=lambda call: call.times is not None)), tuple(linear)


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
