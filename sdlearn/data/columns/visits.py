"""The visit at which each row was measured."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import check_levels, shown_order
from sdlearn.data.columns.text import strays
from sdlearn.data.columns.times import tied
from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing

_DAY = pd.Timedelta(days=1)


def _levels(column: pd.Series) -> list[Any]:
    """Empty for numbers, which a user may also hold as categories."""
    levels = cols.codes_and_levels(column)[1] if cols.is_categorical(column) else []
    return levels if strays(levels) else []


def read_visits(column: pd.Series, name: str) -> Array:
    """Numbers as they are, dates and durations in days, and labels by their place."""
    if column.dtype.kind == "m":
        return tied((column / _DAY).to_numpy(dtype=np.float64))
    if column.dtype.kind == "M" or column.dtype == object:
        dates = pd.to_datetime(column, utc=True)
        return ((dates - dates.min()) / _DAY).to_numpy(dtype=np.float64)
    if levels := _levels(column):
        check_levels((level for level in levels if isinstance(level, str)), name)
        return np.argsort(shown_order(levels))[column.array.codes].astype(np.float64)
    return tied(cols.as_numbers(column, name))


def described_visits(column: pd.Series, name: str) -> tuple[Array, tuple[Any, ...], bool]:
    """Each row's time; any labels that those stand for; and whether their order was given."""
    times, levels = read_visits(column, name), _levels(column)
    shown = [levels[k] for k in shown_order(levels)]
    if levels and column.dtype.ordered and shown != levels:
        raise InputError(
            f"The categories of time are in alphabetical order, {listing(levels, 4)}, which is not "
            "the order of their numbers. List the categories in the order of the visits, or give "
            "time as numbers."
        )
    return times, tuple(shown), not levels or column.dtype.ordered
