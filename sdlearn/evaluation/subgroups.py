"""Effects within the levels of some variables: interaction tests and simultaneous intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.data.samples.subgroups import Partition
from sdlearn.evaluation.effects import Effects
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.shrinkage import Shrunken, shrink
from sdlearn.options import Array, check_fraction

_DRAWS = 2**15
_NORMAL_DF = 1e9
_LEAST_TAIL = 50 / _DRAWS  # beyond this the draws are too sparse, and Šidák's bound takes over
# The F statistic, and the degrees of freedom of its numerator and denominator.
FTest = tuple[float, float, float]
NO_TEST: FTest = (np.nan, np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable that defines subgroups, with its test of interaction, and one for each arm."""

    name: str
    levels: tuple[Any, ...]
    n_missing: int
    interaction: FTest
    by_arm: tuple[FTest, ...] = ()

    @property
    def pvalue(self) -> float:
        return float(stats.f.sf(*self.interaction))


@dataclass(frozen=True, eq=False)
class Subgroups:
    """The sets of `effects` are the levels of each variable in turn."""

    variables: tuple[Variable, ...]
    effects: Effects
    overall: Effects
    joint: bool
    shrunken: Shrunken | None = None

    @property
    def sets(self) -> list[tuple[Variable, Any]]:
        return [(variable, level) for variable in self.variables for level in variable.levels]

    @cached_property
    def _least_pvalues(self) -> Array:
        """Sorted draws of the least p-value among the estimates, each tested at its true value."""
        estimates = self.effects.estimates
        usable = ~np.isnan(estimates.df)
        errors = estimates.std_err[usable]
        values, vectors = np.linalg.eigh(
            estimates.covariance[np.ix_(usable, usable)] / np.outer(errors, errors)
        )
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        normal = stats.qmc.MultivariateNormalQMC(np.zeros(len(root)), seed=0)
        largest = [abs(normal.random(_DRAWS // 8) @ root).max(axis=1) for _ in range(8)]
        return np.sort(2 * stats.norm.sf(np.concatenate(largest)))

    def table(self, alpha: float) -> pd.DataFrame:
        """As `Estimates.table`; if `joint`, with wider intervals and ``pvalue_adj``."""
        check_fraction("alpha", alpha)
        count = np.count_nonzero(~np.isnan(self.effects.estimates.df))
        if not self.joint or count < 2:
            table = self.effects.estimates.table(alpha)
            return table.assign(pvalue_adj=table.pvalue) if self.joint else table
        draws, each = self._least_pvalues, -np.expm1(np.log1p(-alpha) / count)
        if alpha > _LEAST_TAIL:
            each = np.clip(np.quantile(draws, alpha), each, alpha)
        table = self.effects.estimates.table(float(each))
        pvalues = table.pvalue.to_numpy()
        with np.errstate(divide="ignore"):
            sidak = -np.expm1(count * np.log1p(-pvalues))
        drawn = np.maximum(np.searchsorted(draws, pvalues) / len(draws), _LEAST_TAIL)
        return table.assign(pvalue_adj=np.clip(drawn, pvalues, sidak))


def _within_variable(effects: Effects, sets: range) -> Array:
    """For each arm, each level minus the first, among the levels that have an interval."""
    width, size, blocks = len(effects.others), len(effects.reasons), []
    for arm in range(width):
        usable = [k * width + arm for k in sets if not effects.reasons[k * width + arm]]
        levels = 1.0 * np.equal.outer(usable, np.arange(size))
        blocks.append(levels[1:] - levels[:1])
    return np.vstack(blocks)


def level_contrasts(effects: Effects, sizes: Sequence[int]) -> list[Array]:
    """For variables with so many levels each, the contrasts that are zero without interaction."""
    ends = zip(sizes, np.cumsum(sizes), strict=True)
    return [_within_variable(effects, range(stop - size, stop)) for size, stop in ends]


def arm_contrasts(effects: Effects, contrasts: Array) -> list[Array]:
    """One variable's contrasts for each arm but `versus` in turn; none where there is only one."""
    if len(effects.others) < 2:
        return []
    arms = np.array(effects.cells)[:, 1]
    return [contrasts[contrasts[:, arms == arm].any(axis=1)] for arm in effects.others]


def hotelling(values: Array, covariance: Array, wishart_df: float) -> FTest:
    """The Wald test that all values are zero, allowing for the noise in their covariance."""
    count, errors = len(values), np.sqrt(covariance.diagonal())
    wishart_df = min(wishart_df, _NORMAL_DF)
    correlation, df = covariance / np.outer(errors, errors), wishart_df - count + 1
    if df <= 0 or np.linalg.eigvalsh(correlation)[0] < 1e-10:
        return NO_TEST
    wald = values / errors @ np.linalg.solve(correlation, values / errors)
    return float(wald / count * df / wishart_df), float(count), float(df)


def estimate_subgroups(
    estimator: Estimator,
    partitions: Sequence[Partition],
    overall: Effects,
    *,
    joint: bool = False,
    shrunken: bool = False,
) -> Subgroups:
    sets = [rows for one in partitions for rows in one.rows]
    # Shrinkage needs the levels' covariance with the overall effect.
    by_level = estimator.within(sets + [np.arange(estimator.whole.sample.n)] * shrunken)
    effects = by_level.effects(overall.scale)
    estimates = effects.estimates

    def test(contrasts: Array) -> FTest:
        if not len(contrasts):
            return NO_TEST
        values, df = (
            contrasts @ np.nan_to_num(estimates.values),
            by_level.joint_df(overall.scale, contrasts),
        )
        return hotelling(values, contrasts @ estimates.covariance @ contrasts.T, df)

    contrasts = level_contrasts(effects, [len(one.levels) for one in partitions])
    variables = tuple(
        Variable(
            one.name,
            one.levels,
            one.n_missing,
            test(own),
            tuple(map(test, arm_contrasts(effects, own))),
        )
        for one, own in zip(partitions, contrasts, strict=True)
    )
    pulled = shrink(estimator, estimates, overall, partitions) if shrunken else None
    return Subgroups(variables, effects.first(len(sets)), overall, joint, pulled)
