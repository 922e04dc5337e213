"""Column names that a formula can hold only inside Q(), and the hints that say so."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Iterable

_STRING = re.compile(r"'[^']*'|\"[^\"]*\"")
# Patsy takes these for numbers.
_NUMBER_WORD = re.compile(r"(?<![\w.])(inf|infinity|nan)(?![\w.(])", re.IGNORECASE)


def _as_python_reads(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def needs_quoting(name: str) -> bool:
    is_reserved = keyword.iskeyword(name) or bool(_NUMBER_WORD.fullmatch(name))
    return is_reserved or not name.isidentifier() or _as_python_reads(name) != name


def _hint(name: str) -> str:
    return f" Write the column {name!r} as Q({name!r})."


def _appears_unquoted(name: str, code: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", _STRING.sub("", code)))


def quoting_hint(code: str, columns: Iterable[object], start: str | None = None) -> str:
    """The advice to use Q(), or "" if no column needs it.

    It names a column that the expression has unquoted; failing that, one that begins with `start`.
    """
    names = [name for name in columns if isinstance(name, str) and needs_quoting(name)]
    found = [name for name in names if name.strip() and _appears_unquoted(_as_python_reads(name), code)]
    found = found or [name for name in names if start and _as_python_reads(name).startswith(start)][:1]
    return _hint(max(found, key=len)) if found else ""


def require_quoting(formula: object, columns: Iterable[object]) -> None:
    """Refuse an unquoted name that Python would normalise: nº would read the column no.

    So too an outcome such as wage-2020, which would be arithmetic.
    """
    left = formula.partition("~")[0].strip() if isinstance(formula, str) else ""
    if re.search(r"[-+*/^]", left) and "(" not in left and left in list(columns):
        raise ValueError(f"On the left of ~, {left} would be arithmetic.{_hint(left)}")
    if isinstance(formula, str) and not formula.isascii():
        for name in columns:
            if isinstance(name, str) and _as_python_reads(name) != name and _appears_unquoted(name, formula):
                raise ValueError(f"A formula cannot hold the name {name!r} as it is.{_hint(name)}")


def number_word_hint(formula: str) -> str:
    """The advice to use Q() if the formula has inf or nan as a name; else ""."""
    match = _NUMBER_WORD.search(_STRING.sub("", formula))
    return f"\nWrite a column called {match[0]} as Q({match[0]!r})." if match else ""


def with_quotes(code: str) -> str:
    """Repair an expression that is not valid Python: log(my wage) becomes log(Q('my wage'))."""

    def quoted(match: re.Match[str]) -> str:
        return match[0] if _canonical(match[0]) else f"Q({match[0]!r})"

    repaired = re.sub(r"[^(),=\s]([^(),=]*[^(),=\s])?", quoted, code)
    return repaired if _canonical(repaired) else f"Q({code!r})"


def _canonical(code: str) -> str | None:
    """The expression with standard spaces and quotes, or None if it is not valid Python."""
    try:
        return ast.unparse(ast.parse(code.strip(), mode="eval"))
    except (SyntaxError, ValueError):
        return None


def matching_name(key: str, known: Iterable[object]) -> str:
    """The known name that differs from a call such as "lag( y )" only in spaces and quotes; else the key."""
    if not isinstance(key, str) or "(" not in key:
        return key
    calls = [name for name in known if isinstance(name, str) and "(" in name]
    if key in calls or (wanted := _canonical(key)) is None:
        return key
    return next((name for name in calls if _canonical(name) == wanted), key)
