"""A frame of numbers, whose index may hold a user's text, as CSV or Excel."""

from pathlib import Path
from typing import TextIO

import pandas as pd

from unifinf._checks import require
from unifinf._typing import FilePath
from unifinf.report import escape


def _for_spreadsheet(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as columns, and all text escaped so that it cannot run as a formula."""
    flat = frame.reset_index(allow_duplicates=True)  # a variable may be called "se" or "df"
    for j, dtype in enumerate(flat.dtypes):
        if dtype.kind == "O" or isinstance(dtype, pd.DatetimeTZDtype):  # Excel has no time zones
            flat.isetitem(j, [escape.spreadsheet(str(value)) for value in flat.iloc[:, j]])
    return flat.set_axis([escape.spreadsheet(str(name)) for name in flat.columns], axis=1)


def delivered(text: str, path: FilePath | TextIO | None) -> str | None:
    """Write the text to a path or an open file, or return it if `path` is None."""
    if path is None:
        return text
    if hasattr(path, "write"):
        path.write(text)
    else:
        Path(path).write_text(text, encoding="utf-8")
    return None


def to_csv(frame: pd.DataFrame, path: FilePath | TextIO | None) -> str | None:
    return delivered(_for_spreadsheet(frame).to_csv(index=False, lineterminator="\n"), path)


def to_excel(frame: pd.DataFrame, path: FilePath, sheet_name: str) -> None:
    require("openpyxl", "excel")
    _for_spreadsheet(frame).to_excel(path, sheet_name=sheet_name, index=False, engine="openpyxl")
