"""The average effect if each arm's missing outcomes were shifted. It needs no refit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from sdlearn.evaluation.effects import Effects, compare_arms
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.means import ArmMeans, arm_means
from sdlearn.evaluation.scores import OutcomeModel
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_STEPS = 4  # on each side of no shift
_FARTHEST = 20.0  # standard deviations of the outcome


@dataclass(frozen=True, eq=False)
class Shiftable:
    """The arms' means, and their shares of missing outcomes, with the `covariance` of them all.

    `spread` is the observed outcomes' standard deviation, and `imputed` each arm's mean for its
    missing outcomes.
    """

    means: ArmMeans
    missing: Array
    covariance: Array
    arms: tuple[Any, ...]
    scale: str
    versus: int
    spread: float
    imputed: Array

    @classmethod
    def of(cls, estimator: Estimator, scale: str) -> Shiftable:
        scores, sample = estimator.trial.scores, estimator.trial.sample
        scores.kind.refuse(
            "tipping_point",
            status="To see how much the censoring could matter, recode an arm's early losses as "
            "events at their last contact, and fit again. Name what predicts leaving in "
            "censoring=.",
        )
        if sample.missing.has_outcome is None:
            raise InputError(
                "tipping_point shifts the missing outcomes that dropout keeps in the analysis. "
                "Build the model with dropout='auto'."
            )
        if sample.missing.has_outcome.all():
            raise InputError("No outcome is missing, so there is no tipping point.")
        absent, arm = 1.0 - sample.missing.has_outcome, sample.arm
        weights = scores.inverse_probability * sample.design.weights
        totals = np.bincount(arm, weights * absent)
        shares, varied = totals / np.bincount(arm, weights), estimator.trial.variance_scores
        model = OutcomeModel(np.tile(shares, (sample.n, 1)))
        of_missing = replace(
            varied, sample=replace(varied.sample, outcome=absent), learn_model=lambda: model
        )
        imputed = np.bincount(arm, weights * absent * sample.outcome)
        return cls(
            estimator.means,
            shares,
            arm_means([varied, of_missing]).covariance,
            sample.arms,
            scale,
            estimator.versus,
            float(sample.given_outcome[sample.missing.has_outcome].std()),
            imputed / np.where(totals > 0, totals, np.nan),
        )

    def at(self, arm: int, shift: float, shifts_versus: Any = (0,)) -> Effects:
        """With a set for each of the shifts of `versus`."""
        unit = np.eye(len(self.arms))
        shifts = shift * unit[arm] + np.outer(shifts_versus, unit[self.versus])
        change = np.tile(np.hstack([unit, unit]), (len(shifts), 1))
        change[:, len(unit) :] *= shifts.reshape(-1, 1)
        moved = replace(
            self.means.repeated(len(shifts)),
            means=self.means.means + shifts * self.missing,
            covariance=change @ self.covariance @ change.T,
        )
        return compare_arms(moved, self.arms, self.scale, self.versus)

    @property
    def others(self) -> list[int]:
        return [arm for arm in range(len(self.arms)) if arm != self.versus]

    def row(self, arm: int, shift: float, alpha: float) -> pd.Series:
        return self.at(arm, shift).estimates.table(alpha).iloc[self.others.index(arm)]

    def grid(self, arm: int, shifts: Array, alpha: float) -> pd.DataFrame:
        """One arm's effect at every pair of shifts."""
        own = slice(self.others.index(arm), None, len(self.others))
        rows = (self.at(arm, shift, shifts) for shift in shifts)
        frames = [one.frame(one.estimates.table(alpha)).iloc[own] for one in rows]
        table = pd.concat(frames, ignore_index=True)
        table.insert(2, "shift_arm", shifts.repeat(len(shifts)))
        table.insert(3, "shift_versus", np.tile(shifts, len(shifts)))
        return table

    def tipping_shift(self, arm: int, alpha: float) -> float:
        """The least shift in this arm alone that changes the test's verdict; NaN if none does."""
        start = self.row(arm, 0, alpha)
        if np.isnan(start.pvalue) or not self.missing[arm]:
            return np.nan
        sign = 1.0 if start.coef > 0 else -1.0
        direction = -sign if start.pvalue < alpha else sign
        end = "ci_lower" if sign > 0 else "ci_upper"
        reach = _FARTHEST * self.spread
        if self.means.is_risk:  # the missing outcomes' own risk stays within 0 to 1
            reach = float(
                np.clip(1 - self.imputed[arm] if direction > 0 else self.imputed[arm], 0, 1)
            )

        def edge(size: float) -> float:
            return float(self.row(arm, direction * size, alpha)[end])

        sizes = reach * np.linspace(0, 1, 13) ** 2
        for near, far in pairwise(sizes):
            if edge(far) * start[end] <= 0:
                return float(direction * optimize.brentq(edge, near, far))
        return np.nan

    def default_shifts(self) -> Array:
        """Round steps that reach past the tipping point, and at least one standard deviation."""
        tips = np.nan_to_num([abs(self.tipping_shift(arm, 0.05)) for arm in self.others])
        reach = max(1.2 * tips.max(), self.spread)
        decade = 10 ** np.floor(np.log10(reach / _STEPS))
        step = next(one * decade for one in (1, 2, 2.5, 5, 10) if one * decade * _STEPS >= reach)
        step = min(step, 1 / _STEPS) if self.means.is_risk else step
        return np.array([float(f"{k * step:.12g}") for k in range(-_STEPS, _STEPS + 1)])


def read_shifts(shifts: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(shifts, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not 0 < len(values) <= 101 or not np.isfinite(values).all():
        raise InputError(
            "shifts must be a list of up to 101 numbers in the outcome's units, not "
            f"{shifts!r:.60}."
        )
    return np.unique(values)
