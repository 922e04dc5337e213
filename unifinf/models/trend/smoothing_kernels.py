"""Kernels on [-1, 1]. Their constants cancel in a local fit, so each is scaled to 1 at its centre."""

from collections.abc import Callable

import numpy as np

from unifinf._typing import Array

_SHAPES: dict[str, Callable[[Array], Array]] = {
    "epanechnikov": lambda u: 1 - u * u,
    "biweight": lambda u: (1 - u * u) ** 2,
    "triweight": lambda u: (1 - u * u) ** 3,
    "tricube": lambda u: (1 - u**3) ** 3,
    "triangular": lambda u: 1 - u,
    "uniform": np.ones_like,
}
KERNELS = tuple(_SHAPES)
# A bandwidth times the sample's length is often a whole number but for rounding, which must not decide
# whether the observation on the window's edge is in.
EDGE = 1e-12


def kernel_weights(kernel: str, u: Array) -> Array:
    """The kernel at distances `u`, measured in bandwidths."""
    distance = np.abs(u)
    on_edge = np.abs(distance - 1) <= EDGE
    distance = np.where(on_edge, 1.0, distance)
    return np.where(distance <= 1, _SHAPES[kernel](distance), 0.0)
