"""Escapes for each output format, so that a name or a label is never read as markup or a formula."""

import html as _html
import re

from unifinf.report.tex import latex

__all__ = [
    "excel",
    "html",
    "latex",
    "markdown",
    "plot",
    "require_sheet_name",
    "spreadsheet",
    "with_plain_line_ends",
]

_NUMBER = re.compile(r"[-+]?(inf|(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?)")
_ERROR_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])", re.IGNORECASE)
# What XML cannot hold, or would change, and text that Excel would take for the code of such a character.
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def html(text: str) -> str:
    """Text for HTML. Notebooks would read what stands between two dollar signs as mathematics."""
    return _html.escape(text).replace("$", "<span>$</span>") if text.count("$") > 1 else _html.escape(text)


def markdown(text: str) -> str:
    """Text for one cell of a Markdown table."""
    return re.sub(r"([\\`*_\[\]<>|$~&#])", r"\\\1", " ".join(text.splitlines()))


def spreadsheet(text: str) -> str:
    """Text in CSV that a spreadsheet takes for neither a formula nor an error value."""
    return "'" + text if _ERROR_VALUE.fullmatch(text.strip()) else _without_formula(text)


def excel(text: str) -> str:
    """Text for a cell of a workbook, with control characters in the code that Excel reads back."""
    return _NOT_IN_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", _without_formula(text))


def _without_formula(text: str) -> str:
    start = re.sub(r"^[\s\x00-\x1f]+", "", text)
    runs = start.startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if runs and not _NUMBER.fullmatch(text) else text


def require_sheet_name(name: str) -> None:
    if not isinstance(name, str) or not name or re.search(r"[][\\*?:/\x00-\x1f]", name):
        raise ValueError(f"sheet_name must be text without any of [ ] \\ * ? : /, not {name!r}.")


def with_plain_line_ends(csv: str) -> str:
    """CSV whose rows end in CRLF, with LF there instead.

    A writer quotes a cell for the characters that end its rows, so only with CRLF does it quote for both.
    """
    pieces = csv.split('"')  # every second one is inside quotes
    pieces[::2] = [piece.replace("\r\n", "\n") for piece in pieces[::2]]
    return '"'.join(pieces)


def plot(text: str) -> str:
    """Text that matplotlib does not read as mathematics."""
    return text.replace("$", r"\$")
