"""A frame of numbers, whose index may hold a user's text, as CSV or Excel."""

import io
import os
from collections.abc import Callable
from typing import TextIO

import pandas as pd

from unifinf._checks import require
from unifinf._typing import FilePath
from unifinf._writing import replacing
from unifinf.report import escape


def _for_spreadsheet(frame: pd.DataFrame, as_text: Callable[[str], str]) -> pd.DataFrame:
    """The frame with its index as columns, and all text escaped so that it cannot run as a formula."""
    flat = frame.reset_index(allow_duplicates=True)  # a variable may be called "se" or "df"
    for j, dtype in enumerate(flat.dtypes):
        if dtype.kind == "O" or isinstance(dtype, pd.DatetimeTZDtype):  # Excel has no time zones
            flat.isetitem(j, [as_text(str(value)) for value in flat.iloc[:, j]])
    return flat.set_axis([as_text(str(name)) for name in flat.columns], axis=1)


def delivered(text: str, path: FilePath | TextIO | None) -> str | None:
    """Write the text to a path or an open file, or return it if `path` is None."""
    if path is None:
        return text
    if hasattr(path, "write"):
        path.write(text)
        return None
    with replacing(path) as stream:
        stream.write(text.encode("utf-8"))
    return None


def to_csv(frame: pd.DataFrame, path: FilePath | TextIO | None) -> str | None:
    text = _for_spreadsheet(frame, escape.spreadsheet).to_csv(index=False, lineterminator="\r\n")
    return delivered(escape.with_plain_line_ends(text), path)


def to_excel(frame: pd.DataFrame, path: FilePath, sheet_name: str) -> None:
    """`path` may also be an open file, or an ExcelWriter that collects several sheets."""
    require("openpyxl", "excel")
    escape.require_sheet_name(sheet_name)
    flat = _for_spreadsheet(frame, escape.excel)
    if isinstance(path, pd.ExcelWriter):
        return _add_sheet(flat, path, sheet_name)
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        _add_sheet(flat, writer, sheet_name)
    if not isinstance(path, str | os.PathLike):
        path.write(content.getvalue())
        return None
    with replacing(path) as stream:
        stream.write(content.getvalue())
    return None


def _add_sheet(flat: pd.DataFrame, writer: pd.ExcelWriter, name: str) -> None:
    flat.to_excel(writer, sheet_name=name, index=False)
    if writer.engine == "openpyxl":  # which takes text such as #N/A for an error value
        for row in writer.sheets[name].iter_rows():
            for cell in filter(lambda cell: cell.data_type == "e", row):
                cell.data_type = "s"
