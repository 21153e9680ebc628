"""Each covariate by arm, and how alike the arms are before and after weighting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.weightstats import DescrStatsW

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import MISSING
from sdlearn.data.columns.weights import effective_size
from sdlearn.data.samples.conditions import Axis
from sdlearn.data.samples.enrolled import Enrolled, read_enrolled
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.strata import allocation_differs
from sdlearn.data.samples.subgroups import MOST_LEVELS, Covariate
from sdlearn.data.samples.variables import numbers_of
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_QUARTILES = [0.25, 0.5, 0.75]
_Column = tuple[str, Any, Array]


@dataclass(frozen=True, eq=False)
class Balance:
    """A row for each numeric variable and each level of a factor, and a column for each arm.

    `levels` is None for a number. `differences` are standardised, against the reference: before
    and after weighting. Of the `sizes`, some are `analysed`, and those have an `effective` size
    under the weights. `counts` are of the patients in a level, or with a value. `quartiles` has a
    last axis of three. Older files lack those three.
    """

    arms: tuple[Any, ...]
    variables: tuple[str, ...]
    levels: tuple[Any, ...]
    means: Array
    sds: Array
    differences: Array
    sizes: Array
    effective: Array
    weighted: bool
    analysed: Array | None = None
    counts: Array | None = None
    quartiles: Array | None = None

    @property
    def has_dropped(self) -> bool:
        return self.analysed is not None and bool((self.analysed < self.sizes).any())

    def table(self, details: bool) -> pd.DataFrame:
        count, others = len(self.variables), self.arms[1:]

        def pair(name: str, values: Array) -> dict[str, Array]:
            versus = np.tile(values[:, 0], len(others))
            return {f"{name}_arm": values[:, 1:].T.ravel(), f"{name}_versus": versus}

        columns = {
            "variable": self.variables * len(others),
            "level": pd.Series(list(self.levels) * len(others), dtype=object),
            "arm": [arm for arm in others for _ in range(count)],
            "versus": [self.arms[0]] * count * len(others),
            **pair("mean", self.means),
            "smd_before": self.differences[0, :, 1:].T.ravel(),
            "smd_after": self.differences[1, :, 1:].T.ravel(),
        }
        if details and self.counts is not None and self.quartiles is not None:
            columns |= pair("n", self.counts) | pair("median", self.quartiles[:, :, 1])
        return pd.DataFrame(columns)


def _names_the_visit(axis: Axis, sample: Sample) -> bool:
    visit = sample.visits.time
    if visit is None:
        return False
    codes = axis.codes[: sample.n]
    return len(np.unique([visit, codes], axis=1).T) == len(np.unique(visit)) and np.ptp(codes) > 0


def _own_axis(covariate: Covariate) -> Axis:
    """Of a variable that the user asked for, which must not be passed over."""
    name, column = covariate.name, covariate.column
    cols.check_not_text(column, f"variables ({name})")
    if column.dtype.kind == "f":
        cols.as_numbers(column, f"variables ({name})", allow_missing=True)
    axis = Axis.of(name, column, is_factor=covariate.is_factor)
    if axis is None:
        codes, levels = cols.codes_and_shown_levels(column)
        return Axis(name, np.maximum(codes, 0), levels, "levels")
    if axis.kind != "number" and len(axis.values) > MOST_LEVELS:
        raise InputError(f"variables ({name}) has {len(axis.values):,} levels. Group them first.")
    return axis


def _columns(enrolled: Enrolled, sample: Sample, *, chosen: bool) -> list[_Column]:
    columns: list[_Column] = []
    for one in enrolled.covariates:
        axis = _own_axis(one) if chosen else Axis.of(one.name, one.column, is_factor=one.is_factor)
        if axis is None or (not chosen and _names_the_visit(axis, sample)):
            continue
        # A patient is missing a value only if no visit has it.
        has_value = np.bincount(enrolled.patient, ~axis.is_missing)[enrolled.patient] > 0
        known = np.where(axis.is_missing & has_value, np.nan, 1.0)
        if axis.kind == "number":
            values = numbers_of(axis)
            columns.append((one.name, None, np.where(np.isfinite(values), values, np.nan)))
        else:
            columns += [
                (one.name, level, known * (axis.codes == k)) for k, level in enumerate(axis.values)
            ]
        if not has_value.all():
            columns.append((one.name, MISSING, 1.0 * ~has_value))
    if not columns:
        raise InputError(
            "There are no covariates to compare. Pass variables, or fit with controls."
        )
    return columns


def _by_patient(values: Array, patient: Array) -> Array:
    """Each one's mean over the rows that have a value."""
    known, size = ~np.isnan(values), patient.max() + 1
    counts = np.bincount(patient[known], minlength=size)
    return np.bincount(patient[known], values[known], size) / np.where(counts, counts, np.nan)


def _moments(values: Array, arm: Array, weights: Array, n_arms: int) -> tuple[Array, Array]:
    """Each arm's mean, and its variance about it."""
    weights, values = weights * ~np.isnan(values), np.nan_to_num(values)
    totals = np.bincount(arm, weights, n_arms)
    totals = np.where(totals > 0, totals, np.nan)
    means = np.bincount(arm, weights * values, n_arms) / totals
    gaps = np.nan_to_num(values - means[arm])
    return means, np.bincount(arm, weights * gaps**2, n_arms) / totals


def _quartiles(values: Array, weights: Array) -> Array:
    values, weights = values[~np.isnan(values)], weights[~np.isnan(values)]
    if not len(values):
        return np.full(3, np.nan)
    if not np.ptp(weights):
        return np.quantile(values, _QUARTILES)
    return DescrStatsW(values, weights).quantile(_QUARTILES, return_pandas=False)


def _weights_after(scores: Scores, target: str) -> list[Array]:
    """For the comparison of each arm, what multiplies the weight of each analysed row."""
    sample = scores.sample
    if sample.propensity.absent and not allocation_differs(sample):
        return [np.ones(sample.n)] * sample.n_arms
    populations = [scores.tilted(target, k) for k in range(sample.n_arms)]
    return [one.tilt_weights / sample.observed(one.divisors) for one in populations]


def balance_of(data: Data, scores: Scores, target: str, variables: Any = None) -> Balance:
    """Both differences are over the root of the two arms' mean variance before weighting.

    In a randomised trial the dropped rows count too, but they have no weight after. With visits,
    a patient counts once in an arm, with the mean of their rows.
    """
    sample, n_arms = scores.sample, scores.sample.n_arms
    everyone = not sample.propensity.candidates and sample.design.sample_weight is None
    enrolled = read_enrolled(data, variables, everyone=everyone)
    patient, factors = enrolled.patient, _weights_after(scores, target)
    names, levels, by_row = zip(
        *_columns(enrolled, sample, chosen=variables is not None), strict=True
    )
    columns = [_by_patient(one, patient) for one in by_row]
    arm = _by_patient(1.0 * enrolled.arm, patient).round().astype(int)
    before, *after = (
        _by_patient(
            np.append(sample.design.weights * one, [rest] * (len(patient) - sample.n)), patient
        )
        for one, rest in [(1.0, 1.0), *((one, np.nan) for one in factors)]
    )
    is_analysed, after = ~np.isnan(after[0]), [np.nan_to_num(one) for one in after]
    weighted = any(
        np.ptp(one[sample.arm == k]) > 1e-9 for k in range(n_arms) for one in factors[1:]
    )

    is_number = np.array([[level is None] for level in levels])
    with_value = np.array([np.bincount(arm, ~np.isnan(one), n_arms) for one in columns])
    in_level = np.array([np.bincount(arm, np.nan_to_num(one), n_arms) for one in columns])
    means, variances = np.stack([_moments(one, arm, before, n_arms) for one in columns], axis=1)
    variances *= np.where(is_number, with_value / np.maximum(with_value - 1, 1), 1)
    spread = np.sqrt((variances + variances[:, :1]) / 2)
    gaps = np.stack([means - means[:, :1]] * 2)
    for k in range(1, n_arms) if weighted else ():
        moved = np.array([_moments(one, arm, after[k], n_arms)[0] for one in columns])
        gaps[1, :, k] = moved[:, k] - moved[:, 0]
    effective = [
        min(effective_size(one[arm == k]) for one in (after[1:] if k == 0 else [after[k]]))
        for k in range(n_arms)
    ]
    quartiles = np.full((*means.shape, 3), np.nan)
    for j in np.flatnonzero(is_number):
        quartiles[j] = [_quartiles(columns[j][arm == k], before[arm == k]) for k in range(n_arms)]
    return Balance(
        sample.arms,
        names,
        levels,
        means,
        np.sqrt(variances),
        gaps / np.where(spread > 0, spread, np.inf),
        1.0 * np.bincount(arm),
        np.array(effective),
        bool(weighted),
        np.bincount(arm, is_analysed),
        np.where(is_number, with_value, in_level),
        quartiles,
    )
