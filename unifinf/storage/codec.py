"""A state as JSON and numeric arrays, and back. Nothing here can run code that a file chooses."""

import datetime
import decimal
import numbers
import uuid
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from unifinf._typing import Array
from unifinf.data.formulas.coding import Coding, TermCoding
from unifinf.data.formulas.memory import Memory, Tabulated
from unifinf.data.formulas.namespace import Namespace
from unifinf.data.formulas.recipe import Recipe
from unifinf.data.formulas.smooth import Smooth, SmoothSpec
from unifinf.data.frames.columns import Labels, Scale
from unifinf.data.frames.dates import zone_name
from unifinf.data.sample import Sample
from unifinf.data.time.aliases import offset_alias, period_alias
from unifinf.data.time.timeline import Step, Timeline

Json: TypeAlias = "bool | int | float | str | list[Json] | None"

# The records of the format, and their fields. These names are stored in files: where a class or a
# field is renamed, keep the stored name here and list the field in _RENAMED.
RECORDS: dict[str, tuple[type, str]] = {
    "coding": (Coding, "products levels omitted occupied typical widths"),
    "labels": (Labels, "name codes levels"),
    "memory": (Memory, "constants tables fitted_on"),
    "namespace": (Namespace, "values references"),
    "product": (TermCoding, "codes contrasts names kept"),
    "recipe": (
        Recipe,
        "coding namespace columns entity time step training trained_on memory effects twins partners "
        "probe checks",
    ),
    "sample": (
        Sample,
        "formula index positions outcome y smooths controls recipe dropped missing weights weights_name "
        "entity timeline absorbed groups extra counts_name partners",
    ),
    "scale": (Scale, "kind detail"),
    "smooth": (Smooth, "spec x scales by"),
    "smooth_spec": (
        SmoothSpec,
        "variables by basis degree smoothness nbins knots transform times chooses_degree",
    ),
    "step": (Step, "unit size alias"),
    "tabulated": (Tabulated, "inputs keys values nrows digest"),
    "timeline": (Timeline, "name times periods step"),
}
# Stored name -> field, where the two differ.
_RENAMED = {"probe": "check_rows", "checks": "check_values"}
_TAGS = {kind: tag for tag, (kind, _) in RECORDS.items()}


class Encoder:
    """Turns a value into JSON data: a scalar as it is, all else as [tag, ...]. Arrays go to `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def __call__(self, value: object) -> Json:
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, list | tuple | range):
            return ["list" if isinstance(value, list) else "tuple", *map(self, value)]
        if isinstance(value, set | frozenset):
            return ["set", *map(self, sorted(value, key=repr))]
        if isinstance(value, dict):
            return ["dict", *(self(item) for pair in value.items() for item in pair)]
        if isinstance(value, pd.Index):
            return ["index", self(self._index(value)), self(list(value.names))]
        if isinstance(value, pd.Series):
            return ["series", self(pd.Index(value, tupleize_cols=False)), self(value.index)]
        if isinstance(value, pd.DataFrame):
            columns = {name: pd.Index(values) for name, values in value.items()}
            return ["frame", self(columns), self(value.index)]
        if (tag := _TAGS.get(type(value))) is not None:
            record = value.storable() if isinstance(value, Namespace | Recipe) else value
            fields = {name: getattr(record, _RENAMED.get(name, name)) for name in RECORDS[tag][1].split()}
            return ["record", tag, self(fields)]
        return self._label(value)

    def _array(self, value: Array) -> Json:
        if value.dtype.kind not in "biufmM":
            return ["objects", self(value.tolist())]
        self.arrays.append(value.view(value.dtype.str))  # without the metadata that pickled dates pick up
        return ["array", len(self.arrays) - 1]

    def _index(self, index: pd.Index) -> tuple[object, ...]:
        """The kind of an index, a key of _INDEXES, and the arguments that rebuild it."""
        if isinstance(index, pd.RangeIndex):
            return "range", index.start, index.stop, index.step
        if isinstance(index, pd.MultiIndex):
            return "multi", list(index.levels), list(index.codes)
        if isinstance(index, pd.CategoricalIndex):
            return "categories", index.codes, index.categories, index.ordered
        if isinstance(index, pd.PeriodIndex):
            # Aliases such as "A" and "Y" differ between pandas versions; period_alias reads both.
            return "periods", index.asi8, index.freqstr
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return "zoned", index.tz_convert("UTC").tz_localize(None).to_numpy(), zone_name(index.tz)
        plain = isinstance(index.dtype, np.dtype) and index.dtype != object
        return "values", index.to_numpy() if plain else index.tolist()

    def _label(self, value: object) -> Json:
        """The scalars that JSON lacks, such as dates and intervals, which may label rows and groups."""
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, pd.Interval):
            return ["interval", self(value.left), self(value.right), value.closed]
        if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period | np.generic):
            return ["single", self(pd.Index([value]))]
        if isinstance(value, datetime.date | datetime.time | decimal.Decimal):
            return [type(value).__name__.lower(), str(value)]
        if isinstance(value, uuid.UUID):
            return ["uuid", value.hex]
        if isinstance(value, bytes):
            return ["bytes", value.hex()]
        if isinstance(value, numbers.Real):
            return float(value)
        raise TypeError(
            f"A fit that holds {value!r}, of type {type(value).__name__}, cannot be saved. Use numbers, text "
            "or dates for labels and options, and fit again."
        )


def decode(data: Any, arrays: list[Array]) -> Any:
    """The inverse of an Encoder: the value, of any stored type, that the JSON data stand for."""
    if not isinstance(data, list):
        return data
    tag, parts = data[0], [decode(part, arrays) for part in data[1:]]
    return arrays[parts[0]] if tag == "array" else _DECODERS[tag](*parts)


def record(tag: str, fields: dict[str, Any]) -> object:
    """Fields that a later format added take their defaults, and frequencies this pandas' names."""
    if tag == "step" and fields["alias"] is not None:
        fields["alias"] = (period_alias if fields["unit"] == "period" else offset_alias)(fields["alias"])
    if tag == "scale" and fields["kind"] == "period":
        fields["detail"] = period_alias(fields["detail"])
    return RECORDS[tag][0](**{_RENAMED.get(name, name): value for name, value in fields.items()})


_INDEXES: dict[str, Callable[..., pd.Index]] = {
    "range": pd.RangeIndex,
    "multi": pd.MultiIndex,
    "categories": lambda *parts: pd.CategoricalIndex(pd.Categorical.from_codes(*parts)),
    "periods": lambda ordinals, alias: pd.PeriodIndex(
        pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(period_alias(alias)))
    ),
    "zoned": lambda times, zone: pd.DatetimeIndex(times).tz_localize("UTC").tz_convert(zone),
    "values": lambda values: pd.Index(values, tupleize_cols=False),
}
_DECODERS: dict[str, Callable[..., object]] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "dict": lambda *items: dict(zip(items[::2], items[1::2])),
    "objects": lambda items: np.array(items, dtype=object),
    "index": lambda parts, names: _INDEXES[parts[0]](*parts[1:]).set_names(names),
    "series": lambda values, index: pd.Series(values, index),
    "frame": lambda columns, index: pd.DataFrame({k: v.array for k, v in columns.items()}, index=index),
    "record": record,
    "interval": pd.Interval,
    "single": lambda index: index[0],
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
}
