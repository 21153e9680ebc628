"""Each arm's median time, with Brookmeyer and Crowley's interval on the log scale, as in R."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from sdlearn.data.samples.design import StudyDesign
from sdlearn.options import Array

_USUAL_ALPHA = 0.05
_TIE = 1e-8


@dataclass(frozen=True, eq=False)
class Medians:
    """`usual` has each arm's median and the ends of its 95% interval; infinite if not reached.

    Other levels need the `curves`: the times of events, the survival, and the error of its log.
    """

    usual: Array
    curves: tuple[Array, ...] | None

    @classmethod
    def of(cls, time: Array, event: Array, arm: Array, design: StudyDesign) -> Medians:
        by_arm = (arm == k for k in range(arm.max() + 1))
        curves = tuple(_curve(time[rows], event[rows], design.take(rows)) for rows in by_arm)
        return cls(_medians(curves, _USUAL_ALPHA), curves)

    def table(self, alpha: float) -> Array:
        if self.curves is not None:
            return _medians(self.curves, alpha)
        return self.usual * ([1, 1, 1] if alpha == _USUAL_ALPHA else [1, np.nan, np.nan])


def _curve(time: Array, event: Array, design: StudyDesign) -> Array:
    times, position = np.unique(time, return_inverse=True)
    at_risk = np.bincount(position, design.weights)[::-1].cumsum()[::-1]
    events = np.bincount(position, design.weights * event)
    hazard = np.minimum(events / at_risk, 1)
    left = np.where(hazard < 1 - 1e-12, at_risk - events, np.nan)
    variance = np.cumsum(hazard / left)
    if not design.is_simple:  # the infinitesimal jackknife, which is otherwise Greenwood's formula
        variance = _robust_variance(position, event, design, hazard, left)
    return np.array([times, np.cumprod(1 - hazard), np.sqrt(variance)])[:, events > 0]


def _robust_variance(
    position: Array, event: Array, design: StudyDesign, hazard: Array, left: Array
) -> Array:
    units, weights, order = design.units, design.weights, np.argsort(position, kind="stable")
    at_risk, influence = np.bincount(units, weights), np.zeros(design.n_units)
    variance = np.zeros(len(hazard))
    for k, rows in enumerate(np.split(order, np.bincount(position).cumsum()[:-1])):
        if hazard[k]:
            influence -= hazard[k] / left[k] * at_risk
            np.add.at(influence, units[rows], (weights[rows] * event[rows]) / left[k])
            variance[k] = influence @ influence
        np.subtract.at(at_risk, units[rows], weights[rows])
    return variance


def _halfway(times: Array, values: Array) -> float:
    """Where a curve falls to a half; or the middle of the time that it stays exactly there."""
    reached, passed = np.flatnonzero(values < 0.5 + _TIE), np.flatnonzero(values < 0.5 - _TIE)
    return float(times[[*reached[:1], *passed[:1]]].mean()) if len(reached) else np.inf


def _medians(curves: Sequence[Array], alpha: float) -> Array:
    z, rows = stats.norm.isf(alpha / 2), []
    for times, survival, error in curves:
        median = _halfway(times, survival)
        lower, upper = (_halfway(times, survival * np.exp(sign * z * error)) for sign in (-1, 1))
        rows.append([median, min(lower, median), upper])
    return np.array(rows)
