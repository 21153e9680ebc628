"""Line arguments up by row, and apply one mask for missing values to all of them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import normalise
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, listing, suggestion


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
    return isinstance(value, pd.DataFrame) or (_is_polars(value) and hasattr(value, "columns"))


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas or polars frame, or a dict of columns, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_frame(data):
        return pd.DataFrame({column: _from_polars(data[column]) for column in data.columns})
    if isinstance(data, Mapping):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        try:
            return pd.DataFrame([dict(data)] if one_row else dict(data))
        except ValueError as error:
            raise InputError(f"The columns of {name} do not make a table: {error}.") from None
    raise InputTypeError(
        f"{name} must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}."
    )


def as_table(values: Any, name: str) -> pd.DataFrame:
    """Any vector or table as a frame. Unnamed columns get integer labels."""
    if is_frame(values) or isinstance(values, Mapping):
        return as_frame(values, name)
    if _is_polars(values):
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


class Rows:
    """The rows of one data set, and every column that has been asked for on them."""

    def __init__(self, frame: pd.DataFrame, *, labelled: bool, subset: Any = None) -> None:
        self.frame = frame
        self.index = frame.index
        self.n_given = len(frame)
        self._labelled = labelled
        self._chosen: Array | None = None
        self._columns: dict[str, pd.Series] = {}
        if subset is not None:
            self._chosen = self._positions(subset)
            self.index = frame.index[self._chosen]

    @classmethod
    def of_data(cls, data: Any, subset: Any = None) -> Rows:
        return cls(as_frame(data), labelled=isinstance(data, pd.DataFrame), subset=subset)

    @classmethod
    def of_arrays(cls, arrays: Mapping[str, Any]) -> Rows:
        """Rows follow the first pandas argument's index."""
        for values in arrays.values():
            if isinstance(values, pd.Series | pd.DataFrame):
                return cls(pd.DataFrame(index=values.index), labelled=True)
        name, first = next(iter(arrays.items()))
        return cls(pd.DataFrame(index=pd.RangeIndex(len(as_table(first, name)))), labelled=False)

    def _positions(self, subset: Any) -> Array:
        table = as_table(subset, "subset")
        if pd.api.types.infer_dtype(table.iloc[:, 0], skipna=True) == "boolean":
            wanted = self._aligned(subset, "subset").iloc[:, 0].astype("boolean")
            return np.flatnonzero(wanted.fillna(False).to_numpy(dtype=bool))
        labels = pd.Index(list(subset))
        unknown = labels[~labels.isin(self.index)]
        if len(unknown) or labels.has_duplicates:
            raise InputError(
                "subset must be a boolean mask or distinct labels of the index; it has "
                + (f"the unknown labels {listing(unknown)}." if len(unknown) else "repeats.")
            )
        return self.index.get_indexer_for(labels)

    def _aligned(self, values: Any, name: str) -> pd.DataFrame:
        table = as_table(values, name)
        if self._labelled and isinstance(values, pd.Series | pd.DataFrame):
            if table.index.equals(self.frame.index):
                return table if self._chosen is None else table.iloc[self._chosen]
            if table.index.equals(self.index):
                return table
            if table.index.is_unique and table.index.nlevels == self.index.nlevels:
                positions = table.index.get_indexer(self.index)
                if (positions >= 0).all():
                    return table.iloc[positions]
            raise InputError(
                f"The index of {name} does not match the other data's: it lacks some labels or "
                f"repeats them in another order. Give both one index, or pass {name} as a numpy "
                "array to match rows by position."
            )
        if len(table) == self.n_given and self._chosen is not None:
            return table.iloc[self._chosen]
        if len(table) != len(self.index):
            raise InputError(f"{name} has {len(table)} rows, but the data have {self.n_given}.")
        return table

    def has(self, column: Hashable) -> bool:
        return column in self.frame.columns

    def hint(self, absent: Hashable) -> str:
        """Why a column may be absent: a misspelling, or a file that was read wrongly."""
        names = [str(name) for name in self.frame.columns]
        if len(names) <= 2 and any(re.search(r"[;\t|,]", name) for name in names):
            return f" The columns are {listing(names)}: read the file with the right sep=."
        unnamed = sum(name.startswith("Unnamed: ") for name in names)
        if len(names) == 1 or (names and 2 * unnamed >= len(names)):
            return (
                f" The columns are {listing(names, 3)}. If the file has a title row, read it "
                "with skiprows=."
            )
        needs_quoting = [name for name in names if re.match(rf"{re.escape(str(absent))}\W", name)]
        if needs_quoting:
            return f' In a formula, a name with dots or symbols is written Q("{needs_quoting[0]}").'
        return suggestion(absent, names)

    def column(self, column: Hashable, needed_by: str) -> str:
        """Ask for a column of the frame. The key that comes back is its name in messages."""
        if not self.has(column):
            raise InputError(
                f"{needed_by} needs the column {column!r}, which is not in the data."
                + self.hint(column)
            )
        values = self.frame[column]
        if values.ndim > 1:
            raise InputError(f"The data have several columns named {column!r}. Rename them.")
        key = f"Column {column!r}"
        self._columns[key] = values if self._chosen is None else values.iloc[self._chosen]
        return key

    def vector(self, values: Any, name: str) -> str:
        """Ask for a column by name, or add a vector from outside the frame."""
        if isinstance(values, str):
            if not len(self.frame.columns):
                raise InputTypeError(
                    f"{name}={values!r} names a column, but there is no data frame. Pass the "
                    "values themselves, or use from_formula."
                )
            return self.column(values, name)
        table = self._aligned(values, name)
        if table.shape[1] != 1:
            raise InputError(f"{name} must be one column, but it has {table.shape[1]}.")
        self._columns[name] = table.iloc[:, 0]
        return name

    def table(self, values: Any, name: str) -> dict[Hashable, str]:
        """Add a table from outside the frame: the key of each of its columns."""
        table = self._aligned(values, name)
        if table.columns.has_duplicates:
            repeated = table.columns[table.columns.duplicated()]
            raise InputError(f"{name} has several columns named {listing(repeated)}. Rename them.")
        keys = {label: f"Column {label!r} of {name}" for label in table.columns}
        self._columns.update({keys[label]: column for label, column in table.items()})
        return keys

    def complete(self, *, drop: bool) -> tuple[Array, dict[str, pd.Series]]:
        """The mask of rows with nothing missing, and every column normalised on those rows."""
        keep = np.ones(len(self.index), dtype=bool)
        for key, column in self._columns.items():
            absent = _is_missing(column)
            if absent.any() and not drop:
                raise InputError(
                    f"{key} has {absent.sum()} missing value(s). Pass missing='drop' to leave "
                    "those rows out."
                )
            keep &= ~absent
        whole = keep.all()
        return keep, {
            key: normalise(column if whole else column[keep], key)
            for key, column in self._columns.items()
        }

    def why_empty(self) -> str:
        if not len(self.index):
            return "The data, or the subset, have no rows."
        return f"No row is complete. {self.most_missing()}"

    def most_missing(self) -> str:
        key = max(self._columns, key=lambda key: _is_missing(self._columns[key]).sum())
        count = _is_missing(self._columns[key]).sum()
        return f"{key} is missing in {count} of {len(self.index)} rows." if count else ""


def _is_missing(column: pd.Series) -> Array:
    # Arrow and nullable floats can hold a NaN that isna does not count.
    if pd.api.types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(dtype=np.float64, na_value=np.nan))
    return column.isna().to_numpy()
