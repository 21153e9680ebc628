"""The kind of each column at fit, and the same column of new data brought to that kind."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import find_labels
from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing

Kind = dict[str, Any]
_KINDS = {"f": "float", "i": "integer", "b": "boolean", "M": "datetime", "m": "duration"}


def kind_of(column: pd.Series, *, with_levels: bool) -> Kind:
    """A normalised column's type as plain data."""
    if cols.is_categorical(column):
        levels = cols.codes_and_levels(column)[1]
        if cols.is_text(column):
            return {"kind": "text", "levels": levels if with_levels else None}
        return {"kind": "category", "levels": levels, "ordered": bool(column.dtype.ordered)}
    if column.dtype == object:
        return {"kind": "date" if holds_plain_dates(column) else "mixed times"}
    if column.dtype.kind in "mM":
        zone = getattr(column.dtype, "tz", None)
        epoch = {} if zone is None else {"epoch": pd.Timestamp(0, tz=zone)}
        return {"kind": _KINDS[column.dtype.kind], "unit": column.dt.unit, **epoch}
    return {"kind": _KINDS[column.dtype.kind]}


def holds_plain_dates(column: pd.Series) -> bool:
    return column.dtype == object and set(map(type, column.dropna())) <= {datetime.date}


def positions_among(column: pd.Series, levels: Sequence[Any], name: str) -> Array:
    """Each row's position among the levels seen at fit, or -1 where it is missing."""
    codes, observed = cols.codes_and_used_levels(column)
    positions = find_labels(observed, levels)
    if unseen := list(compress(observed, positions < 0)):
        raise InputError(
            f"{name} has the level(s) {listing(unseen)} in the new data, unseen at fit. "
            f"The fitted levels are {listing(levels)}."
        )
    return np.append(positions, -1)[codes]


def like_training(
    column: pd.Series, trained: Kind, name: Any, any_label: bool, native_types: bool
) -> pd.Series:
    """`any_label` lets unseen labels through, for terms that translate them."""
    kind, label = trained["kind"], f"Column {name!r}"
    if kind in ("float", "integer"):
        stays = column.dtype == np.float32 and native_types
        if stays or (kind == "integer" and column.dtype.kind == "i"):
            return column
        return pd.Series(cols.as_floats(column, f"{label} of the new data"))
    if kind == "boolean":
        codes = positions_among(column, [False, True], label)
        if (codes >= 0).all():
            return pd.Series(codes == 1)
        return pd.Series(pd.arrays.BooleanArray(codes == 1, codes < 0))
    if kind not in ("text", "category"):
        try:
            return _like_times(column, trained, f"{label} of the new data", native_types)
        except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta) as error:
            raise InputError(
                f"{label} of the new data cannot be read: {error}. If that stands for a missing "
                "value, set it to NaT."
            ) from None
    levels = trained["levels"] or []
    if any_label:
        observed = cols.codes_and_used_levels(column)[1]
        levels = [*levels, *compress(observed, find_labels(observed, levels) < 0)]
    codes = positions_among(column, levels, label)
    return cols.categorical(codes, levels, bool(trained.get("ordered")), text=kind == "text")


def _like_times(column: pd.Series, trained: Kind, name: str, native_types: bool) -> pd.Series:
    kind = trained["kind"]
    if cols.is_categorical(column):
        column = cols.normalise(column.astype(object), name)
    if column.isna().all() and not isinstance(column.dtype, pd.DatetimeTZDtype):
        column = pd.Series(pd.NaT, column.index, "m8[ns]" if kind == "duration" else "M8[ns]")
        if "epoch" in trained:  # a time that fills the gap is read in the column's zone
            column = column.dt.tz_localize(trained["epoch"].tz)
    dtype_kinds = "m" if kind == "duration" else "MO"
    if cols.is_categorical(column) or column.dtype.kind not in dtype_kinds:
        what, how = ("durations", "timedelta") if kind == "duration" else ("dates", "datetime")
        raise InputError(f"{name} must hold {what}, as at fit. Convert it with pd.to_{how}.")
    if kind == "mixed times":
        return column.astype(object)
    if kind == "date":
        return column if column.dtype == object else column.dt.date.astype(object)
    if kind == "datetime" and (not native_types or holds_plain_dates(column)):
        column = pd.to_datetime(column, utc=True).dt.tz_localize(None)
    if column.dtype == object:
        raise InputError(f"{name} mixes time zones. Bring it to one, as at fit.")
    return column.dt.as_unit(trained["unit"])
