"""pandas' indexes and columns, with nothing that is internal to pandas."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.storage.references import Encode
from sdlearn.storage.scalars import encode_zone


def encode_index(index: pd.Index, encode: Encode) -> list[Any]:
    if isinstance(index, pd.MultiIndex):
        used = index.remove_unused_levels()
        levels = [encode_index(level, encode) for level in used.levels]
        return ["nested_index", ["list", levels], ["list", [np.asarray(one) for one in used.codes]]]
    name = encode(index.name, "the name of the index")
    if isinstance(index, pd.RangeIndex):
        return ["range_index", name, index.start, index.stop, index.step]
    if isinstance(index, pd.CategoricalIndex):
        levels = encode_index(index.categories, encode)
        return ["category_index", name, np.asarray(index.codes), levels, bool(index.ordered)]
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return ["zoned_index", name, index.tz_convert(None).to_numpy(), encode_zone(index.tz)]
    values = index.to_numpy(dtype=None if isinstance(index.dtype, np.dtype) else object)
    # A period's dtype would name its frequency in one version's spelling.
    dtype = None if isinstance(index, pd.PeriodIndex) else str(index.dtype)
    return ["index", name, encode(values, "the index"), dtype]


def encode_series(series: pd.Series, encode: Encode, where: str) -> list[Any]:
    if cols.is_categorical(series):
        codes, levels = cols.codes_and_levels(series)
        flags = [bool(series.dtype.ordered), bool(series.attrs.get("text"))]
        values = ["categories", codes, encode(levels, where), *flags]
    elif isinstance(series.dtype, np.dtype):
        values = encode(series.to_numpy(), where)
    else:
        values = encode_index(pd.Index(series.array), encode)
    return ["series", encode_index(series.index, encode), values]


def _index(name: Any, values: Any, dtype: str | None) -> pd.Index:
    if dtype is None or dtype.startswith("period"):
        return pd.Index(list(values), name=name)
    try:
        return pd.Index(values, name=name, dtype=dtype, tupleize_cols=False)
    except (TypeError, ValueError, ImportError, NotImplementedError):
        # This pandas spells the dtype otherwise, or lacks its library.
        return pd.Index(list(values), name=name, tupleize_cols=False)


def _zoned_index(name: Any, utc: Any, zone: Any) -> pd.Index:
    return pd.DatetimeIndex(utc, name=name, tz="UTC").tz_convert(zone)


BUILDERS: dict[str, Callable[..., Any]] = {
    "index": _index,
    "nested_index": lambda levels, codes: pd.MultiIndex(
        levels, codes, names=[level.name for level in levels]
    ),
    "range_index": lambda name, *span: pd.RangeIndex(*span, name=name),
    "category_index": lambda name, codes, levels, ordered: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "zoned_index": _zoned_index,
    "categories": cols.categorical,
    "series": lambda index, values: pd.Series(values, dtype=values.dtype).set_axis(index),
}
