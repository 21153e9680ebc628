"""Conditions on the user's own variables, such as "age ≤ 65", for trees and regions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import find_labels
from sdlearn.data.columns.values import Columns
from sdlearn.options import Array


def _text(value: Any) -> str:
    return f"{value + 0.0:.15g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Condition:
    """That a variable is at most `cut`, or else among `levels`; or with `negated` the opposite.

    `others` are its other levels. A missing value meets only the negated condition.
    """

    variable: Hashable
    cut: float | None = None
    levels: tuple[Any, ...] = ()
    others: tuple[Any, ...] = ()
    negated: bool = False

    def opposite(self) -> Condition:
        return replace(self, negated=not self.negated)

    def holds(self, columns: Columns) -> Array:
        column = columns[self.variable]
        if self.cut is not None:
            return (cols.as_floats(column, repr(self.variable)) <= self.cut) != self.negated
        codes, levels = cols.codes_and_levels(column)
        return np.append(find_labels(levels, self.levels) >= 0, False)[codes] != self.negated

    def text(self, labels: Mapping[str, str] | None = None) -> str:
        name = (labels or {}).get(str(self.variable), str(self.variable))
        if self.cut is not None:
            return f"{name} {'>' if self.negated else '≤'} {_text(self.cut)}"
        return f"{name} is {' or '.join(map(_text, self.others if self.negated else self.levels))}"


def round_number(low: float, high: float) -> float:
    """The roundest number that is at least `low` and below `high`."""
    if low <= 0 < high:
        return 0.0
    largest = int(np.floor(np.log10(max(abs(low), abs(high))))) + 1
    for power in range(largest, largest - 16, -1):
        for step in (10.0**power, 10.0**power / 2):
            for value in (np.round((low + high) / 2 / step), np.ceil(low / step)):
                if low <= (short := float(f"{value * step:.15g}")) < high:
                    return short
    return float(low)


@dataclass(frozen=True, eq=False)
class Axis:
    """A variable as ranks: `codes` are each row's position among its sorted `values`.

    `kind` is "number", "ordered" or "levels". A missing value comes after all others.
    """

    variable: Hashable
    codes: Array
    values: list[Any]
    kind: str

    @classmethod
    def of(cls, variable: Hashable, column: pd.Series, *, is_factor: bool) -> Axis | None:
        """None for dates, and for a column that does not vary."""
        if column.dtype.kind in "mM" or column.dtype == object:
            return None
        if column.dtype.kind in "fi" and not is_factor and column.nunique() > 2:
            codes, distinct = pd.factorize(column.to_numpy(float), sort=True)
            values, kind = distinct.tolist(), "number"
        else:
            codes, values = cols.codes_and_shown_levels(column)
            kind = "ordered" if getattr(column.dtype, "ordered", False) else "levels"
        if len(values) < 2:
            return None
        return cls(variable, np.where(codes < 0, len(values), codes), values, kind)

    def up_to(self, code: int, rows: Array | slice = slice(None)) -> Condition:
        """The condition that splits these rows as ``codes <= code`` does."""
        if self.kind != "number":
            return self.among(np.arange(code + 1))
        present = self.codes[rows]
        low = self.values[present[present <= code].max()]
        above = present[(present > code) & (present < len(self.values))]
        high = self.values[above.min()] if len(above) else np.nextafter(low, np.inf)
        return Condition(self.variable, round_number(low, high))

    def among(self, codes: Array) -> Condition:
        inside = np.isin(np.arange(len(self.values)), codes)
        levels, others = (
            [self.values[k] for k in np.flatnonzero(one)] for one in (inside, ~inside)
        )
        return Condition(self.variable, None, tuple(levels), tuple(others))
