"""The names of variables and their values, as they are printed."""

import ast
import re

_QUOTED = re.compile(r"""(?<![\w.])Q\(\s*('(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")\s*\)""")


class Raw(str):
    """Markup for a label of a table or a figure, which is written as it is. All other text is escaped.

    Examples
    --------
    >>> import unifinf as uif
    >>> rename = {"educ": uif.Raw(r"$\\beta_1$")}
    """

    __slots__ = ()


def as_label(name: object) -> str:
    """Anything as text, with markup left as such."""
    return name if isinstance(name, Raw) else str(name)


def plain(name: object) -> str:
    """The text with each Q('name') of a formula written as the bare name."""
    return name if isinstance(name, Raw) else _QUOTED.sub(_unquoted, str(name))


def _unquoted(match: re.Match[str]) -> str:
    if "\\" not in match[1]:
        return match[1][1:-1]
    try:
        return str(ast.literal_eval(match[1]))
    except SyntaxError:
        return match[0]


def value_words(value: object) -> str:
    """A group's label or a variable's value as text: 10 significant digits, and no time at midnight."""
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
