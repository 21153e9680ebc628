"""Whatever holds a table, polars and arrays too, as a pandas frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import listing


def _is_polars(value: object) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    if column.dtype.is_numeric() and not column.null_count():
        return pd.Series(column.to_numpy(), name=column.name)
    if type(column.dtype).__name__ == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels), name=column.name)
    return pd.Series(column.to_list(), dtype=object, name=column.name)


def is_frame(value: object) -> bool:
    return isinstance(value, pd.DataFrame) or (_is_polars(value) and hasattr(value, "get_columns"))


def _refuse_if_unread(value: object, name: str) -> None:
    """Lazy frames, readers of chunks and other libraries' tables are one call from a frame."""
    kind = type(value)
    for method in ("collect", "compute", "to_pandas", "read"):
        if hasattr(kind, method) and not (method == "to_pandas" and hasattr(kind, "__array__")):
            raise InputTypeError(
                f"{name} is a {kind.__name__}, not a pandas or polars DataFrame. Call its "
                f".{method}() first."
            )


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas or polars frame, or a dict of columns, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_frame(data):
        return pd.DataFrame({column: _from_polars(data[column]) for column in data.columns})
    if isinstance(data, Mapping):
        if any(is_frame(value) and value.shape[1] > 1 for value in data.values()):
            raise InputTypeError(
                f"{name} is a dict of tables, such as the sheets of a workbook. Choose one of "
                f"{listing(data)}."
            )
        one_row = all(np.ndim(value) == 0 for value in data.values())
        try:
            return pd.DataFrame([dict(data)] if one_row else dict(data))
        except ValueError as error:
            raise InputError(f"The columns of {name} do not make a table: {error}.") from None
    _refuse_if_unread(data, name)
    advice = " Call its .to_pandas() first." if hasattr(data, "to_pandas") else ""
    raise InputTypeError(
        f"{name} must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}.{advice}"
    )


def as_table(values: Any, name: str) -> pd.DataFrame:
    """Any vector or table as a frame. Unnamed columns get integer labels."""
    if is_frame(values) or isinstance(values, Mapping):
        return as_frame(values, name)
    if not hasattr(type(values), "__array__"):
        _refuse_if_unread(values, name)
    if _is_polars(values) and hasattr(values, "dtype"):
        values = _from_polars(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values).to_frame()
    if isinstance(values, np.ma.MaskedArray):
        values = np.array(values.tolist(), dtype=object)  # masked entries become None
    array = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
    if array.ndim not in (1, 2):
        raise InputTypeError(
            f"{name} must be a vector or a table with one row per patient, not "
            + (f"an array of shape {array.shape}." if array.ndim else f"{values!r:.60}.")
        )
    return pd.DataFrame(np.asarray(array), copy=False)
