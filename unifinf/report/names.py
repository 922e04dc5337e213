"""Variables and values as a reader should see them."""

import ast
import re
from typing import Any

_QUOTED = re.compile(r"""(?<![\w.])Q\(\s*('(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")\s*\)""")


def plain(name: Any) -> str:
    """A name without the Q('...') that a formula needs, wherever in it that stands."""
    return _QUOTED.sub(_unquoted, str(name))


def _unquoted(match: re.Match[str]) -> str:
    if "\\" not in match[1]:
        return match[1][1:-1]
    try:
        return str(ast.literal_eval(match[1]))
    except SyntaxError:
        return match[0]


def value_words(value: Any) -> str:
    """A group's label, or the value at which a variable is held."""
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")
