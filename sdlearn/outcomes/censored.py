"""Rubin and van der Laan's doubly robust stand-in for an outcome that censoring may hide.

With V = f(T) if it was seen and Q(U) if not, the transform is

    R* = V / G(U-) - ∫ Q d(1/G), over the times before U.

Q is taken as constant between a few dozen knots, and G is read at the exact times. The integral
is then a short sum, and R* has the right mean under the right G however coarse the knots are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.hazard_learners import learn_hazard
from sdlearn.nuisance.hazards import Hazard, Process
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array

_EVENT_KNOTS = 24
_EVEN_KNOTS = 12
_CHUNK_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Timeline:
    """Follow-up as far as the horizon. f(T) is min(T, h) if `restricted_mean`, else 1{T > h}."""

    time: Array
    status: Array
    horizon: float
    restricted_mean: bool

    @cached_property
    def event(self) -> Array:
        return (self.status == 1) & (self.time <= self.horizon)

    @cached_property
    def censored(self) -> Array:
        """Whether f(T) is hidden. Whoever is censored at the horizon itself has outlived it."""
        return (self.status == 0) & (self.time < self.horizon)

    @cached_property
    def seen(self) -> Array:
        """f(T), with the censored rows taken as event-free."""
        if self.restricted_mean:
            return np.where(self.event, self.time, self.horizon)
        return 1.0 - self.event

    @cached_property
    def knots(self) -> Array:
        """From 0 to the horizon. Every time at which many events tie is among them."""
        times = np.sort(self.time[self.event])
        if len(np.unique(times)) > _EVENT_KNOTS + _EVEN_KNOTS:
            even = np.arange(1, _EVEN_KNOTS) / _EVEN_KNOTS * self.horizon
            by_rank = times[np.arange(1, _EVENT_KNOTS) * len(times) // _EVENT_KNOTS]
            times = np.concatenate([times[np.searchsorted(times[:-1], even)], by_rank, times[-1:]])
        return np.unique(np.concatenate([[0.0, self.horizon], times]))

    @cached_property
    def _distinct(self) -> Array:
        return np.unique(np.concatenate([np.minimum(self.time, self.horizon), self.knots]))

    def ticks(self, times: Array) -> Array:
        """An event's place on the clock. A censoring at the same time comes one tick later."""
        return 2 * np.searchsorted(self._distinct, times)

    @cached_property
    def clock(self) -> Array:
        return self.ticks(np.minimum(self.time, self.horizon)) + ~self.event


@dataclass(frozen=True, eq=False)
class Transformed:
    """R*, each row's chance of remaining uncensored until the horizon, and the models' scores."""

    response: Array
    uncensored: Array
    event_scores: CandidateScores
    censoring_scores: CandidateScores


def least_chance(n: int) -> float:
    """The floor of G. It falls with n, so that it leaves no bias in the limit."""
    return float(min(5 / (np.sqrt(n) * np.log(n + 1)), 0.1))


def _expected_after(timeline: Timeline, before: Array, after: Array) -> Array:
    """Q between each pair of knots, from the cumulative hazards around each: knots by rows."""
    knots = timeline.knots
    through = np.exp(after[:-1] - before[1:])  # the chance of reaching the next knot
    past = np.exp(before[1:] - after[1:])  # and then of having no event at it
    expected = np.empty_like(through)
    onwards = np.full(through.shape[1], knots[-1] if timeline.restricted_mean else 1.0)
    for k in range(len(knots) - 2, -1, -1):
        at_knot, inside = 0.0, 0.0
        if timeline.restricted_mean:
            at_knot, inside = knots[k + 1], (knots[k] + knots[k + 1]) / 2
        at_end = at_knot + past[k] * (onwards - at_knot)
        onwards = inside + through[k] * (at_end - inside)
        expected[k] = (onwards + at_end) / 2
    return expected


def _transform_rows(
    timeline: Timeline, event: Hazard, censoring: Hazard, rows: Array, arm: Array
) -> Array:
    """R* and G(h-) as two columns. `arm` is that of each of the `rows`."""
    ticks, clock = timeline.ticks(timeline.knots), timeline.clock[rows]
    event_risk, censoring_risk = np.exp(event.log_risk(rows)), np.exp(censoring.log_risk(rows))
    before, after, lost = np.empty((3, len(ticks), len(rows)))
    lost_by_exit = np.empty(len(rows))
    for one in range(len(event.ticks)):
        own = np.flatnonzero(arm == one)
        before[:, own] = event.baseline_before(one, ticks) @ event_risk[own].T
        after[:, own] = event.baseline_before(one, ticks + 1) @ event_risk[own].T
        lost[:, own] = censoring.baseline_before(one, ticks) @ censoring_risk[own].T
        by_period = censoring.baseline_before(one, clock[own]) * censoring_risk[own]
        lost_by_exit[own] = by_period.sum(axis=1)
    expected = _expected_after(timeline, before, after)
    lost_by_exit = np.minimum(lost_by_exit, -np.log(least_chance(len(timeline.time))))
    # 1/G, which stops growing when the row leaves.
    inverse = np.exp(np.minimum(lost, lost_by_exit))
    last = np.searchsorted(ticks[1:-1], clock, side="right")
    value = np.where(
        timeline.censored[rows], expected[last, np.arange(len(rows))], timeline.seen[rows]
    )
    response = value * inverse[-1] - np.einsum("kn,kn->n", expected, np.diff(inverse, axis=0))
    return np.column_stack([response, np.exp(-lost[-1])])


def transform(
    timeline: Timeline,
    arm: Array,
    covariates: Array,
    folds: Folds,
    censoring_candidates: Sequence[Any],
    event_candidates: Sequence[Any] = ("auto",),
) -> Transformed:
    """Each row's R* from models that did not see it, averaged over the splits."""
    events = Process(timeline.clock, timeline.event, arm, int(arm.max()) + 1, covariates)
    losses = replace(events, failed=timeline.censored)
    event_models, event_scores = learn_hazard(events, folds, event_candidates)
    censoring_models, censoring_scores = learn_hazard(losses, folds, censoring_candidates)

    def on_test_rows(fold: Fold, event: Hazard, censoring: Hazard) -> Array:
        chunks = np.array_split(fold.test, len(fold.test) // _CHUNK_ROWS + 1)
        return np.vstack(
            [_transform_rows(timeline, event, censoring, rows, arm[rows]) for rows in chunks]
        )

    response, uncensored = folds.average(folds.map(on_test_rows, event_models, censoring_models)).T
    return Transformed(response.copy(), uncensored.copy(), event_scores, censoring_scores)
