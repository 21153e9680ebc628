"""One column at a time: any dtype in; numbers, booleans, dates or categories out."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, listing

_NUMBER_AS_TEXT = re.compile(
    r"[<>~$€£]?\s*[-+−]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*(?!(st|nd|rd|th)$)"
    r"([a-zA-Zµμ%°][a-zA-Zµμ/²³23]{0,7})?"
)
_DATE_AS_TEXT = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"
    r"|[A-Za-z]{3,9} \d{1,2},? \d{4})([ T]\d.*)?"
)
_PLACEHOLDERS = {"", ".", "-", "--", "?", "na", "n/a", "nan", "null", "missing"}


def plain(value: Any) -> Any:
    """A numpy scalar as the builtin that it stands for."""
    return value.item() if isinstance(value, np.generic) else value


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    labels = [plain(label) for label in labels]
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def normalise(column: pd.Series, name: str) -> pd.Series:
    """Copy a column with no missing values to float64, int64, bool, dates or categories.

    Text becomes categories too, and is marked so that `check_not_text` can tell it from
    categories that the user declared.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        used = column.array.remove_unused_categories()
        levels = [_storable(level) for level in used.categories]
        return categorical(used.codes.copy(), levels, ordered=bool(dtype.ordered))
    if pd.api.types.is_complex_dtype(dtype):
        raise InputTypeError(f"{name} holds complex numbers. Use real ones.")
    if pd.api.types.is_bool_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=bool, copy=True))
    if pd.api.types.is_integer_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=np.int64, copy=True))
    if pd.api.types.is_numeric_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=np.float64, copy=True))
    return _from_objects(column.astype(object).to_numpy(), name)


def categorical(
    codes: Array, levels: list[Any], *, ordered: bool = False, text: bool = False
) -> pd.Series:
    series = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), ordered))
    series.attrs["text"] = text
    return series


def _storable(level: Any) -> Any:
    """Intervals and other library objects stand for their text."""
    level = plain(level)
    return level if isinstance(level, str | int | float | bool) else str(level)


def _from_objects(values: Array, name: str) -> pd.Series:
    kinds = set(map(type, values))

    def all_are(*bases: type) -> bool:
        return all(issubclass(kind, bases) for kind in kinds)

    if kinds and all_are(bool, np.bool_):
        return pd.Series(values.astype(bool))
    if kinds and all_are(Integral) and max(map(abs, values)) < 2**63:
        return pd.Series(values.astype(np.int64))
    if all_are(Real, Decimal, np.bool_):
        return pd.Series(values.astype(np.float64))
    if all_are(datetime.date, np.datetime64):
        return pd.Series(pd.to_datetime(values, utc=True).tz_localize(None))
    if all_are(datetime.timedelta, np.timedelta64):
        return pd.Series(pd.to_timedelta(values))
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        raise InputTypeError(f"{name} holds lists or other containers, not values.") from None
    found = [_storable(level) for level in found]
    levels = sort_labels(set(found))
    position = {level: code for code, level in enumerate(levels)}
    return categorical(np.array([position[level] for level in found])[codes], levels, text=True)


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def codes_and_levels(column: pd.Series) -> tuple[Array, list[Any]]:
    """The levels in category order, else sorted, and each row's position among them."""
    if is_categorical(column):
        return column.array.codes.astype(np.intp), [plain(v) for v in column.array.categories]
    codes, levels = pd.factorize(column, sort=True)
    return codes.astype(np.intp), [_storable(level) for level in levels]


def check_not_text(column: pd.Series, name: str) -> None:
    """Refuse dates, and numbers held as text, which would otherwise be read as levels."""
    dates = InputError(
        f"{name} holds dates or durations. Convert it to a number, such as days since enrolment."
    )
    if column.dtype.kind in "mM":
        raise dates
    if not (is_categorical(column) and column.attrs.get("text")):
        return
    levels = [str(level).strip() for level in column.array.categories[:2000]]
    real = [level for level in levels if level.lower() not in _PLACEHOLDERS]
    if 2 * sum(bool(_DATE_AS_TEXT.fullmatch(level)) for level in real) > len(real):
        raise dates
    numbers = [level for level in real if _NUMBER_AS_TEXT.fullmatch(level)]
    if 2 * len(numbers) > len(real):
        examples = [level for level in levels if not _parses(level)] or numbers
        raise InputError(
            f"{name} holds numbers as text, such as {listing(examples[:3])}. Convert it with "
            "pd.to_numeric, or read the file with the right decimal= and na_values=. If the "
            "values are categories, say so with C() or the category dtype."
        )


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def check_levels(levels: Iterable[Any], name: str) -> None:
    """Refuse blank levels, and levels that differ only by case or spaces."""
    seen: dict[str, Any] = {}
    for level in levels:
        key = "".join(str(level).split()).casefold()
        if key in ("", "."):
            raise InputError(
                f"{name} has a blank label, {level!r}. Replace it with a missing value (NaN) "
                "or with a real label."
            )
        if key in seen:
            raise InputError(
                f"{name} has labels that differ only by case, spaces or type: {seen[key]!r} and "
                f"{level!r}. Spell them one way, for example with .str.strip().str.lower()."
            )
        seen[key] = level


def as_numbers(column: pd.Series, name: str) -> Array:
    """A normalised column as finite floats."""
    check_not_text(column, name)
    if is_categorical(column):
        levels = list(column.array.categories)
        if not all(isinstance(level, Real) for level in levels):
            raise InputError(
                f"{name} must be numeric, but holds labels such as {listing(levels[:3])}. Recode "
                f"it as numbers, for example by comparing it with one label (== {levels[-1]!r})."
            )
    values = column.to_numpy(dtype=np.float64)
    check_finite(values, name)
    return values


def check_finite(values: Array, name: str) -> None:
    count = values.size - np.count_nonzero(np.isfinite(values))
    if count:
        raise InputError(
            f"{name} has {count} infinite or undefined value(s). Correct them, or set them to "
            "missing (NaN) in the data."
        )
