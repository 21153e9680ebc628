"""The rows that were dropped: their record, and warnings where they are a whole class."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import find_labels
from sdlearn.data.columns.ordering import joint_ranks
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.status import CENSORED, read_status
from sdlearn.data.samples.records import DroppedRows
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, listing

_LEAST_ROWS, _MOST_LEVELS = 5, 30
_BY_CHANCE = 1e-4
MERGED = (
    "If the outcome came from a merge with a table of events, those are the patients who had "
    "none: fill in 0."
)


def _clusters(rows: Rows, kept: Array, keys: Sequence[str], groups: Array) -> Array:
    known, codes = ~rows.lacking(keys), np.full(len(kept), -1)
    labels = (cols.codes_and_levels(rows.labels(key, known))[0] for key in keys)
    codes[known] = joint_ranks(labels, int(known.sum()))
    own = np.full(codes.max() + 1, -1)
    own[codes[kept]] = groups
    own[own < 0] = groups.max() + 1 + np.arange(np.count_nonzero(own < 0))
    return np.append(own, -1)[codes[~kept]]


def dropped_rows(
    rows: Rows,
    kept: Array,
    sample: Sample,
    treatment: str,
    groups: Sequence[str],
    covariates: Mapping[Hashable, str],
) -> DroppedRows | None:
    """The last three are keys of the `rows`."""
    if kept.all():
        return None
    arm, columns = np.full(np.count_nonzero(~kept), -1), {}
    codes, levels = cols.codes_and_used_levels(rows.labels(treatment, ~kept))
    arm[~rows.lacking([treatment])[~kept]] = find_labels(levels, sample.arms)[codes]
    for name, key in covariates.items():
        with suppress(InputError, InputTypeError):  # what a dropped row holds must not stop a fit
            columns[name] = cols.normalise(rows.given(key)[~kept], key)
    own = sample.design.groups
    return DroppedRows(arm, None if own is None else _clusters(rows, kept, groups, own), columns)


def lost_levels(rows: Rows, kept: Array, key: str) -> list[str]:
    """The levels of a column that lost every row, which chance would not have done."""
    column = rows.given(key)
    if column.dtype.kind in "fi" and column.iloc[:1_000].nunique() > _MOST_LEVELS:
        return []
    codes, levels = cols.codes_and_used_levels(cols.normalise(column, key))
    if len(levels) > _MOST_LEVELS:
        return []
    sizes = np.bincount(codes + 1, minlength=len(levels) + 1)[1:]
    rate = np.mean(~kept[codes >= 0])
    too_many = (sizes >= _LEAST_ROWS) & (rate**sizes < _BY_CHANCE)
    lost = np.setdiff1d(np.flatnonzero(too_many), codes[kept])
    if not len(lost):
        return []
    return [
        f"{key} is {listing(levels[k] for k in lost)} in {sizes[lost].sum()} rows, and all of them "
        f"were dropped: {rows.most_missing(np.isin(codes, lost))} The results say nothing of such "
        "patients."
    ]


def lost_follow_up(rows: Rows, kept: Array, key: str, censored: Array, *coding: Any) -> list[str]:
    """`censored` marks those among the kept rows. `coding` is the event and what competes."""
    flag = rows.given(key)
    blank = cols.is_missing(flag) & ~kept
    if not censored.any() and blank.any():
        return [
            f"{blank.sum()} row(s) were dropped because the status is missing, and no row that "
            "is left is censored. If a blank status means censored, fill it in."
        ]
    status: Array = np.zeros(0)
    with suppress(InputError):  # a dropped row may have a code that no other has
        status = read_status(cols.as_labels(flag[~kept & ~blank], key), key, *coding)
    lost = np.count_nonzero(status == CENSORED)
    of_censored = lost / max(lost + censored.sum(), 1)
    of_events = (len(status) - lost) / max(len(status) - lost + (~censored).sum(), 1)
    if abs(of_censored - of_events) < 0.4 or len(status) < _LEAST_ROWS:
        return []
    return [
        f"Of the censored patients {of_censored:.0%} were dropped, against {of_events:.0%} of "
        f"those with an event, which biases every result. {rows.most_missing(~kept)} A censored "
        "patient needs the time of last follow-up, and no covariate may depend on the event."
    ]


def lost_patients(rows: Rows, kept: Array, keys: Sequence[str], no_outcome: Array) -> list[str]:
    """Those of a trial with visits, whose `keys` name them, who have no outcome at any."""
    labels = [pd.Series(rows.given(key).array) for key in keys]
    if not (count := pd.Series(no_outcome & ~kept).groupby(labels, observed=True).all().sum()):
        return []
    return [
        f"{count} patient(s) have no outcome at any visit, so they are in no analysis, not even a "
        "jump to reference or a tipping point. dropout='auto' keeps them in."
    ]


def lost_zeros(outcome: Array, n_missing: int, *, is_rate: bool) -> list[str]:
    """Counts that start at 1, and thin out as counts do and ratings do not."""
    if n_missing < max(_LEAST_ROWS, 0.02 * len(outcome)) or outcome.min() <= 0:
        return []
    counts = outcome.min() == 1 and not (outcome % 1).any()
    ones = np.mean(outcome == 1)
    thins = ones > 0.03 and np.mean(outcome == outcome.max()) < ones / 4
    if not (is_rate or (counts and thins)):
        return []
    return [
        f"{n_missing} rows were dropped because the outcome is missing, and no row that is "
        f"left has a 0. {MERGED}"
    ]
