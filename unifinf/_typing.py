"""Type aliases shared by the package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# A column name, a Series (aligned by index) or an array (by position).
PerRow = Any

# Anything that numpy.random.default_rng accepts.
Seed = Any

# The order of a derivative, one entry per variable of a smooth term.
Orders = tuple[int, ...]
