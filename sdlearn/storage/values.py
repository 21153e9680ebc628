"""To and from plain data: builtins, and numpy arrays of numbers.

Anything else becomes a list whose first item names its kind. Nothing fitted by another library
is kept: a user's learner is stored as its class and constructor arguments.
"""

from __future__ import annotations

import dataclasses
import datetime
import importlib
import sys
import types
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sdlearn.data import columns
from sdlearn.exceptions import StorageError

_CONTAINERS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_PLAIN_OBJECT_LIBRARIES = ("patsy", "sklearn")  # contrast codings and splitters


class MissingLearner:
    """Stands for a learner or splitter that can no longer be built. Only a refit needs it."""

    def __init__(self, stored: list[Any], cause: str) -> None:
        self.stored, self.cause = stored, cause

    def fit(self, *_: Any) -> NoReturn:
        raise StorageError(f"the saved {self.stored[1][-1]} cannot be rebuilt here ({self.cause})")

    split = predict = predict_proba = fit


def _import_path(value: Any, where: str) -> list[str]:
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    home = getattr(value, "__module__", None) or ""
    parts = home.split(".")
    # The shortest public path outlives a library's private reshuffles.
    homes = [".".join(parts[: k + 1]) for k in range(len(parts))] + ["numpy", "scipy.special"]
    for module in homes:
        found: Any = None if module == "__main__" else sys.modules.get(module)
        for attribute in name.split("."):
            found = getattr(found, "__dict__", {}).get(attribute)
        if found is value:
            return [module, name]
    raise StorageError(
        f"Cannot save {where}: {name or type(value).__name__} cannot be imported by name, as a "
        "lambda, a local function or one defined in a script or notebook cannot. Move it to a "
        "module, or compute its result as a column before fitting."
    )


def _imported(module: str, name: str = "") -> Any:
    try:
        found = importlib.import_module(module)
        for attribute in filter(None, name.split(".")):
            found = getattr(found, attribute)
    except (ImportError, AttributeError) as error:
        raise StorageError(
            f"These results need {module}.{name}, which cannot be imported here: {error}"
        ) from None
    return found


class Codec:
    """`records` gives the stored name of each of our own dataclasses."""

    def __init__(self, records: Mapping[str, type]) -> None:
        self._records = records
        self._names = {record: name for name, record in records.items()}

    def encode(self, value: Any, where: str = "the results") -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in self._names:
            fields = {
                field.name: self.encode(getattr(value, field.name), field.name)
                for field in dataclasses.fields(value)
            }
            return ["record", self._names[type(value)], fields]
        if isinstance(value, np.ndarray):
            if value.dtype.kind != "O":
                return value
            return ["objects", list(value.shape), [self.encode(one, where) for one in value.flat]]
        if type(value) in _CONTAINERS.values():
            return [type(value).__name__, [self.encode(one, where) for one in value]]
        if isinstance(value, dict):
            return [
                "dict",
                [
                    [self.encode(k, where), self.encode(v, f"{k!r} in {where}")]
                    for k, v in value.items()
                ],
            ]
        if isinstance(value, pd.Index):
            return self._encode_index(value)
        if isinstance(value, pd.Series):
            return self._encode_series(value, where)
        return self._encode_scalar(value) or self._encode_object(value, where)

    def _encode_index(self, index: pd.Index) -> list[Any]:
        if isinstance(index, pd.MultiIndex):
            levels = [index.get_level_values(k) for k in range(index.nlevels)]
            return ["multi_index", [self._encode_index(level) for level in levels]]
        name = self.encode(index.name)
        if isinstance(index, pd.RangeIndex):
            return ["range_index", name, index.start, index.stop, index.step]
        if isinstance(index, pd.CategoricalIndex):
            levels = self._encode_index(index.categories)
            return ["category_index", name, np.asarray(index.codes), levels, bool(index.ordered)]
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return ["zoned_index", name, index.tz_convert(None).to_numpy(), str(index.tz)]
        values = self.encode(
            index.to_numpy(dtype=None if isinstance(index.dtype, np.dtype) else object), "the index"
        )
        return ["index", name, values, str(index.dtype)]

    def _encode_series(self, series: pd.Series, where: str) -> list[Any]:
        if columns.is_categorical(series):
            codes, levels = columns.codes_and_levels(series)
            flags = [bool(series.dtype.ordered), bool(series.attrs.get("text"))]
            values = ["categories", codes, self.encode(levels, where), *flags]
        else:
            values = self.encode(series.to_numpy(), where)
        return ["series", self._encode_index(series.index), values]

    @staticmethod
    def _encode_scalar(value: Any) -> list[Any] | None:
        if value is pd.NA or value is pd.NaT:
            return ["missing"]
        if isinstance(value, datetime.datetime | np.datetime64):
            return ["timestamp", pd.Timestamp(value).isoformat()]
        if isinstance(value, datetime.date):
            return ["date", value.isoformat()]
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return ["duration", pd.Timedelta(value).value]
        if isinstance(value, pd.Period):
            return ["period", str(value), value.freqstr]
        if isinstance(value, Decimal):
            return ["decimal", str(value)]
        if isinstance(value, range):
            return ["range", value.start, value.stop, value.step]
        return None

    def _encode_object(self, value: Any, where: str) -> list[Any]:
        if isinstance(value, MissingLearner):
            return value.stored
        if isinstance(value, pd.Interval):
            return ["interval", self.encode(value.left), self.encode(value.right), value.closed]
        if isinstance(value, np.random.RandomState):
            return ["random_state", self.encode(value.get_state())]
        if isinstance(value, types.ModuleType) and value.__name__ != "__main__":
            return ["module", value.__name__]
        if isinstance(value, type) or (callable(value) and hasattr(value, "__name__")):
            return ["import", _import_path(value, where)]
        inside = f"{type(value).__name__} in {where}"
        if hasattr(value, "get_params"):
            arguments = self.encode(value.get_params(deep=False), inside)
            return ["learner", _import_path(type(value), where), arguments]
        library = type(value).__module__.partition(".")[0]
        is_tool = hasattr(value, "split") or hasattr(value, "fit")
        if hasattr(value, "__dict__") and (is_tool or library in _PLAIN_OBJECT_LIBRARIES):
            return ["object", _import_path(type(value), where), self.encode(vars(value), inside)]
        raise StorageError(
            f"Cannot save {where}: a {type(value).__name__} is not plain data. Use numbers, "
            "text, lists, dicts or arrays instead."
        )

    def decode(self, stored: Any) -> Any:
        if not isinstance(stored, list):
            return stored
        kind, *parts = stored
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](map(self.decode, parts[0]))
        if kind == "record":
            return self._records[parts[0]](**{k: self.decode(v) for k, v in parts[1].items()})
        if kind == "dict":
            return {self.decode(key): self.decode(value) for key, value in parts[0]}
        if kind == "objects":
            items = np.fromiter(map(self.decode, parts[1]), dtype=object, count=len(parts[1]))
            return items.reshape(parts[0])
        if kind == "multi_index":
            return pd.MultiIndex.from_arrays([self.decode(level) for level in parts[0]])
        if kind == "import":
            return _imported(*parts[0])
        if kind in ("learner", "object"):
            return self._decode_object(stored)
        return _BUILDERS[kind](*map(self.decode, parts))

    def _decode_object(self, stored: list[Any]) -> Any:
        kind, path, state = stored
        try:
            cls, state = _imported(*path), self.decode(state)
            if kind == "learner":
                return cls(**state)
            instance = cls.__new__(cls)
            vars(instance).update(state)
        except (StorageError, TypeError) as error:
            return MissingLearner(stored, str(error))
        return instance


def _index(name: Any, values: Any, dtype: str) -> pd.Index:
    try:
        return pd.Index(values, name=name, dtype=dtype, tupleize_cols=False)
    except (TypeError, ValueError, ImportError):  # a dtype that this pandas spells otherwise
        return pd.Index(values, name=name, tupleize_cols=False)


def _random_state(state: Any) -> np.random.RandomState:
    generator = np.random.RandomState()
    generator.set_state(state)
    return generator


_BUILDERS: dict[str, Any] = {
    "index": _index,
    "range_index": lambda name, *span: pd.RangeIndex(*span, name=name),
    "category_index": lambda name, codes, levels, ordered: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "zoned_index": lambda name, utc, zone: pd.DatetimeIndex(utc, name=name, tz="UTC").tz_convert(
        zone
    ),
    "categories": lambda codes, levels, ordered, text: columns.categorical(
        codes, levels, ordered=ordered, text=text
    ),
    "series": lambda index, values: pd.Series(values).set_axis(index),
    "missing": lambda: pd.NA,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "period": pd.Period,
    "interval": pd.Interval,
    "decimal": Decimal,
    "range": range,
    "random_state": _random_state,
    "module": _imported,
}
