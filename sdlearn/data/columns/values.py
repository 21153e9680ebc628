"""One column at a time: any dtype in; numbers, booleans, times or categories out."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from itertools import compress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from sdlearn.data.columns.labels import SAS_ZERO, label_array, plain, shown_order, sort_labels
from sdlearn.data.columns.text import (
    check_labels_are_not_values,
    dates_error,
    is_partly_labelled,
    strays,
)
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, listing

Columns = Mapping[Any, pd.Series]
_CELLS_NOTED = 2_000


def is_missing(column: pd.Series) -> Array:
    # Arrow and nullable floats can hold a NaN that isna does not count.
    if pd.api.types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if is_categorical(column):
        return np.append(is_missing(pd.Series(column.array.categories)), True)[column.array.codes]
    if column.dtype == object and _all_text(column.to_numpy()):
        return np.zeros(len(column), dtype=bool)
    absent = column.isna().to_numpy()
    if column.dtype == object and StataMissingValue in set(map(type, column.to_numpy())):
        return absent | [isinstance(value, StataMissingValue) for value in column]
    return absent


def _all_text(values: Array) -> bool:
    """The usual case, and much quicker to tell than the type of each value."""
    return bool(pd.api.types.infer_dtype(values, skipna=False) == "string")


def any_missing(columns: Iterable[pd.Series], n_rows: int) -> Array:
    return np.logical_or.reduce([np.zeros(n_rows, dtype=bool), *map(is_missing, columns)])


def pick(columns: Columns, keys: Mapping[Any, str]) -> dict[Any, pd.Series]:
    """The columns that have these keys, by their names."""
    return {name: columns[key] for name, key in keys.items()}


def take(columns: Columns, rows: Any) -> dict[Hashable, pd.Series]:
    taken = {name: column.iloc[rows] for name, column in columns.items()}
    for column in taken.values():
        column.index = pd.RangeIndex(len(column))
    return taken


def normalise(column: pd.Series, name: str) -> pd.Series:
    """Copy a column to floats, int64, booleans, times or categories.

    Text becomes categories too, and is marked so that `is_text` can tell it from categories that
    the user declared. Dates, and times in several zones, stay as objects.
    """
    if is_categorical(column):
        return _from_categories(column)
    absent = is_missing(column)
    if not absent.any():
        return _from_complete(column, name)
    present = _from_complete(column[~absent], name)
    filled = present.astype("boolean") if present.dtype == bool else present
    filled = filled.set_axis(np.flatnonzero(~absent)).reindex(pd.RangeIndex(len(column)))
    filled.attrs = present.attrs
    return filled


def _from_complete(column: pd.Series, name: str) -> pd.Series:
    dtype = column.dtype
    if pd.api.types.is_complex_dtype(dtype):
        raise InputTypeError(f"{name} holds complex numbers. Use real ones.")
    if pd.api.types.is_bool_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=bool, copy=True))
    if pd.api.types.is_integer_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=np.int64, copy=True))
    if pd.api.types.is_numeric_dtype(dtype):
        # Single precision is kept, so that a dose of 0.1 from Stata still equals 0.1.
        single = getattr(dtype, "numpy_dtype", dtype) == np.float32
        return _floats(column.to_numpy(dtype=np.float32 if single else np.float64, copy=True))
    if dtype.kind in "mM" and isinstance(dtype, np.dtype | pd.DatetimeTZDtype):
        return pd.Series(column.array.copy())
    return _from_objects(column.astype(object).to_numpy(), name)


def _floats(values: Array) -> pd.Series:
    if values.dtype == np.float64:
        values[values == SAS_ZERO] = 0.0
    return pd.Series(values)


def categorical(
    codes: Array, levels: list[Any], ordered: bool = False, text: bool = False
) -> pd.Series:
    categories = pd.Index(label_array(levels), dtype=object)
    series = pd.Series(pd.Categorical.from_codes(codes, categories, ordered))
    series.attrs["text"] = text
    return series


def _from_categories(column: pd.Series) -> pd.Series:
    labels = [plain(level) for level in column.array.categories]
    levels = [one for one in dict.fromkeys(labels) if not isinstance(one, StataMissingValue)]
    codes = _recoded(column.array.codes, labels, levels)
    return categorical(codes, levels, bool(column.dtype.ordered), is_partly_labelled(levels))


def _recoded(codes: Array, labels: list[Any], levels: list[Any]) -> Array:
    position = {level: code for code, level in enumerate(levels)}
    return np.array([*(position.get(level, -1) for level in labels), -1])[codes]


def _from_objects(values: Array, name: str) -> pd.Series:
    if _all_text(values):
        return _from_labels(values, name)
    kinds = set(map(type, values))

    def all_are(*bases: type) -> bool:
        return all(issubclass(kind, bases) for kind in kinds)

    if not kinds:
        return pd.Series(np.empty(0))
    if all_are(bool, np.bool_):
        return pd.Series(values.astype(bool))
    # Before the integers, among which numpy counts its durations.
    if all_are(datetime.timedelta, np.timedelta64):
        return pd.Series(pd.to_timedelta(values))
    if all_are(Integral) and max(map(abs, values)) < 2**63:
        return pd.Series(values.astype(np.int64))
    if all_are(Real, Decimal, np.bool_):
        return _floats(values.astype(np.float64))
    if all_are(datetime.date, np.datetime64):
        return pd.Series(values.copy(), dtype=object).infer_objects()
    return _from_labels(values, name)


def _from_labels(values: Array, name: str) -> pd.Series:
    try:
        return categorical(*_sorted_codes(values), text=True)
    except TypeError:
        raise InputTypeError(f"{name} holds lists or other containers, not values.") from None


def as_labels(column: pd.Series, name: str) -> pd.Series:
    """Like `normalise` on a complete column, but no label is rounded to a float or an int64."""
    if is_categorical(column) or column.dtype.kind in "bifcmM":
        return normalise(column, name)
    return _from_labels(column.astype(object).to_numpy(), name)


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_text(column: pd.Series) -> bool:
    return is_categorical(column) and bool(column.attrs.get("text"))


def codes_and_levels(column: pd.Series) -> tuple[Array, list[Any]]:
    """The levels in category order, else sorted, and each row's position among them, or -1."""
    if is_categorical(column):
        return column.array.codes.astype(np.intp), list(column.array.categories)
    return _sorted_codes(column)


def _sorted_codes(values: Array | pd.Series) -> tuple[Array, list[Any]]:
    codes, distinct = pd.factorize(values)
    labels = [plain(level) for level in distinct]
    levels = sort_labels(dict.fromkeys(labels))
    return _recoded(codes, labels, levels), levels


def codes_and_used_levels(column: pd.Series) -> tuple[Array, list[Any]]:
    codes, levels = codes_and_levels(column)
    used = np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0
    if used.all():
        return codes, levels
    return np.append(np.cumsum(used) - 1, -1)[codes], list(compress(levels, used))


def codes_and_shown_levels(column: pd.Series) -> tuple[Array, list[Any]]:
    """As `codes_and_used_levels`, in the order of a table or a figure."""
    codes, levels = codes_and_used_levels(column)
    order = shown_order(levels)
    return np.append(np.argsort(order), -1).astype(np.intp)[codes], [levels[k] for k in order]


def note_dropped_cells(column: pd.Series, dropped: pd.Series) -> None:
    """The cell that made a column text may be in an incomplete row, as a footnote is."""
    cells = dropped[~is_missing(dropped)].iloc[:_CELLS_NOTED]
    column.attrs["dropped"] = strays(list(dict.fromkeys(map(str, map(plain, cells)))))[:3]


def check_not_text(column: pd.Series, name: str) -> None:
    """Refuse dates, and numbers held as text, which would otherwise be read as levels."""
    if column.dtype.kind in "mM" or column.dtype == object:
        raise dates_error(name)
    if is_text(column):
        codes, levels = codes_and_levels(column)
        counts = np.bincount(codes[codes >= 0], minlength=len(levels))
        check_labels_are_not_values(levels, counts, name, column.attrs.get("dropped", ()))


def as_floats(column: pd.Series, name: str) -> Array:
    """A normalised column as floats, with NaN where it is missing."""
    check_not_text(column, name)
    if not is_categorical(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    codes, levels = codes_and_used_levels(column)
    if others := strays([level for level in levels if not isinstance(level, Decimal)]):
        raise InputError(
            f"{name} must be numeric, but holds labels such as {listing(others[:3])}. Recode "
            f"it as numbers, for example by comparing it with one label (== {levels[-1]!r})."
        )
    return np.array([*levels, np.nan], dtype=np.float64)[codes]


def as_numbers(column: pd.Series, name: str, *, allow_missing: bool = False) -> Array:
    """A normalised column as finite floats."""
    values = as_floats(column, name)
    check_finite(values[~np.isnan(values)] if allow_missing else values, name)
    return values


def check_finite(values: Array, name: str) -> None:
    if count := np.count_nonzero(~np.isfinite(values)):
        raise InputError(
            f"{name} has {count} infinite or undefined value(s). Correct them, or set them to "
            "missing (NaN) in the data."
        )
