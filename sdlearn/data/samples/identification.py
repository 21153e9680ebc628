"""What the rows that have an outcome can say, when `dropout` keeps the others in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sdlearn.data.columns import values as cols
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.subgroups import MOST_LEVELS, model_covariates
from sdlearn.data.samples.visit_checks import order_concerns, visit_names
from sdlearn.exceptions import BiasWarning, InputError
from sdlearn.options import Array, listing

_BY_CHANCE = 0.001  # that so many rows all lack an outcome, at their arm's rate


def _unobserved(data: Data, codes: Array) -> list[tuple[int, int, int]]:
    """Each level and arm that has rows but no outcome, with their number."""
    sample, known = data.sample, codes >= 0
    cells, seen = (codes * sample.n_arms + sample.arm)[known], np.asarray(sample.has_outcome)[known]
    rows, outcomes = np.bincount(cells), np.bincount(cells, seen)
    empty = np.flatnonzero((rows > 0) & (outcomes == 0)).tolist()
    return [(*divmod(cell, sample.n_arms), int(rows[cell])) for cell in empty]


def with_observed_checks(data: Data) -> Data:
    """A visit that nobody attended in an arm is refused. A level of a covariate is warned of."""
    sample, seen = data.sample, data.sample.has_outcome
    if seen is None:
        return data
    concerns, found = order_concerns(sample), []
    if sample.visit is not None:
        visits, codes = np.unique(sample.visit, return_inverse=True)
        for level, arm, _ in _unobserved(data, codes)[:1]:
            raise InputError(
                f"Nobody in arm {sample.arms[arm]!r} has an outcome at visit "
                f"{listing(visit_names(sample, visits[[level]]))}, so the arms cannot be compared "
                "there. Leave that visit out."
            )
    lacking = 1 - np.bincount(sample.arm, seen) / np.maximum(sample.arm_sizes, 1)
    for one in model_covariates(data).values():
        if not one.is_continuous and one.column.nunique() <= MOST_LEVELS:
            codes, levels = cols.codes_and_used_levels(one.column)
            found += [
                f"the {count} rows of arm {sample.arms[arm]!r} where {one.name} is {levels[level]}"
                for level, arm, count in _unobserved(data, codes)
                if lacking[arm] ** count < _BY_CHANCE
            ]
    if found:
        message = (
            f"No outcome was observed in {'; nor in '.join(found[:5])}. Their outcomes are "
            "extrapolated from other patients, and no interval allows for that. Leave that level "
            "out, or see tipping_point()."
        )
        concerns.append((message, BiasWarning))
    return replace(data, concerns=(*data.concerns, *concerns))
