"""Unicode text as LaTeX that pdflatex prints without any package."""

import re
import unicodedata


def _in_t1(command: str) -> str:
    """The default font encoding lacks some letters. T1 has them, and can be selected for one letter."""
    return r"{\fontencoding{T1}\selectfont" + command + "}"


def _by_name(pairs: str) -> dict[str, str]:
    """LaTeX code by character, from "Unicode name=code" pairs. Names are used as many signs look alike."""
    entries = (entry.split("=") for entry in pairs.split(","))
    return {unicodedata.lookup(" ".join(name.split())): code.strip() for name, code in entries}


_ASCII = {character: "\\" + character for character in "_%&#${}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": "{`}",  # or it would join a ! or ? before it
    # After the \\ that ends a row, LaTeX would read these as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_MATH = _by_name(
    r"""minus sign=-, less-than or equal to=\leq, greater-than or equal to=\geq, not equal to=\neq,
    less-than or slanted equal to=\leq, greater-than or slanted equal to=\geq, almost equal to=\approx,
    asymptotically equal to=\simeq, approximately equal to=\cong, identical to=\equiv, tilde operator=\sim,
    much less-than=\ll, much greater-than=\gg, proportional to=\propto, minus-or-plus sign=\mp,
    infinity=\infty, square root=\surd, prime=', double prime='', triple prime=''', increment=\Delta,
    partial differential=\partial, nabla=\nabla, n-ary summation=\sum, n-ary product=\prod, integral=\int,
    element of=\in, not an element of=\notin, subset of=\subset, subset of or equal to=\subseteq,
    intersection=\cap, union=\cup, empty set=\emptyset, for all=\forall, there exists=\exists,
    logical and=\wedge, logical or=\vee, up tack=\perp, divides=\mid, parallel to=\parallel,
    dot operator=\cdot, bullet operator=\bullet, ring operator=\circ, asterisk operator=\ast,
    division slash=/, circled times=\otimes, circled plus=\oplus, left right arrow=\leftrightarrow,
    rightwards double arrow=\Rightarrow, leftwards double arrow=\Leftarrow, check mark=\surd,
    left right double arrow=\Leftrightarrow, heavy check mark=\surd, ballot x=\times, black star=\star,
    script small l=\ell, greek lunate epsilon symbol=\epsilon, greek small letter final sigma=\varsigma,
    greek theta symbol=\vartheta, greek phi symbol=\phi, greek rho symbol=\varrho, greek pi symbol=\varpi"""
)
_T1 = _by_name(
    r"""latin small letter eth=\dh, latin capital letter eth=\DH, latin small letter thorn=\th,
    latin capital letter thorn=\TH, latin small letter d with stroke=\dj, latin small letter eng=\ng,
    latin capital letter d with stroke=\DJ, latin capital letter eng=\NG, quotation mark=\textquotedbl,
    left-pointing double angle quotation mark=\guillemotleft, single low-9 quotation mark=\quotesinglbase,
    right-pointing double angle quotation mark=\guillemotright, double low-9 quotation mark=\quotedblbase,
    single left-pointing angle quotation mark=\guilsinglleft,
    single right-pointing angle quotation mark=\guilsinglright"""
)
_TEXT = _by_name(
    r"""thin space=\thinspace{}, narrow no-break space=\thinspace{}, hair space=\thinspace{},
    no-break space=~, zero width space=, word joiner=, zero width no-break space=, left-to-right mark=,
    right-to-left mark=, modifier letter apostrophe=', modifier letter turned comma={`},
    indian rupee sign=INR, ruble sign=RUB, turkish lira sign=TRY, hryvnia sign=UAH, new sheqel sign=ILS,
    tenge sign=KZT, bitcoin sign=BTC"""
)
_CHARACTERS = (
    _ASCII
    | _TEXT
    | {character: f"${code}$" for character, code in _MATH.items()}
    | {character: _in_t1(code) for character, code in _T1.items()}
)

# Accents above a letter use math mode, where they can be stacked and can stand on Greek letters.
_ABOVE = _by_name(
    r"""combining grave accent=\grave, combining acute accent=\acute, combining circumflex accent=\hat,
    combining tilde=\tilde, combining macron=\bar, combining overline=\bar, combining breve=\breve,
    combining dot above=\dot, combining diaeresis=\ddot, combining caron=\check,
    combining ring above=\mathring, combining hook above=\mathaccent39"""
)
# The code for each accent, with @ in place of the letter.
_ACCENTS = {mark: f"${code}" + r"{\mbox{@}}$" for mark, code in _ABOVE.items()} | {
    "\u031b": r"@\kern-.15em{}'\kern-.1em{}",  # horn
    "\u0323": r"\d{@}",
    "\u0326": r"\textcommabelow{@}",
    "\u0327": r"\c{@}",
    "\u0328": _in_t1(r"\k{@}"),
    "\u0331": r"\b{@}",
}

_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_GREEK_NAMES = "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi omicron pi rho sigma"
_GREEK_NAMES += " tau upsilon phi chi psi omega"
# TeX has no commands for the capitals that look like Latin ones, which are given here.
_CAPITALS = dict(zip(_GREEK_NAMES.split(), "AB..EZH.IK.MN.O.P.T..X.."))
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
_LETTER_WITH_ACCENTS = re.compile(r".[\u0300-\u036f]*", re.DOTALL)


def latex(text: str) -> str:
    """Text that pdflatex prints as it is. Other scripts than Latin and Greek are left to other engines."""
    letters = _LETTER_WITH_ACCENTS.findall(unicodedata.normalize("NFC", text))
    return re.sub("-(?=-)", "-{}", "".join(map(_letter, letters)))


def _letter(letter: str) -> str:
    """The LaTeX for one character with its combining accents."""
    if letter in _CHARACTERS:
        return _CHARACTERS[letter]
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if not marks:
        return _character(base)
    if len(letter) == 1 and letter < "\u0180" and marks != ["\u0328"]:
        return letter  # LaTeX reads these itself
    code = _letter(base)
    if not (code.isascii() or base < "\u0180") or not _ACCENTS.keys() >= set(marks):
        return unicodedata.normalize("NFC", code + "".join(marks))
    if base == "i" and _ABOVE.keys() & marks:
        code = r"\i"
    for mark in marks:
        code = _ACCENTS[mark].replace("@", code)
    return code


def _character(character: str) -> str:
    """The LaTeX for one character without accents that has no entry in _CHARACTERS."""
    if unicodedata.category(character) in ("Cc", "Zs", "Zl", "Zp"):
        return " "
    if character < "\u0100":
        return character
    kind, plain = unicodedata.decomposition(character).split(" ")[0], unicodedata.normalize("NFKC", character)
    if kind in _SCRIPTS:
        return f"{_SCRIPTS[kind]}{{{latex(plain)}}}"
    if kind in ("<font>", "<compat>", "<fraction>"):
        return latex(plain)
    return _greek(character)


def _greek(character: str) -> str:
    """A Greek letter in math mode, the only place where pdflatex has them; any other character as it is."""
    match = _GREEK.fullmatch(unicodedata.name(character, ""))
    if match is None or match[2].lower() not in _CAPITALS:
        return character
    name, latin = match[2].lower().replace("lamda", "lambda"), _CAPITALS[match[2].lower()]
    if match[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    return f"$\\{name.title()}$" if latin == "." else latin
