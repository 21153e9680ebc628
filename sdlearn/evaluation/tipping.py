"""The average effect if each arm's missing outcomes were shifted. It needs no refit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from sdlearn.data.samples.sample import Sample
from sdlearn.evaluation.effects import Effects, compare_arms
from sdlearn.evaluation.hypotheses import NO_MORE_TESTS, Hypotheses
from sdlearn.evaluation.means import ArmMeans
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_STEPS = 4  # on each side of no shift
_FARTHEST = 20.0  # standard deviations of the outcome


@dataclass(frozen=True, eq=False)
class Shiftable:
    """The arms' means, and their shares of missing outcomes, with the `covariance` of them all.

    `spread` is the observed outcomes' standard deviation, and `imputed` each arm's mean for its
    missing outcomes. Where a shift in one arm moves the others' adjusted means too, `missing` has
    a row for each arm that is shifted.
    """

    means: ArmMeans
    missing: Array
    covariance: Array
    arms: tuple[Any, ...]
    scale: str
    versus: int
    spread: float
    imputed: Array
    hypotheses: Hypotheses = NO_MORE_TESTS

    @classmethod
    def of(
        cls,
        means: ArmMeans,
        missing: Array,
        covariance: Array,
        imputed: Array,
        sample: Sample,
        scale: str,
        versus: int,
    ) -> Shiftable:
        if not missing.any():
            raise InputError("No outcome is missing, so there is no tipping point.")
        seen = sample.missing.has_outcome
        spread = float(sample.given_outcome[slice(None) if seen is None else seen].std())
        return cls(means, missing, covariance, sample.arms, scale, versus, spread, imputed)

    def at(self, arm: int, shift: float, shifts_versus: Any = (0,)) -> Effects:
        """With a set for each of the shifts of `versus`."""
        unit = np.eye(len(self.arms))
        shifts = shift * unit[arm] + np.outer(shifts_versus, unit[self.versus])
        moves = (
            np.kron(shifts, unit) if self.missing.ndim > 1 else np.vstack(shifts[:, :, None] * unit)
        )
        change = np.hstack([np.tile(unit, (len(shifts), 1)), moves])
        moved = replace(
            self.means.repeated(len(shifts)),
            means=self.means.means + (moves @ self.missing.ravel()).reshape(shifts.shape),
            covariance=change @ self.covariance @ change.T,
        )
        return compare_arms(moved, self.arms, self.scale, self.versus)

    @property
    def others(self) -> list[int]:
        return [arm for arm in range(len(self.arms)) if arm != self.versus]

    def row(self, arm: int, shift: float, alpha: float) -> pd.Series:
        return self.hypotheses.table(self.at(arm, shift), alpha).iloc[self.others.index(arm)]

    def grid(self, arm: int, shifts: Array, alpha: float) -> pd.DataFrame:
        """One arm's effect at every pair of shifts."""
        own = slice(self.others.index(arm), None, len(self.others))
        rows = (self.at(arm, shift, shifts) for shift in shifts)
        frames = [one.frame(self.hypotheses.table(one, alpha)).iloc[own] for one in rows]
        table = pd.concat(frames, ignore_index=True)
        table.insert(2, "shift_arm", shifts.repeat(len(shifts)))
        table.insert(3, "shift_versus", np.tile(shifts, len(shifts)))
        return table

    def tipping_shift(self, arm: int, alpha: float) -> float:
        """The least shift in this arm alone that changes the test's verdict; NaN if none does."""
        start = self.row(arm, 0, alpha)
        if np.isnan(start.pvalue) or not self.missing[arm].any():
            return np.nan
        boundary, null, is_above = self.hypotheses.boundary, 0.0, start.coef > 0
        if boundary is not None:
            null = boundary if self.scale == "difference" else np.log(boundary)
            is_above = self.hypotheses.maximize
        sign, end = (1.0, "ci_lower") if is_above else (-1.0, "ci_upper")
        direction = -sign if sign * (start[end] - null) > 0 else sign
        reach = _FARTHEST * self.spread
        if self.means.is_risk:  # the missing outcomes' own risk stays within 0 to 1
            reach = float(
                np.clip(1 - self.imputed[arm] if direction > 0 else self.imputed[arm], 0, 1)
            )

        def edge(size: float) -> float:
            return float(self.row(arm, direction * size, alpha)[end] - null)

        sizes = reach * np.linspace(0, 1, 13) ** 2
        for near, far in pairwise(sizes):
            if edge(far) * (start[end] - null) <= 0:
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
