"""Sampling weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.rows import Rows
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_DECIMALS = 12  # so that the weights' own scale leaves no trace in the last digits


def leave_out_zero_weights(rows: Rows, given: Any) -> None:
    """Before any column is asked for. Weights that are no weights are refused."""
    if given is None:
        return
    own = rows.sibling()
    key = own.vector(given, "sample_weight")
    weights = cols.as_floats(cols.normalise(own.given(key), key), "sample_weight")
    faults = {"missing": np.isnan(weights), "infinite": np.isinf(weights), "negative": weights < 0}
    for fault, wrong in faults.items():
        if wrong.any():
            raise InputError(
                f"sample_weight is {fault} in {wrong.sum()} row(s). A weight is how many people a "
                "row stands for. Correct it, or set it to 0 to leave the row out. With dropout, a "
                "missed visit needs its patient's weight."
            )
    if len(weights) and not weights.any():
        raise InputError("sample_weight is 0 in every row.")
    rows.keep_only(weights > 0)


def read_weights(column: pd.Series, name: str) -> Array:
    """With mean 1."""
    weights = cols.as_numbers(column, name)
    weights = weights / weights.max()
    return np.maximum((weights / weights.mean()).round(_DECIMALS), 10.0**-_DECIMALS)


def effective_size(weights: Array) -> float:
    """Kish's: how many equally weighted rows would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))
