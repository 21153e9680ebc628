"""The visit at which each row was measured."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import check_levels
from sdlearn.data.columns.text import strays
from sdlearn.options import Array

_DAY = pd.Timedelta(days=1)


def _levels(column: pd.Series) -> list[Any]:
    """Empty for numbers, which a user may also hold as categories."""
    levels = cols.codes_and_levels(column)[1] if cols.is_categorical(column) else []
    return levels if strays(levels) else []


def read_visits(column: pd.Series, name: str) -> Array:
    """Numbers as they are, dates and durations in days, and labels by their place."""
    if column.dtype.kind == "m":
        return (column / _DAY).to_numpy(dtype=np.float64)
    if column.dtype.kind == "M" or column.dtype == object:
        dates = pd.to_datetime(column, utc=True)
        return ((dates - dates.min()) / _DAY).to_numpy(dtype=np.float64)
    if levels := _levels(column):
        check_levels((level for level in levels if isinstance(level, str)), name)
        return cols.codes_and_levels(column)[0].astype(np.float64)
    return cols.as_numbers(column, name)


def describe_visits(column: pd.Series) -> dict[str, Any]:
    """The fields of a `Sample` that say what `read_visits` made of labels."""
    levels = _levels(column)
    return {"visit_labels": tuple(levels), "visits_ordered": not levels or column.dtype.ordered}
