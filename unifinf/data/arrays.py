"""Arrays turned into a formula and a frame, so that both ways to build a model share one path."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from unifinf._typing import Array, SeveralPerRow
from unifinf.data.formulas.quoting import needs_quoting
from unifinf.data.frames.tables import several_per_row


def as_formula(
    endog: pd.Series | Array, x: SeveralPerRow, controls: SeveralPerRow, options: Mapping[str, Any]
) -> tuple[str, pd.DataFrame, dict[str, object]]:
    """The formula, its data, and the values of the names that it uses for the options of s()."""
    if np.ndim(endog) == 0:
        raise TypeError("endog must be an array. For a formula, use series(formula, data).")
    indexed = [part for part in (endog, x, controls) if isinstance(part, pd.Series | pd.DataFrame)]
    frame = pd.DataFrame(index=indexed[0].index if indexed else pd.RangeIndex(len(endog)))
    options, columns = dict(options), dict[str, object]()
    add = partial(_add, frame, columns)
    outcome, variables = add(endog, "endog", "y"), add(x, "x", "x")
    linear = [] if controls is None else add(controls, "controls", "w")
    by = options.pop("by", None)
    arguments = variables + ([] if by is None else [f"by={add(by, 'by', 'group')[0]}"])
    arguments += [
        f"{name}={value!r}" if isinstance(value, str | int | None) else f"{name}=_{name}"
        for name, value in options.items()
    ]
    formula = " + ".join(outcome) + " ~ " + " + ".join([f"s({','.join(arguments)})", *linear])
    return formula, pd.DataFrame(columns, frame.index), {f"_{name}": value for name, value in options.items()}


def _add(
    frame: pd.DataFrame, found: dict[str, object], values: SeveralPerRow, option: str, default: str
) -> list[str]:
    """Add the columns, on the rows of the frame, to `found`, and return their names in a formula.

    Unnamed ones are called `default`, with a number if they are several or are controls: y, x1, x2, w1.
    """
    columns = list(several_per_row(frame, values, option).values())
    codes = []
    for number, column in enumerate(columns, start=1):
        numbered = f"{default}{number}" if len(columns) > 1 or default == "w" else default
        name = column.name if isinstance(column.name, str) else numbered
        if name in found:
            raise ValueError(f"Two of the arrays are called {name!r}. Rename one.")
        found[name] = column.array
        codes.append(f"Q({name!r})" if needs_quoting(name) else name)
    return codes
