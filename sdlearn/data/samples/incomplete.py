"""Read what `dropout` needs: values that may be missing, and visits that have no row."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.ordering import count_distinct, joint_ranks
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.visits import read_visits
from sdlearn.data.formulas.formula import request_formula
from sdlearn.data.formulas.parsing import parse_terms
from sdlearn.data.samples.sources import is_formula
from sdlearn.data.samples.visit_checks import MOST_VISITS
from sdlearn.exceptions import BiasWarning, InputError
from sdlearn.options import Array

_BY_CHANCE = 0.001
_CANNOT_FILL = (
    "{key} is blank at {count} missed visit(s). It changes within patients, so it cannot be filled "
    "in, and dropout cannot allow for those visits. Use its value at baseline, or move it to "
    "auxiliary."
)


def spread(values: Array, present: Array) -> Array:
    """On all rows, with NaN on those that are not `present`."""
    full = np.full((len(present), *values.shape[1:]), np.nan)
    full[present] = values
    return full


@dataclass(frozen=True)
class OptionalTerms:
    """A formula whose missing values drop no row: the keys of its design's columns.

    `sources` are the keys of the data's columns behind them, and `outside` its other names.
    `terms` has each term's keys and sources.
    """

    text: str
    keys: list[str]
    sources: set[str]
    outside: dict[str, Any]
    terms: list[tuple[list[str], set[str]]]

    def matrix(self, columns: cols.Columns, seen: Array | None, n_rows: int) -> Array:
        """Given who is `seen`, a code such as "not done" is blank in every term of its column."""
        values = {key: np.array(columns[key], dtype=float) for key in self.keys}
        if seen is not None:
            for keys, sources in self.terms:
                coded = _marks_leaving(np.column_stack([columns[key] for key in keys]), seen)
                for key in (key for own, others in self.terms if others >= sources for key in own):
                    values[key][coded] = np.nan
        return np.column_stack([np.empty((n_rows, 0)), *values.values()])


def _marks_leaving(design: Array, seen: Array) -> Array:
    """The rows with a value that only those without an outcome have, too many for chance."""
    codes = np.unique(np.nan_to_num(design, nan=np.inf), axis=0, return_inverse=True)[1].ravel()
    chances = (1 - seen.mean()) ** np.bincount(codes) * (codes.max() + 1)
    return np.asarray(((np.bincount(codes, seen) == 0) & (chances < _BY_CHANCE))[codes])


def request_optional(
    text: Any, name: str, rows: Rows, namespace: Mapping[str, Any]
) -> OptionalTerms:
    """Each term is computed on the rows that have it."""
    if not is_formula(text):
        others = "'auto', or " if name == "dropout" else ""
        raise InputError(
            f"{name}={text!r:.60} is not valid. Give {others}a formula such as '~ age + interim'."
        )
    optional = OptionalTerms(text, [], set(), {}, [])
    for term in filter(None, parse_terms(text, name)):
        own = rows.sibling()
        request = request_formula(":".join(term), own, namespace, name)
        present, columns = own.complete(drop=True)
        if not present.any():
            raise InputError(f"The term {':'.join(term)!r} of {name} is missing in every row.")
        design = spread(request.bind(columns, int(present.sum())).build()[:, 1:], present)
        for column in design.T:
            optional.keys.append(rows.computed(column, f"{name} {len(optional.keys)}"))
        if design.shape[1]:
            optional.terms.append((optional.keys[-design.shape[1] :], set(request.keys.values())))
        optional.sources.update(request.keys.values())
        optional.outside.update(request.outside)
    return optional


def _is_fixed_by(column: pd.Series, codes: Array) -> bool:
    known = ~cols.is_missing(column) & (codes >= 0)
    values = pd.factorize(column[known])[0]
    return count_distinct(codes[known], values) == count_distinct(codes[known])


@dataclass(frozen=True, eq=False)
class AbsentVisits:
    """The rows that were added for visits that had none, after all of the rows given.

    `patient` and `visit` are the codes of the given rows, and then of the added ones. `missed`
    marks the given rows that have no outcome, whose other columns may be blank too.
    """

    patient: Array
    visit: Array
    count: int
    missed: Array | None = None

    def extended(self, column: pd.Series) -> pd.Series | None:
        """On all rows, and filled in at missed visits, if the visit or the patient decides it.

        It stays blank at a visit where it is blank for everyone who attended.
        """
        given, blank = len(column), cols.is_missing(column)
        wanted = np.ones(len(self.patient), dtype=bool)
        wanted[:given] = False if self.missed is None else blank & self.missed
        # A flag that is blank for "no" has one value, and is the patient's own.
        orders = (self.visit, self.patient) if column.nunique() > 1 else (self.patient,)
        for codes in orders:
            if _is_fixed_by(column, codes[:given]):
                order, rows = np.argsort(blank, kind="stable"), np.arange(len(codes))
                distinct, first = np.unique(codes[order], return_index=True)
                wanted &= codes >= 0
                rows[wanted] = order[first][np.searchsorted(distinct, codes[wanted])]
                rows[wanted & self._unmeasured(blank)] = blank.argmax()
                return column.iloc[rows].reset_index(drop=True)
        return None

    def _unmeasured(self, blank: Array) -> Array:
        """The rows of the visits that some attended, and all of them with a `blank`."""
        visit = self.visit[: len(blank)]
        attended = visit >= 0 if self.missed is None else (visit >= 0) & ~self.missed
        return np.isin(self.visit, np.setdiff1d(visit[attended], visit[attended & ~blank]))

    def padded(self, column: pd.Series) -> pd.Series:
        return column.reset_index(drop=True).reindex(range(len(self.patient)))


def _absent_visits(rows: Rows, groups: Sequence[str], time: str, outcome: str) -> AbsentVisits:
    known = ~rows.lacking([*groups, time])
    patient, visit = np.full((2, len(known)), -1)
    labels = (cols.codes_and_levels(rows.labels(key, known))[0] for key in groups)
    patient[known] = joint_ranks(labels, int(known.sum()))
    times = read_visits(cols.normalise(rows.given(time)[known], time), time)
    visit[known] = np.unique(times, return_inverse=True)[1]
    if visit.max() >= MOST_VISITS:
        raise InputError(
            f"With dropout, time must be the planned visit, but it has {visit.max() + 1} values "
            f"against a limit of {MOST_VISITS}. Give the visit, and not its exact time."
        )
    has_row = np.zeros((patient.max() + 1, visit.max() + 1), dtype=bool)
    has_row[patient[known], visit[known]] = True
    who, when = np.nonzero(~has_row)
    missed = known & cols.is_missing(rows.given(outcome))
    return AbsentVisits(np.append(patient, who), np.append(visit, when), len(who), missed)


def add_absent_visits(
    rows: Rows, groups: Sequence[str], time: str, outcome: str, optional: Collection[str]
) -> AbsentVisits | None:
    """Give every patient a row for every visit. The `optional` columns may stay missing there."""
    absent = _absent_visits(rows, groups, time, outcome)
    if not absent.count and not np.any(absent.missed):
        return None

    def extend(key: str, column: pd.Series) -> pd.Series:
        if key != outcome and (filled := absent.extended(column)) is not None:
            return filled
        if key == outcome or key in optional:
            return absent.padded(column)
        if absent.count:
            raise InputError(
                f"{absent.count} visit(s) have no row, and dropout needs one for each. {key} "
                "changes within patients, so it cannot be filled in. Add those rows, with their "
                "covariates and a missing outcome."
            )
        if blank := np.count_nonzero(cols.is_missing(column) & absent.missed):
            rows.concerns.append((_CANNOT_FILL.format(key=key, count=blank), BiasWarning))
        return column

    rows.append(absent.count, extend)
    return absent
