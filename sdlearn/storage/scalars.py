"""Labels and constants that JSON has no type for."""

from __future__ import annotations

import datetime
import enum
import re
import uuid
import zoneinfo
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import StorageError
from sdlearn.storage.references import Encode, imported

# pandas 2.2 renamed these, and each side of that release refuses some of the other's.
_PERIOD_NAMES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


@dataclass(frozen=True, eq=False)
class EnumLabel:
    """Stands for a member of an enumeration that cannot be imported, and equals that member."""

    module: str
    enumeration: str
    name: str

    def __repr__(self) -> str:
        return f"{self.enumeration.rpartition('.')[2]}.{self.name}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, enum.Enum | EnumLabel) and (
            _member_path(other)[1:] == [self.enumeration, self.name]
        )

    def __hash__(self) -> int:
        return hash(self.name)


def _member_path(member: enum.Enum | EnumLabel) -> list[str]:
    if isinstance(member, EnumLabel):
        return [member.module, member.enumeration, member.name]
    return [type(member).__module__, type(member).__qualname__, member.name]


def _member(module: str, enumeration: str, name: str, equal_value: Any) -> Any:
    try:
        return imported(module, enumeration)[name]
    except (StorageError, KeyError, TypeError):
        return EnumLabel(module, enumeration, name) if equal_value is None else equal_value


def encode_zone(zone: datetime.tzinfo) -> list[Any]:
    """By name or by offset. A zone with neither becomes UTC, which keeps every instant."""
    library = type(zone).__module__.partition(".")[0]
    file = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or file
    offset = zone.utcoffset(None) or datetime.timedelta(0)
    return ["zone", library, name or offset.total_seconds()]


def _zone(library: str, name: str | float) -> Any:
    if library == "dateutil":
        from dateutil import tz

        if isinstance(name, str):
            return tz.gettz(name) or tz.tzutc()
        return tz.tzoffset(None, name) if name else tz.tzutc()
    if not isinstance(name, str):
        return datetime.timezone(datetime.timedelta(seconds=name))
    with suppress(KeyError, ValueError):
        return zoneinfo.ZoneInfo(name) if library == "zoneinfo" else pd.Timestamp(0, tz=name).tz
    return datetime.timezone.utc


def _timestamp(text: str, zone: Any = None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _period(text: str, frequency: str) -> pd.Period:
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (2, 2):
        frequency = re.sub(r"(?<![A-Z-])[AHTSLUN]\b", lambda old: _PERIOD_NAMES[old[0]], frequency)
    return pd.Period(text, frequency)


def encode_scalar(value: Any, encode: Encode, where: str) -> list[Any] | None:
    if value is pd.NA:
        return ["missing"]
    if value is pd.NaT or (isinstance(value, np.datetime64 | np.timedelta64) and np.isnat(value)):
        return ["missing_time"]
    if isinstance(value, enum.Enum | EnumLabel):
        equal_value = getattr(value, "value", None) if isinstance(value, int | str) else None
        return ["enum", *_member_path(value), equal_value]
    if isinstance(value, datetime.datetime | np.datetime64):
        moment = pd.Timestamp(value)
        return ["timestamp", moment.isoformat(), moment.tz and encode_zone(moment.tz)]
    if isinstance(value, pd.Interval):
        return ["interval", encode(value.left, where), encode(value.right, where), value.closed]
    if isinstance(value, range | slice):
        ends = (value.start, value.stop, value.step)
        return [type(value).__name__, *(encode(one, where) for one in ends)]
    for tag, (kinds, parts, _) in _SIMPLE.items():
        if isinstance(value, kinds):
            return [tag, *parts(value)]
    return None


# By tag: the types, how to take a value apart, and how to build it from the parts.
_SIMPLE: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "date": (datetime.date, lambda day: [day.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda time: [time.isoformat()], datetime.time.fromisoformat),
    "duration": (
        datetime.timedelta | np.timedelta64,
        lambda span: [pd.Timedelta(span).value],
        pd.Timedelta,
    ),
    "zone": (datetime.tzinfo, lambda zone: encode_zone(zone)[1:], _zone),
    "period": (pd.Period, lambda period: [str(period), period.freqstr], _period),
    "decimal": (Decimal, lambda number: [str(number)], Decimal),
    "fraction": (Fraction, lambda number: [str(number)], Fraction),
    "complex": (complex, lambda number: [float(number.real), float(number.imag)], complex),
    "bytes": (bytes, lambda raw: [raw.hex()], bytes.fromhex),
    "uuid": (uuid.UUID, lambda label: [str(label)], uuid.UUID),
    "path": (PurePath, lambda path: [str(path)], Path),
    "pattern": (re.Pattern, lambda regex: [regex.pattern, int(regex.flags)], re.compile),
    "dtype": (np.dtype, lambda dtype: [dtype.str], np.dtype),
    "numpy_number": (np.number, lambda number: [np.array(number)], lambda array: array[()]),
}

BUILDERS: dict[str, Callable[..., Any]] = {
    **{tag: build for tag, (_, _, build) in _SIMPLE.items()},
    "missing": lambda: pd.NA,
    "missing_time": lambda: pd.NaT,
    "enum": _member,
    "timestamp": _timestamp,
    "interval": pd.Interval,
    "range": range,
    "slice": slice,
}
