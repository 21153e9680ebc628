"""Kaplan-Meier curves of some of the patients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdlearn.options import Array
from sdlearn.outcomes.censored import Timeline


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """A Kaplan-Meier curve.

    `survival` holds from each of `times` to the next. `exits` are all rows' times, sorted.
    """

    times: Array
    survival: Array
    exits: Array

    def at_risk(self, times: Array) -> Array:
        return len(self.exits) - np.searchsorted(self.exits, times)


def kaplan_meier(timeline: Timeline, rows: Array, weights: Array) -> SurvivalCurve:
    """Of these rows, from 0 to the horizon or to the end of their follow-up."""
    time, weights = timeline.time[rows], weights[rows]
    if not len(time):
        return SurvivalCurve(time, time, time)
    times, position = np.unique(time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(position, weights)[::-1])[::-1]
    failing = np.bincount(position, weights * timeline.event[rows])
    steps = failing > 0
    survival = np.concatenate([[1.0], np.cumprod(1 - failing[steps] / at_risk[steps])])
    return SurvivalCurve(
        np.concatenate([[0.0], times[steps], [min(times[-1], timeline.horizon)]]),
        np.append(survival, survival[-1]),
        np.sort(time),
    )


def kaplan_meier_mean(timeline: Timeline, rows: Array) -> float:
    """The mean of f(T) among these rows; NaN if their follow-up stops short of the horizon."""
    if not timeline.reaches_horizon(rows):
        return np.nan
    curve = kaplan_meier(timeline, rows, np.ones(len(timeline.time)))
    if timeline.restricted_mean:
        return float(curve.survival[:-1] @ np.diff(curve.times))
    return float(curve.survival[-1])
