"""Labels of arms and levels: kept as they came, and recognised when they come again."""

from __future__ import annotations

import datetime
import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError
from sdlearn.options import Array

# What pandas.read_sas makes of a zero in a transport file.
SAS_ZERO = 16.0**-65
MISSING = "(missing)"  # the level of the rows that lack a value, in a table
_ENCODINGS = ("utf-8", "cp1252", "latin-1")


def plain(value: Any) -> Any:
    """A numpy scalar as the builtin that it stands for, and bytes as text."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        for encoding in _ENCODINGS:
            with suppress(UnicodeDecodeError):
                return value.decode(encoding)
    return 0.0 if isinstance(value, float) and value == SAS_ZERO else value


def is_primitive(label: Any) -> bool:
    return isinstance(label, str | int | float)


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    labels = list(labels)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def _natural_key(label: str) -> list[Any]:
    """Numbers count by their size. A minus sign follows no letter or digit, as a hyphen does."""
    bound = re.match(r"\s*([<≤]|[>≥])?=?\s*(?=-?\d)", label)
    rest = label[bound.end() :] if bound else label
    parts: list[Any] = re.split(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?)", rest)
    parts[1::2] = map(float, parts[1::2])
    if bound:  # "<65" comes before "65-80", and ">80" after "80"
        parts[2] = {None: "b", "<": "a", "≤": "a"}.get(bound[1], "c") + parts[2]
    return parts


def sorted_naturally(labels: Iterable[Any]) -> list[Any]:
    return sorted(sort_labels(labels), key=lambda one: _natural_key(str(one)))


def are_numbered(labels: Sequence[Any]) -> bool:
    """Whether they differ only in numbers that rise together, as "1 month" and "3 months" do."""
    keys = [_natural_key(re.sub(r"s\b", "", str(one).casefold())) for one in labels]
    if len({tuple(one[::2]) for one in keys}) > 1:
        return False
    decimals = {len(digits) for one in labels for digits in re.findall(r"\d\.(\d+)", str(one))}
    if len(decimals) > 1:  # "1.10" may come before "1.9" or after it
        return False
    numbers = np.array(sorted(one[1::2] for one in keys))
    return bool((np.diff(numbers, axis=0) >= 0).all())


def shown_order(labels: Sequence[Any]) -> list[int]:
    """The positions of the labels as a reader expects them: "Week 2" before "Week 12".

    Labels that are not in alphabetical order were put in order by the user, and stay in it.
    """
    if not all(isinstance(one, str) for one in labels) or list(labels) != sorted(labels):
        return list(range(len(labels)))
    return sorted(range(len(labels)), key=lambda k: _natural_key(labels[k]))


def label_array(labels: Sequence[Any]) -> Array:
    """One entry for each label, where numpy would unpack tuples."""
    return np.fromiter(labels, dtype=object, count=len(labels))


def _as_once_saved(label: Any) -> list[str]:
    """The texts that may stand for a label in a format-1 file."""
    if isinstance(label, str):
        return [str(label.encode(encoding, "backslashreplace")) for encoding in _ENCODINGS]
    if isinstance(label, datetime.date):
        return [str(label), str(pd.to_datetime(label, utc=True, errors="coerce").tz_localize(None))]
    if isinstance(label, datetime.timedelta):
        return [str(pd.Timedelta(label))]
    return [] if is_primitive(label) else [str(label)]


def _stands_for(label: Any, known: Any) -> bool:
    if isinstance(label, Real | Decimal) and isinstance(known, Real | Decimal):
        return type(label) is not type(known) and float(label) == float(known)
    if isinstance(known, str):
        return known in _as_once_saved(label)
    if isinstance(label, str):
        return label in _as_once_saved(known)
    # A file may give back a date as a timestamp at midnight.
    both_dates = isinstance(label, datetime.date) and isinstance(known, datetime.date)
    return both_dates and pd.Timestamp(label) == pd.Timestamp(known)


def find_labels(labels: Iterable[Any], known: Sequence[Any]) -> Array:
    """The position of each label among the known ones, or -1."""
    position = {label: k for k, label in enumerate(known)}

    def find(label: Any) -> int:
        if label in position:
            return position[label]
        return next((k for k, one in enumerate(known) if _stands_for(label, one)), -1)

    return np.array([find(plain(label)) for label in labels], dtype=np.intp)


def _squeezed(label: Any) -> str:
    return "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()


def is_blank(label: Any) -> bool:
    return _squeezed(label) in ("", ".")


def _differ_in_unicode(*labels: Any) -> bool:
    texts = set(map(str, labels))
    return len({unicodedata.normalize("NFKC", text) for text in texts}) < len(texts)


def check_levels(levels: Iterable[Any], name: str) -> None:
    """Refuse blank levels, and levels that differ only by case or spaces."""
    seen: dict[str, Any] = {}
    for level in levels:
        key = _squeezed(level)
        if is_blank(level):
            raise InputError(
                f"{name} has a blank label, {level!r}. Replace it with a missing value (NaN) "
                "or with a real label."
            )
        if key in seen and _differ_in_unicode(seen[key], level):
            raise InputError(
                f"{name} has one label in two Unicode forms: {seen[key]!a} and {level!a}. Spell "
                "them one way, for example with .str.normalize('NFKC')."
            )
        if key in seen:
            raise InputError(
                f"{name} has labels that differ only by case, spaces or type: {seen[key]!r} and "
                f"{level!r}. Spell them one way, for example with .str.strip().str.lower()."
            )
        seen[key] = level


def resemblance(first: Any, second: Any) -> float:
    """From 0 to 1: how much one text looks like a slip of the hand for the other."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return 0.0
    first, second = _squeezed(first), _squeezed(second)
    if sorted(first) == sorted(second):
        return 1.0
    return difflib.SequenceMatcher(None, first, second).ratio()
