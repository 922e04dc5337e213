"""One escaper for each format, so that a user's text stays text."""

import html as _html
import re
import unicodedata

_LATEX = {character: "\\" + character for character in "_%&#${}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, LaTeX would read these two as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
    "\u2212": "$-$",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u221e": r"$\infty$",
}
_LATEX_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_NUMBER = re.compile(r"[-+]?(inf|(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?)")


def latex(text: str) -> str:
    """Text that pdflatex prints as it is."""
    return "".join(_LATEX.get(character) or _greek(character) for character in text).replace("--", "-{}-")


def _greek(character: str) -> str:
    """pdflatex has Greek letters in mathematics only."""
    match = None if character.isascii() else _GREEK.fullmatch(unicodedata.name(character, ""))
    if match is None:
        return character
    name = match[2].lower().replace("lamda", "lambda")
    if match[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    return f"$\\{name.title()}$" if name.title() in _LATEX_CAPITALS else name.title()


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
