"""To and from plain data: JSON's scalars, arrays of numbers, and lists that begin with a tag."""

from __future__ import annotations

import enum
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import StorageError
from sdlearn.storage import indexes, objects, scalars
from sdlearn.storage.references import NotPlainData, OnlyPickled, Unavailable, imported

_CONTAINERS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_BUILDERS = scalars.BUILDERS | indexes.BUILDERS
_JSON_SCALARS = (type(None), bool, int, float, str)


class Encoder:
    """Turns values into plain data.

    With `for_pickle`, what is not plain data is left as it is, for pickle to deal with.
    """

    def __init__(self, *, for_pickle: bool) -> None:
        self._for_pickle = for_pickle
        self._enclosing: set[int] = set()

    def encode(self, value: Any, where: str) -> Any:
        if type(value) in _JSON_SCALARS:
            return value
        try:
            if id(value) in self._enclosing:
                raise NotPlainData(f"a {type(value).__name__} there holds itself.")
            self._enclosing.add(id(value))
            try:
                return self._encode(value, where)
            finally:
                self._enclosing.remove(id(value))
        except NotPlainData as reason:
            if self._for_pickle:
                return ["live", value.value if isinstance(value, OnlyPickled) else value]
            raise StorageError(f"Cannot save {where}: {reason}") from None

    def _encode(self, value: Any, where: str) -> Any:
        if isinstance(value, np.bool_ | np.float64 | np.str_ | np.integer):
            if not isinstance(value, np.timedelta64):
                return value.item()
        elif isinstance(value, str) and not isinstance(value, enum.Enum):
            return str(value)
        if isinstance(value, np.ndarray):
            return self._encode_array(value, where)
        for tag, container in _CONTAINERS.items():
            if isinstance(value, container) and not hasattr(value, "_fields"):
                return [tag, [self.encode(one, where) for one in value]]  # type: ignore[attr-defined]
        if type(value) is dict:
            pairs = [
                [self.encode(key, where), self.encode(one, f"{key!r} in {where}")]
                for key, one in value.items()
            ]
            return ["dict", pairs]
        if isinstance(value, pd.Index):
            return indexes.encode_index(value, self.encode)
        if isinstance(value, pd.Series):
            return indexes.encode_series(value, self.encode, where)
        if isinstance(value, Unavailable):
            return value.stored
        if isinstance(value, OnlyPickled):
            raise NotPlainData(value.reason)
        scalar = scalars.encode_scalar(value, self.encode, where)
        return scalar or objects.encode_object(value, self.encode, where)

    def _encode_array(self, array: np.ndarray, where: str) -> Any:
        if isinstance(array, np.ma.MaskedArray):
            raise NotPlainData("a masked array is not plain data. Fill it first.")
        if not array.dtype.hasobject:
            return np.asarray(array)
        items = [self.encode(one, where) for one in array.astype(object).flat]
        return ["objects", list(array.shape), items]


class Decoder:
    """Turns plain data back into values."""

    def __init__(self) -> None:
        self._missing: list[str] = []  # why each piece of code so far could not be had

    def decode(self, stored: Any) -> Any:
        if not isinstance(stored, list):
            return stored
        tag, *parts = stored
        if tag in _CONTAINERS:
            return _CONTAINERS[tag](map(self.decode, parts[0]))
        if tag == "dict":
            return {self.decode(key): self.decode(value) for key, value in parts[0]}
        if tag == "objects":
            items = np.fromiter(map(self.decode, parts[1]), dtype=object, count=len(parts[1]))
            return items.reshape(parts[0])
        if tag == "multi_index":  # only format 1 wrote these
            return pd.MultiIndex.from_arrays([self.decode(level) for level in parts[0]])
        if tag == "live":
            return parts[0]
        if tag in objects.BUILDERS or tag in objects.BUILDERS_FROM_PATH:
            return self._decode_object(stored)
        return _BUILDERS[tag](*map(self.decode, parts))

    def _decode_object(self, stored: list[Any]) -> Any:
        """Code that is missing here costs only what needs it."""
        tag, first, *rest = stored
        from_path, before = tag in objects.BUILDERS_FROM_PATH, len(self._missing)
        arguments = [self.decode(one) for one in (rest if from_path else stored[1:])]
        # A pipeline that lacks a step is itself missing, and for that step's reason.
        if len(self._missing) == before:
            try:
                if from_path:
                    return objects.BUILDERS_FROM_PATH[tag](imported(*first), *arguments)
                return objects.BUILDERS[tag](*arguments)
            except Exception as error:  # it runs the user's code
                name = first[-1] if from_path else tag if tag == "module" else "object"
                self._missing.append(f"The saved {name} cannot be rebuilt here ({error})")
        return Unavailable(stored, self._missing[before])
