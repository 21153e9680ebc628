"""What a rule's columns mean, as labels and numbers; and those columns, with no code run."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.rows import Rows
from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing

_COLUMN = r"""\s*(?:(\w+)|Q\(["']([^"']*)["']\))\s*"""
_WRAPPED = re.compile(rf"{_COLUMN}|(?:C|center|standardize|scale)\({_COLUMN}(?:,.*)?\)")


def _comparable(value: Any) -> Any:
    """Nested lists of text. None stands for code, which cannot be compared."""
    if isinstance(value, np.ndarray | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, Mapping):
        return sorted([str(key), repr(_comparable(one))] for key, one in value.items())
    if isinstance(value, list | tuple):
        return list(map(_comparable, value))
    if isinstance(value, Real):
        return f"{float(value):.12g}"
    return value if isinstance(value, str) else None


@dataclass(frozen=True)
class FactorLabels:
    """One factor of a formula: the `variables` in it, and any `levels`, by their printed names.

    `constants` is all else that decides its columns, as text; it is empty if the other rows do.
    `shift` is the centre and the scale of ``center(x)`` or ``standardize(x)``.
    """

    variables: tuple[str, ...]
    levels: dict[str, Any] | None
    constants: str
    shift: tuple[float, float] = (0.0, 1.0)

    def agrees_with(self, other: FactorLabels) -> bool:
        """A trial may lack a level, but not the reference level."""
        first, second = (list(one.levels or ())[:1] for one in (self, other))
        return bool(self.constants) and (first, self.constants) == (second, other.constants)


def factor_labels(
    learned: Mapping[str, Any], outside: Mapping[str, Any]
) -> dict[str, FactorLabels]:
    """By each factor's code, from `Formula.learned` and the formula's other names."""
    labels = {}
    for code, known in learned["factors"].items():
        words, levels = {*re.findall(r"\w+", code)}, known["levels"]
        constants = [known[key] for key in ("statistics", "transforms", "contrasts")]
        constants.append({name: one for name, one in outside.items() if name in words})
        constants.append(known["contrasts"] and known["level_names"])
        shift = next((one for one in known["transforms"].values() if "centre" in one), None)
        labels[str(code)] = FactorLabels(
            tuple(
                name
                for name in map(str, learned["columns"])
                if name in words or name in _quoted(code)
            ),
            levels and dict(zip(map(str, known["level_names"]), levels, strict=True)),
            "" if known["new_rows"] == "refused" else repr(_comparable(constants)),
            (float(shift["centre"][0]), float(shift["scale"][0])) if shift else (0.0, 1.0),
        )
    return labels


def _quoted(code: str) -> list[str]:
    return re.findall(r"""Q\(["']([^"']*)["']\)""", code)


def parts_of(name: str, labels: Sequence[str]) -> Iterator[str]:
    """A product's name, cut into the longest of the `labels`; what is none of them comes whole."""
    while name:
        fitting = (one for one in labels if name == one or name.startswith(f"{one}:"))
        yield (part := max(fitting, key=len, default=name))
        name = name[len(part) + 1 :]


class _Columns:
    def __init__(self, factors: Mapping[str, FactorLabels], data: Any) -> None:
        self.rows, self._factors = Rows.of_data(data), factors
        self._levels = {
            f"{code}[{mark}{name}]": (code, level)
            for code, one in factors.items()
            for name, level in (one.levels or {}).items()
            for mark in ("T.", "")
        }

    def _given(self, name: str) -> pd.Series:
        return self.rows.given(self.rows.column(name, "The rule", allow_missing=True))

    def _source(self, code: str, label: str) -> tuple[pd.Series, tuple[float, float]]:
        if self.rows.has(code):
            return self._given(code), (0.0, 1.0)
        if code in self._factors and (match := _WRAPPED.fullmatch(code)):
            return self._given(next(filter(None, match.groups()))), self._factors[code].shift
        raise InputError(
            f"No formula from a file is run, so the data need a column named {label!r}. Add it; "
            "or open a file that you trust with sdlearn.load, and give meta_analysis that result."
        )

    def _part(self, label: str) -> Array:
        if label not in self._levels or self.rows.has(label):
            column, (centre, scale) = self._source(label, label)
            values = cols.as_numbers(cols.normalise(column, label), label, allow_missing=True)
            return (values - centre) / scale
        code, level = self._levels[label]
        column, known = self._source(code, code)[0].astype(object), self._factors[code].levels or {}
        if unknown := {*column.dropna()} - {*known.values()}:
            raise InputError(f"{code} has the level(s) {listing(unknown)}, which no trial had.")
        return np.where(column.isna(), np.nan, [one == level for one in column.fillna("")])

    def column(self, name: str) -> Array:
        parts = [name] if self.rows.has(name) else parts_of(name, [*self._factors, *self._levels])
        return np.prod([self._part(one) for one in parts], axis=0)


def labelled_design(
    names: Sequence[str], factors: Mapping[str, FactorLabels], data: Any
) -> tuple[Array, pd.Index]:
    """The columns with these names, with NaN where a value is missing, and the rows' index."""
    columns = _Columns(factors, data)
    empty = np.empty((len(columns.rows.index), 0))
    return np.column_stack([empty, *map(columns.column, names)]), columns.rows.index
