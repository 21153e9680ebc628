"""Kaplan-Meier curves of some of the patients; with competing events, Aalen and Johansen's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.columns.status import CENSORED
from sdlearn.options import Array
from sdlearn.outcomes.censored import Timeline

_MOST_WORK, _LEAST_TIMES = 1_000_000, 50


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """A Kaplan-Meier curve.

    `survival` is one less the cumulative incidence. It holds from each of `times` to the next.
    `exits` are all rows' times, sorted, and `censored` those that ended with no event.
    """

    times: Array
    survival: Array
    exits: Array
    censored: Array

    def at(self, times: Array) -> Array:
        return self.survival[np.searchsorted(self.times, times, side="right") - 1]

    def at_risk(self, times: Array) -> Array:
        return len(self.exits) - np.searchsorted(self.exits, times)


@dataclass(frozen=True, eq=False)
class _LifeTable:
    """At each distinct time: the weight at risk, and the chances of the event and of any event.

    `reaching` is the chance of no event before it, and `loss` what an event there takes from f(T).
    """

    times: Array
    position: Array
    at_risk: Array
    event: Array
    ended: Array
    reaching: Array
    loss: Array

    @classmethod
    def of(cls, timeline: Timeline, rows: Array, weights: Array) -> _LifeTable:
        times, position = np.unique(timeline.time[rows], return_inverse=True)
        at_risk = np.cumsum(np.bincount(position, weights[rows])[::-1])[::-1]
        event = np.bincount(position, (weights * timeline.event)[rows]) / at_risk
        ended = np.bincount(position, (weights * timeline.ended)[rows]) / at_risk
        reaching = np.append(1.0, np.cumprod(1 - ended[:-1]))
        loss = timeline.largest - timeline.restricted_mean * times
        return cls(times, position, at_risk, event, ended, reaching, loss)


def kaplan_meier(timeline: Timeline, rows: Array, weights: Array) -> SurvivalCurve:
    """Of these rows, from 0 to the horizon or to the end of their follow-up."""
    time = timeline.time[rows]
    if not len(time):
        return SurvivalCurve(time, time, time, time)
    table = _LifeTable.of(timeline, rows, weights)
    steps = table.event > 0
    survival = np.append(1.0, np.maximum(1 - np.cumsum(table.reaching * table.event)[steps], 0))
    times = np.concatenate([[0.0], table.times[steps], [min(time.max(), timeline.horizon)]])
    censored = time[(timeline.status[rows] == CENSORED) & (time <= timeline.horizon)]
    return SurvivalCurve(times, np.append(survival, survival[-1]), np.sort(time), censored)


def pseudo_values(timeline: Timeline, rows: Array, weights: Array) -> Array:
    """The curve's mean response plus each row's influence, which gives Greenwood's variance."""
    table = _LifeTable.of(timeline, rows, weights)
    loss, reaching = table.loss, table.reaching
    lost, passing = np.cumsum(reaching * table.event * loss), reaching * (1 - table.ended)
    later = (lost[-1] - lost) / np.where(passing > 1e-14, passing, np.inf)
    scale, own = reaching / table.at_risk * weights[rows].sum(), table.position
    jump = timeline.event[rows] * loss[own] - timeline.ended[rows] * later[own]
    expected = np.cumsum(scale * (table.event * loss - table.ended * later))
    return np.asarray(
        timeline.response(timeline.largest - lost[-1] - scale[own] * jump + expected[own])
    )


def standard_errors(
    timeline: Timeline, rows: Array, weights: Array, units: Array, times: Array
) -> Array:
    """Of the curve at these sorted `times`: Greenwood's, or with weights or clusters the robust.

    Among very many times, most are interpolated.
    """
    own = Timeline(timeline.time[rows], timeline.status[rows], timeline.horizon, False)
    weights, units, errors = weights[rows] / weights[rows].sum(), units[rows], []
    count = int(np.clip(_MOST_WORK // len(units), _LEAST_TIMES, None))
    # They change fastest at the two ends.
    ranks = (1 - np.cos(np.linspace(0, np.pi, count))) / 2 * (len(times) - 1)
    exact = times if len(times) <= count else times[np.unique(ranks.round().astype(int))]
    for time in exact:
        values = pseudo_values(replace(own, horizon=time), np.arange(len(units)), weights)
        errors.append(np.linalg.norm(np.bincount(units, weights * (values - weights @ values))))
    return np.interp(times, exact, errors)


def kaplan_meier_mean(timeline: Timeline, rows: Array, weights: Array) -> float:
    """The mean response of these rows; NaN if their follow-up stops short of the horizon."""
    if not timeline.reaches_horizon(rows):
        return np.nan
    table = _LifeTable.of(timeline, rows, weights)
    lost = np.sum(table.reaching * table.event * table.loss)
    kept = timeline.largest - lost
    return float(lost if timeline.is_loss else kept * (kept > 1e-12 * timeline.largest))
