"""The names of frequencies, many of which pandas 2.2 changed, as the installed pandas spells them."""

import re

import pandas as pd

_IS_OLD_PANDAS = pd.__version__.startswith(("2.0.", "2.1."))
_ALIAS = re.compile(r"(-?\d*)([A-Za-z]+)(-.*)?")
# Old name -> new name.
_TICKS = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_PERIODS = _TICKS | {"A": "Y"}
_OFFSETS = _TICKS | {"BH": "bh", "CBH": "cbh", "A": "YE", "BA": "BYE", "AS": "YS", "BAS": "BYS"}
_OFFSETS |= {name: f"{name}E" for name in ("M", "BM", "SM", "CBM", "Q", "BQ")}


def period_alias(alias: str) -> str:
    return _respelled(alias, _PERIODS)


def offset_alias(alias: str) -> str:
    return _respelled(alias, _OFFSETS)


def _respelled(alias: str, renamed: dict[str, str]) -> str:
    if not (match := _ALIAS.fullmatch(alias)):
        return alias
    names = {new: old for old, new in renamed.items()} if _IS_OLD_PANDAS else renamed
    return match[1] + names.get(match[2], match[2]) + (match[3] or "")
