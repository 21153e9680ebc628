"""The visit at which each row was measured."""

from __future__ import annotations

import pandas as pd

from sdlearn.data.columns import as_numbers
from sdlearn.options import Array


def read_visits(column: pd.Series, name: str) -> Array:
    return as_numbers(column, name)
