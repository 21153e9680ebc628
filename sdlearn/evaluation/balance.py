"""How alike the arms are in each covariate, before and after weighting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.labels import MISSING
from sdlearn.data.columns.weights import effective_size
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.strata import allocation_differs
from sdlearn.data.samples.variables import axes_of, numbers_of
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Balance:
    """A row for each numeric variable and each level of a factor, and a column for each arm.

    `levels` is None for a number. `differences` are standardised, against the reference: before
    and after weighting. `effective` are the arms' effective sizes under the weights.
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

    def table(self) -> pd.DataFrame:
        count, others = len(self.variables), self.arms[1:]
        columns = {
            "variable": self.variables * len(others),
            "level": pd.Series(list(self.levels) * len(others), dtype=object),
            "arm": [arm for arm in others for _ in range(count)],
            "versus": [self.arms[0]] * count * len(others),
            "mean_arm": self.means[:, 1:].T.ravel(),
            "mean_versus": np.tile(self.means[:, 0], len(others)),
            "smd_before": self.differences[0, :, 1:].T.ravel(),
            "smd_after": self.differences[1, :, 1:].T.ravel(),
        }
        return pd.DataFrame(columns)


def _columns(data: Data) -> list[tuple[str, Any, Array]]:
    columns: list[tuple[str, Any, Array]] = []
    for axis in axes_of(data):
        name, visit = str(axis.variable), data.sample.visits.time
        if visit is not None and len(np.unique([visit, axis.codes], axis=1).T) == len(
            np.unique(visit)
        ):
            continue  # it only names the visit
        if axis.kind == "number":
            columns.append((name, None, numbers_of(axis)))
        else:
            columns += [
                (name, level, 1.0 * (axis.codes == k)) for k, level in enumerate(axis.values)
            ]
        if axis.is_missing.any():
            columns.append((name, MISSING, 1.0 * axis.is_missing))
    if not columns:
        raise InputError("The model has no covariates to compare. Name some in controls.")
    return columns


def _moments(values: Array, arm: Array, weights: Array, n_arms: int) -> tuple[Array, Array]:
    """Each arm's mean, and its variance about it."""
    weights, values = weights * ~np.isnan(values), np.nan_to_num(values)
    totals = np.maximum(np.bincount(arm, weights, n_arms), 1e-300)
    means = np.bincount(arm, weights * values, n_arms) / totals
    return means, np.bincount(arm, weights * (values - means[arm]) ** 2, n_arms) / totals


def balance_of(data: Data, scores: Scores, target: str) -> Balance:
    """Both differences are over the root of the two arms' mean variance before weighting."""
    sample, n_arms = scores.sample, scores.sample.n_arms
    before = sample.design.weights
    if (
        sample.visits.time is not None and sample.design.groups is not None
    ):  # a patient counts once in an arm
        cells = np.unique(sample.design.groups * n_arms + sample.arm, return_inverse=True)[1]
        before = before / np.bincount(cells)[cells]
    else:
        cells = np.arange(sample.n)
    owner, sizes = np.zeros(cells.max() + 1, dtype=int), np.zeros(n_arms)
    owner[cells] = sample.arm
    sizes += np.bincount(owner)
    populations = [scores.tilted(target, k) for k in range(n_arms)]
    after = [before * one.tilt_weights / sample.observed(one.divisors) for one in populations]
    if sample.propensity.absent and not allocation_differs(sample):  # then it is a baseline table
        after = [before] * n_arms
    names, levels, columns = zip(*_columns(data), strict=True)
    means, variances = np.stack(
        [np.array(_moments(one, sample.arm, before, n_arms)) for one in columns], axis=1
    )
    variances = variances * np.where(
        [[level is None] for level in levels], sizes / np.maximum(sizes - 1, 1), 1
    )
    spread = np.sqrt((variances + variances[:, :1]) / 2)
    gaps = np.zeros((2, *means.shape))
    gaps[0] = means - means[:, :1]
    for k in range(1, n_arms):
        moved = np.array([_moments(one, sample.arm, after[k], n_arms)[0] for one in columns])
        gaps[1, :, k] = moved[:, k] - moved[:, 0]
    totals = [np.bincount(cells, one) for one in after]
    effective = [
        min(effective_size(one[owner == k]) for one in (totals[1:] if k == 0 else [totals[k]]))
        for k in range(n_arms)
    ]
    weighted = any(
        np.ptp((one / before)[sample.arm == k]) > 1e-9 for k in range(n_arms) for one in after[1:]
    )
    return Balance(
        sample.arms,
        names,
        levels,
        means,
        np.sqrt(variances),
        gaps / np.where(spread > 0, spread, np.inf),
        sizes,
        np.array(effective),
        bool(weighted),
    )
