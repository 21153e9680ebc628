"""What the rows that have an outcome can say, when `dropout` keeps the others in."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import stats

from sdlearn.data.columns import values as cols
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.subgroups import MOST_LEVELS, model_covariates
from sdlearn.data.samples.visit_checks import nobody_at, order_concerns, visit_names
from sdlearn.exceptions import BiasWarning
from sdlearn.options import Array

_BY_CHANCE = 0.001  # that so many rows all lack an outcome, at their arm's rate
_LEAST_TO_COMPARE, _FEW_VALUES, _MORE_TIES = 5, 10, 0.1
_CARRIED_FORWARD = (
    "Two auxiliary columns are equal far more often in patients who lack the outcome, as when a "
    "visit is carried forward. Such a column depends on who left, and biases the effect. Give "
    "each visit as it was observed, blank if it was missed, and leave out summaries of them."
)


def _unobserved(sample: Sample, codes: Array) -> list[tuple[int, int, int]]:
    """Each level and arm that has rows but no outcome, with their number."""
    known = codes >= 0
    cells = (codes * sample.n_arms + sample.arm)[known]
    rows = np.bincount(cells)
    outcomes = np.bincount(cells, np.asarray(sample.missing.has_outcome)[known])
    empty = np.flatnonzero((rows > 0) & (outcomes == 0)).tolist()
    return [(*divmod(cell, sample.n_arms), int(rows[cell])) for cell in empty]


def _carried_forward(values: Array, seen: Array) -> bool:
    """Whether two measurements are equal far more often in those who left than in the others."""
    if min(seen.sum(), (~seen).sum()) < _LEAST_TO_COMPARE:
        return False
    measured = [one for one in values.T if len(np.unique(one[~np.isnan(one)])) > _FEW_VALUES]
    for one, other in combinations(measured, 2):
        # Ties at a floor or a ceiling, such as two costs of zero, are no sign.
        inside = (one > np.nanmin(one)) & (one < np.nanmax(one)) & ~np.isnan(other)
        left, stayed = (one == other)[inside & ~seen], (one == other)[inside & seen]
        if len(stayed) and left.sum() >= _LEAST_TO_COMPARE:
            rate = (stayed.sum() + 1) / (len(stayed) + 1)
            pvalue = stats.binom.sf(left.sum() - 1, len(left), rate)
            if left.mean() > stayed.mean() + _MORE_TIES and pvalue < _BY_CHANCE**2:
                return True
    return False


def with_observed_checks(data: Data) -> Data:
    """A visit that nobody attended in an arm is refused. A level of a covariate is warned of."""
    sample, seen = data.sample, data.sample.missing.has_outcome
    if seen is None:
        return data
    concerns, empty_cells = order_concerns(sample), []
    if sample.visits.time is not None:
        visits, codes = np.unique(sample.visits.time, return_inverse=True)
        for level, arm, _ in _unobserved(sample, codes)[:1]:
            raise nobody_at(sample.arms[arm], visit_names(sample, visits)[level])
    elif sample.missing.auxiliary is not None and _carried_forward(sample.missing.auxiliary, seen):
        concerns.append((_CARRIED_FORWARD, BiasWarning))
    lacking = 1 - np.bincount(sample.arm, seen) / np.maximum(sample.arm_sizes, 1)
    for one in model_covariates(data).values():
        if not one.is_continuous and one.column.nunique() <= MOST_LEVELS:
            codes, levels = cols.codes_and_used_levels(one.column)
            empty_cells += [
                f"the {count} rows of arm {sample.arms[arm]!r} where {one.name} is {levels[level]}"
                for level, arm, count in _unobserved(sample, codes)
                if lacking[arm] ** count < _BY_CHANCE
            ]
    if empty_cells:
        message = (
            f"No outcome was observed in {'; nor in '.join(empty_cells[:5])}. Their outcomes are "
            "extrapolated from other patients, and no interval allows for that. Leave that level "
            "out, or see tipping_point()."
        )
        concerns.append((message, BiasWarning))
    return replace(data, concerns=(*data.concerns, *concerns))
