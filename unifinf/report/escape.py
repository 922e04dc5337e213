"""Escapes for each output format, so that a name or a label is never read as markup or a formula."""

import html as _html
import re

from unifinf.report.tex import latex

__all__ = ["html", "latex", "markdown", "plot", "spreadsheet"]

_NUMBER = re.compile(r"[-+]?(inf|(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?)")


def html(text: str) -> str:
    """Text for HTML. Notebooks would read what stands between two dollar signs as mathematics."""
    return _html.escape(text).replace("$", "<span>$</span>") if text.count("$") > 1 else _html.escape(text)


def markdown(text: str) -> str:
    """Text for one cell of a Markdown table."""
    return re.sub(r"([\\`*_\[\]<>|$~&#])", r"\\\1", " ".join(text.splitlines()))


def spreadsheet(text: str) -> str:
    """Text that a spreadsheet does not run as a formula."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if runs and not _NUMBER.fullmatch(text) else text


def plot(text: str) -> str:
    """Text that matplotlib does not read as mathematics."""
    return text.replace("$", r"\$")
