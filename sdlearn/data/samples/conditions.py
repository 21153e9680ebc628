"""Conditions on the user's own variables, such as "age ≤ 65", for trees and regions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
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

    `others` are its other levels. `missing` says whether a missing value meets it, before any
    negation. It is None if the variable had no such value; a new one then meets only the opposite.
    """

    variable: Hashable
    cut: float | None = None
    levels: tuple[Any, ...] = ()
    others: tuple[Any, ...] = ()
    negated: bool = False
    missing: bool | None = None

    def opposite(self) -> Condition:
        return replace(self, negated=not self.negated)

    @property
    def takes_missing(self) -> bool:
        return self.missing is not None and self.missing != self.negated

    def holds(self, columns: Columns) -> Array:
        column = columns[self.variable]
        if self.cut is not None:
            values = cols.as_floats(column, repr(self.variable))
            meets = np.where(np.isnan(values), bool(self.missing), values <= self.cut)
        elif not self.levels:
            meets = cols.is_missing(column) & bool(self.missing)
        else:
            codes, levels = cols.codes_and_levels(column)
            meets = np.append(find_labels(levels, self.levels) >= 0, bool(self.missing))[codes]
        return np.asarray(meets != self.negated)

    def text(self, labels: Mapping[str, str] | None = None) -> str:
        name = (labels or {}).get(str(self.variable), str(self.variable))
        if self.cut is not None:
            text = f"{name} {'>' if self.negated else '≤'} {_text(self.cut)}"
            return f"{text} or is missing" if self.takes_missing else text
        levels = [*map(_text, self.others if self.negated else self.levels)]
        if self.missing is not None and not self.levels and not self.others:  # of a number
            return f"{name} is {'missing' if self.takes_missing else 'not missing'}"
        return f"{name} is {' or '.join(levels + ['missing'] * self.takes_missing)}"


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
        if len(values) + (codes < 0).any() < 2:
            return None
        codes = np.where(codes < 0, len(values), codes)
        return cls(variable, codes, values, kind if len(values) > 1 else "levels")

    @cached_property
    def is_missing(self) -> Array:
        return np.asarray(self.codes == len(self.values))

    def _takes_missing(self, takes: bool) -> bool | None:
        return takes if self.is_missing.any() else None

    def up_to(
        self, code: int, rows: Array | slice = slice(None), *, missing: bool = False
    ) -> Condition:
        """The condition that splits these rows as ``codes <= code`` does, with any `missing`."""
        if self.kind != "number":
            return self.among(np.array([*range(code + 1), *[len(self.values)] * missing]))
        present = self.codes[rows][~self.is_missing[rows]]
        below, above = present[present <= code], present[present > code]
        if not len(below) or not len(above):
            return Condition(self.variable, negated=bool(len(below)), missing=True)
        cut = round_number(self.values[below.max()], self.values[above.min()])
        return Condition(self.variable, cut, missing=self._takes_missing(missing))

    def among(self, codes: Array) -> Condition:
        """One more than the last value's code stands for a missing value."""
        inside = np.isin(np.arange(len(self.values)), codes)
        levels, others = (tuple(compress(self.values, one)) for one in (inside, ~inside))
        missing = self._takes_missing(bool(len(self.values) in codes))
        return Condition(self.variable, None, levels, others, missing=missing)
