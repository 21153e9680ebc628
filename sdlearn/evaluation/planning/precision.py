"""The variance that an average effect would have in the new trial.

It is the fit's own, times the change that the allocation and the effect make. Its error is the
jackknife's, on the log scale.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sdlearn.evaluation.effects import FROM_SCALE, Effects, on_scale
from sdlearn.evaluation.planning.allocation import Pilot
from sdlearn.evaluation.planning.power import Precision
from sdlearn.evaluation.proportions import Proportions
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_LEAST_EVENTS = 3
_EDGE = 1e-6


def log_error(left_out: Array, pilot: Pilot) -> float:
    """From the variance without each unit. The arms' sizes are no source of error."""
    logs, arms = np.log(np.maximum(left_out, _EDGE * left_out.max())), pilot.unit_arms
    gaps = logs - (np.bincount(arms, logs) / np.bincount(arms))[arms]
    return float(np.sqrt(gaps @ gaps))


@dataclass(frozen=True, eq=False)
class PlannedAverage:
    """One arm against the reference, if its true `effect` (a log, for ratios) is as planned.

    The reference keeps its mean. Where the variance follows the mean, the arm takes that of its
    planned mean: binomial for a risk, and under a log link negative binomial, or with a constant
    coefficient of variation. An effect at one visit is of its `rows`.
    """

    pilot: Pilot
    effects: Effects
    arm: int
    effect: float
    rows: Array | slice = field(default_factory=lambda: slice(None))

    @property
    def _is_risk(self) -> bool:
        return self.effects.is_risk and self.effects.counts.events is not None

    @property
    def _observed(self) -> Array:
        return self.effects.means.values[[0, self.arm]]

    def _planned(self, reference: Array) -> Array:
        scale = self.effects.scale
        return FROM_SCALE[scale](on_scale(reference, scale)[0] + self.effect)

    @cached_property
    def means(self) -> tuple[float, float] | None:
        if not self._is_risk and self.effects.scale == "difference":
            return None
        return float(self._observed[0]), float(self._planned(self._observed[:1])[0])

    def check(self) -> None:
        if not self._is_risk:
            return
        counts, pair = self.effects.counts, [0, self.arm]
        assert counts.events is not None and self.means is not None
        events, rows = counts.events[0, pair], counts.with_outcome[0, pair]
        inside = (self._observed > 0) & (self._observed < 1)
        if np.minimum(events, rows - events).min() < _LEAST_EVENTS or not inside.all():
            raise InputError(
                f"To plan for a risk, each arm needs at least {_LEAST_EVENTS} patients with the "
                f"event and {_LEAST_EVENTS} without, but there are {events[0]:.0f} events in "
                f"{rows[0]:.0f} and {events[1]:.0f} in {rows[1]:.0f}. Use a larger study."
            )
        if not 0 < self.means[1] < 1:
            raise InputError(
                f"effect would take a probability of {self.means[0]:.3g} in the reference arm to "
                f"{self.means[1]:.3g}. Check its size and its sign."
            )

    def _slopes(self, means: Array, poisson_share: float) -> Array:
        """For rows of the two arms' means: what multiplies each one's error in the effect."""
        if self.means is None:
            return np.broadcast_to([-1.0, 1.0], means.shape)
        means = np.clip(means, _EDGE * self._observed, 1 - _EDGE if self._is_risk else np.inf)
        planned, seen = self._planned(means[:, 0]), means[:, 1]
        if self._is_risk:
            planned = np.clip(planned, _EDGE, 1 - _EDGE)
            change = planned * (1 - planned) / (seen * (1 - seen))
        else:
            change = poisson_share * planned / seen + (1 - poisson_share) * (planned / seen) ** 2
        first, second = (on_scale(one, self.effects.scale)[1] for one in (means[:, 0], planned))
        return np.column_stack([-first, second * np.sqrt(change)])

    def _poisson_share(self, variance: float) -> float:
        """Of the variance of the arm's mean, in the data."""
        sample = self.pilot.sample
        counts = sample.outcome[self.rows][sample.arm[self.rows] == self.arm]
        if self.means is None or (counts % 1).any() or not counts.any():
            return 0.0
        return min(self._observed[1] ** 2 / counts.sum() / variance, 1.0)

    def _influence(self, scores: Scores, factors: Array | float) -> Array:
        """Units × the two arms."""
        residuals = scores.arm_weights * scores.residuals[:, None]
        gaps = scores.values - residuals - np.outer(scores.row_weights, scores.means)
        rows = np.zeros((self.pilot.sample.n, residuals.shape[1]))
        rows[self.rows] = gaps + residuals * np.sqrt(np.reshape(factors, (-1, 1)))
        return self.pilot.sample.design.sums(rows[:, [0, self.arm]]) / scores.row_weights.sum()

    def _null_spread(self, margin: float | None) -> float:
        """At a margin, a risk must pass the score test too."""
        if margin is None or not self._is_risk or self.means is None:
            return 1.0
        scale, risks = self.effects.scale, np.array(self.means[::-1])[:, None]
        sizes = self.pilot.chances[:1, [self.arm, 0]].T
        at_margin = Proportions(risks, sizes, np.ones(1), scale).restricted(np.array([margin]))
        null, true = (
            np.sum(on_scale(one, scale)[1] ** 2 * one * (1 - one) / sizes)
            for one in (np.clip(at_margin, _EDGE, 1 - _EDGE), risks)
        )
        return float(max(np.sqrt(null / true), 1.0))

    def precision(self, scores: Scores, estimated: Effects, margin: float | None) -> Precision:
        """By the method that gave these `scores`, and from them the `estimated` effects."""
        pilot, pair = self.pilot, [0, self.arm]
        factors = pilot.row_factors(normalised=scores.model.residual_weights is not None)
        before, after = self._influence(scores, 1.0), self._influence(scores, factors[self.rows])
        reported = estimated.means.covariance[np.ix_(pair, pair)]
        share = self._poisson_share(reported[1, 1])
        (slopes,) = self._slopes(self._observed[None], share)
        # The reported covariance has the corrections for few clusters and for strata. It also
        # allows for patients who had no chance of an arm, and a randomised trial has none.
        correction = slopes @ reported @ slopes / np.sum((before @ slopes) ** 2)
        if pilot.allocation is not None and pilot.sample.propensity.candidates:
            correction = 1.0
        each = self._slopes(self._observed - before, share)
        left_out = (
            np.sum(each @ (after.T @ after) * each, axis=1) - np.sum(each * after, axis=1) ** 2
        )
        return Precision(
            float(pilot.size * correction * np.sum((after @ slopes) ** 2)),
            log_error(left_out, pilot),
            pilot.relative_df(estimated.estimates.df[self.arm - 1], self.arm),
            self._null_spread(margin),
        )
