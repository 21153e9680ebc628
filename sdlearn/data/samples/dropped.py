"""Warnings about the rows that were dropped, where they are a whole class of patients."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.rows import Rows
from sdlearn.data.columns.status import CENSORED, read_status
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import BiasWarning, Concern, InputError
from sdlearn.options import Array, listing

_LEAST_ROWS, _MOST_LEVELS = 5, 30
_BY_CHANCE = 1e-4
MERGED = (
    "If the outcome came from a merge with a table of events, those are the patients who had "
    "none: fill in 0."
)


def _lost_levels(rows: Rows, kept: Array, key: str) -> list[str]:
    """The levels of a column that lost every row, which chance would not have done."""
    column = rows.given(key)
    if column.dtype.kind in "fi" and column.iloc[:1_000].nunique() > _MOST_LEVELS:
        return []
    codes, levels = cols.codes_and_used_levels(cols.normalise(column, key))
    if len(levels) > _MOST_LEVELS:
        return []
    sizes, left = (
        np.bincount(one + 1, minlength=len(levels) + 1)[1:] for one in (codes, codes[kept])
    )
    rate = np.mean(~kept[codes >= 0])
    lost = np.flatnonzero((left == 0) & (sizes >= _LEAST_ROWS) & (rate**sizes < _BY_CHANCE))
    if not len(lost):
        return []
    return [
        f"{key} is {listing(levels[k] for k in lost)} in {sizes[lost].sum()} rows, and all of them "
        f"were dropped: {rows.most_missing(np.isin(codes, lost))} The results say nothing of such "
        "patients."
    ]


def _lost_follow_up(
    rows: Rows, kept: Array, key: str, sample: Sample, coding: Iterable[object]
) -> list[str]:
    assert sample.follow_up.status is not None
    flag = rows.given(key)
    blank, censored = cols.is_missing(flag) & ~kept, sample.follow_up.status == CENSORED
    if not censored.any() and blank.any():
        return [
            f"{blank.sum()} row(s) were dropped because the status is missing, and no row that "
            "is left is censored. If a blank status means censored, fill it in."
        ]
    status: Array = np.zeros(0)
    with suppress(InputError):  # a dropped row may have a code that no other has
        status = read_status(cols.as_labels(flag[~kept & ~blank], key), key, *coding)
    lost = np.count_nonzero(status == CENSORED)
    shares = [
        gone / max(gone + left, 1)
        for gone, left in ((lost, censored.sum()), (len(status) - lost, (~censored).sum()))
    ]
    if abs(shares[0] - shares[1]) < 0.4 or len(status) < _LEAST_ROWS:
        return []
    return [
        f"Of the censored patients {shares[0]:.0%} were dropped, against {shares[1]:.0%} of those "
        f"with an event, which biases every result. {rows.most_missing(~kept)} A censored patient "
        "needs the time of last follow-up, and no covariate may depend on the event."
    ]


def _lost_zeros(outcome: Array, n_missing: int, *, is_rate: bool) -> list[str]:
    """Counts that start at 1, and thin out as counts do and ratings do not."""
    if n_missing < max(_LEAST_ROWS, 0.02 * len(outcome)) or outcome.min() <= 0:
        return []
    counts = outcome.min() == 1 and not (outcome % 1).any()
    thins = (
        np.mean(outcome == 1) > 0.03
        and np.mean(outcome == outcome.max()) < np.mean(outcome == 1) / 4
    )
    if not (is_rate or (counts and thins)):
        return []
    return [
        f"{n_missing} rows were dropped because the outcome is missing, and no row that is "
        f"left has a 0. {MERGED}"
    ]


def dropped_classes(
    rows: Rows,
    kept: Array,
    sample: Sample,
    keys: Iterable[str],
    status: tuple[str, object, object] | None,
    no_outcome: Array,
    *,
    is_rate: bool,
) -> list[Concern]:
    """`keys` name the columns whose levels are classes. `status` is a key and its coding."""
    if kept.all():
        return []
    messages = [one for key in dict.fromkeys(keys) for one in _lost_levels(rows, kept, key)]
    if status is not None:
        messages += _lost_follow_up(rows, kept, status[0], sample, status[1:])
    else:
        messages += _lost_zeros(sample.outcome, int((no_outcome & ~kept).sum()), is_rate=is_rate)
    return [(message, BiasWarning) for message in messages]
