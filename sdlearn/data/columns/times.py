"""Times that differ only by rounding are made equal, as under R's ``timefix``."""

from __future__ import annotations

import numpy as np

from sdlearn.options import Array

DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1.5e-8, 3e-7
_MOST_DECIMALS = 4


def is_single_precision(values: Array) -> bool:
    """Whether these fractions were once held in single precision, whatever their type is now."""
    with np.errstate(over="ignore"):
        return bool((values % 2**-10).any() and (values.astype(np.float32) == values).all())


def tied(times: Array, single_size: float = 0.0) -> Array:
    """`single_size` is that of any single-precision numbers from which the times were computed."""
    values, position = np.unique(times, return_inverse=True)
    if not (values % 1).any():
        return times
    single = bool(single_size) or is_single_precision(values)
    size = np.maximum(abs(values), max(float(np.median(abs(values))), single_size))
    tolerance = size * (SINGLE_TOLERANCE if single else DOUBLE_TOLERANCE)
    starts = np.append(True, np.diff(values) > tolerance[1:])
    kept, tolerance = values[starts], tolerance[starts]
    if single:
        short = kept.round(_MOST_DECIMALS)
        kept = np.where(abs(short - kept) <= tolerance, short, kept)
    return kept[starts.cumsum() - 1][position]


def at_horizon(times: Array, horizon: float) -> Array:
    """With those that are the horizon up to rounding made exactly so."""
    return np.where(abs(times - horizon) <= SINGLE_TOLERANCE * horizon, horizon, times)
