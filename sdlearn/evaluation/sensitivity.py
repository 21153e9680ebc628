"""Bounds on an average effect under an unmeasured confounder.

They are those of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis. The confounder explains a
share cf_y of the outcome's residual variance, and a share cf_d of the variance of the weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.records import Data
from sdlearn.evaluation.effects import Effects, functionals_of
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.scores import Scores
from sdlearn.evaluation.yardsticks import yardsticks
from sdlearn.options import Array


def _strength(cf_y: Array | float, cf_d: Array | float) -> Array:
    """The largest bias, in units of `Sensitivity.unit`."""
    return np.sqrt(cf_y * cf_d / (1 - np.asarray(cf_d)))


def _equal_shares(size: float) -> float:
    """The cf_y = cf_d that has this `_strength`."""
    return float((np.sqrt(size**4 + 4 * size**2) - size**2) / 2)


def e_value(ratio: float) -> float:
    """VanderWeele and Ding's."""
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """For each of the `effects`: the `unit` of its bias, its variance, and their covariance.

    `yardsticks` has cf_y and cf_d for each effect and each of the measured `variables`. `ratios`
    are the same effects as ratios, where they have E-values. In older files cf_y is not a
    partial R², but its odds.
    """

    effects: Effects
    unit: Array
    unit_variance: Array
    covariance: Array
    variables: tuple[str, ...]
    yardsticks: Array
    ratios: Effects | None
    cf_y: float
    cf_d: float
    are_partial_r2: bool = True

    def bound(self, k: int, size: float, alpha: float | None = None) -> float:
        """At a signed strength; with `alpha`, the far end of that bound's interval."""
        estimates = self.effects.estimates
        value = float(estimates.values[k] + size * self.unit[k])
        if alpha is None:
            return value
        variance = (
            estimates.covariance[k, k]
            + 2 * size * self.covariance[k]
            + size**2 * self.unit_variance[k]
        )
        return float(
            value
            + np.copysign(stats.t.isf(alpha / 2, estimates.df[k]) * np.sqrt(max(variance, 0)), size)
        )

    def bounds(self, k: int, cf_y: float, cf_d: float, alpha: float | None = None) -> Array:
        """The lower and the upper one under such a confounder, as they are shown."""
        size = max(float(_strength(cf_y, cf_d)), 1e-300)
        return self.shown(np.array([self.bound(k, sign * size, alpha) for sign in (-1, 1)]))

    def nearer_bound(self, k: int, cf_y: Array, cf_d: Array) -> Array:
        value = self.effects.estimates.values[k]
        return value - np.sign(value) * self.unit[k] * _strength(cf_y, cf_d)

    def shown(self, values: Array) -> Array:
        return values if self.effects.scale == "difference" else np.exp(values)

    def ranked(self, k: int) -> list[int]:
        """The measured variables, strongest first."""
        return np.argsort(-_strength(*self.yardsticks[k].T), kind="stable").tolist()

    def robustness(self, k: int, alpha: float | None = None) -> float:
        """The equal shares at which the effect, or with `alpha` its interval, reaches no effect."""
        value = self.effects.estimates.values[k]
        if np.isnan(self.effects.estimates.df[k]):
            return np.nan
        erased, sign = abs(value) / self.unit[k], -np.sign(value)
        if alpha is None:
            return _equal_shares(erased)
        if self.bound(k, sign * 1e-300, alpha) * value <= 0:
            return 0.0
        return _equal_shares(
            optimize.brentq(lambda size: self.bound(k, sign * size, alpha), 1e-300, erased)
        )

    def table(self, alpha: float) -> pd.DataFrame:
        table = self.effects.frame(self.effects.estimates.table(alpha))[["arm", "versus", "effect"]]
        count = len(table)
        for name, level in (("bound", None), ("ci", alpha)):
            ends = [self.bounds(k, self.cf_y, self.cf_d, level) for k in range(count)]
            table[[f"{name}_lower", f"{name}_upper"]] = ends
        table["robustness_value"] = [self.robustness(k) for k in range(count)]
        table["robustness_value_ci"] = [self.robustness(k, alpha) for k in range(count)]
        if self.ratios is not None:
            ratios = self.ratios.frame(self.ratios.estimates.table(alpha))
            table["e_value"] = ratios.effect.map(e_value)
            table["e_value_ci"] = np.clip(1, ratios.ci_lower, ratios.ci_upper).map(e_value)
        return table


def _unit(scores: Scores, slopes: Array, design: StudyDesign) -> tuple[float, float, float]:
    """√(σ²ν²), its variance, and its covariance with the effect, which has these `slopes`."""
    sample, weights = scores.sample, scores.sample.design.weights / scores.sample.n
    total = weights @ scores.row_weights
    representer, squares = scores.arm_weights @ slopes / total, scores.residuals**2
    moment = (
        scores.tilt_counts
        * scores.tilt_weights
        * (slopes**2 / scores.divisors).sum(axis=1)
        / total**2
    )
    sizes = 2 * moment - representer**2
    if sample.exposure is not None or weights @ sizes <= 0:
        sizes = representer**2
    sigma2, nu2 = weights @ squares, weights @ sizes
    unit = float(np.sqrt(sigma2 * nu2))
    of_unit = (sigma2 * (sizes - nu2) + nu2 * (squares - sigma2)) / (2 * unit)
    of_effect = (
        (scores.values - np.outer(scores.row_weights, weights @ scores.values / total))
        @ slopes
        / total
    )
    sums = design.sums(np.column_stack([of_unit, of_effect]) * weights[:, None])
    return unit, float(sums[:, 0] @ sums[:, 0]), float(sums[:, 0] @ sums[:, 1])


def sensitivity_of(
    data: Data,
    estimator: Estimator,
    effects: Effects,
    ratios: Effects | None,
    shares: tuple[float, float],
) -> Sensitivity:
    scores, design, target = estimator.trial.scores, estimator.trial.design, estimator.target
    units = []
    for position, arm in enumerate(effects.others):
        own = scores.tilted(target, arm)
        slopes = functionals_of(own.means[None], effects.scale, effects.versus).toarray()[position]
        units.append(_unit(own, slopes, design) if slopes.any() else (np.nan,) * 3)
    unit, variance, covariance = np.transpose(units)
    return Sensitivity(
        effects,
        unit,
        variance,
        covariance,
        *yardsticks(data, scores, effects, target),
        ratios,
        *shares,
    )
