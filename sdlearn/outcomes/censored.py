"""Rubin and van der Laan's doubly robust stand-in for an outcome that censoring may hide.

With V = f(T) if it was seen and Q(U) if not, the transform is

    R* = V / G(U-) - ∫ Q d(1/G), over the times before U.

Q is taken as constant between a few dozen knots, and G is read at the exact times. The integral
is then a short sum, and R* has the right mean under the right G however coarse the knots are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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

    def reaches_horizon(self, rows: Array) -> bool:
        """Rows whose events were all seen are known at any horizon."""
        times = self.time[rows]
        return bool(len(times) and (times.max() >= self.horizon or not self.censored[rows].any()))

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
    """R*, and each row's chance of remaining uncensored until the horizon.

    `variance` is that of R* under each arm, as the two hazard models imply it.
    """

    response: Array
    uncensored: Array
    variance: Array
    event_scores: CandidateScores
    censoring_scores: CandidateScores


def least_chance(n: int) -> float:
    """The floor of G. It falls with n, so that it leaves no bias in the limit."""
    return float(min(5 / (np.sqrt(n) * np.log(n + 1)), 0.1))


@dataclass(frozen=True, eq=False)
class _Curves:
    """Cumulative hazards under one arm, knots by rows.

    The event's is read just `before` and just `after` each knot, and the censoring's before it.
    """

    timeline: Timeline
    before: Array
    after: Array
    lost: Array

    @cached_property
    def _values(self) -> tuple[Array, Array, float]:
        """f(T) for an event between two knots, for one at a knot, and for none."""
        knots = self.timeline.knots * self.timeline.restricted_mean
        return (knots[:-1] + knots[1:]) / 2, knots, knots[-1] or 1.0

    @cached_property
    def expected(self) -> tuple[Array, Array]:
        """Q just after each knot, and just before it."""
        inside, at_knot, never = self._values
        through = np.exp(self.after[:-1] - self.before[1:])  # the chance of reaching the next knot
        past = np.exp(self.before - self.after)  # and that of having no event at a knot
        after, before = np.empty((2, *past.shape))
        after[-1] = never
        for k in range(len(at_knot) - 1, -1, -1):
            before[k] = at_knot[k] + past[k] * (after[k] - at_knot[k])
            if k:
                after[k - 1] = inside[k - 1] + through[k - 1] * (before[k] - inside[k - 1])
        return after, before

    @cached_property
    def between(self) -> Array:
        """Q between each pair of knots."""
        after, before = self.expected
        return (after[:-1] + before[1:]) / 2

    @property
    def most_lost(self) -> float:
        return -np.log(least_chance(len(self.timeline.time)))

    def variance(self) -> Array:
        """That of R* if both models are right: E[(f(T) - Q(T))²/G(T)]."""
        (inside, at_knot, _), (after, before) = self._values, self.expected
        inverse = np.exp(np.minimum(self.lost, self.most_lost))
        reaches, passes = np.exp(-self.before), np.exp(-self.after)
        at_knots = (reaches - passes) * (at_knot[:, None] - after) * (at_knot[:, None] - before)
        within = (after[:-1] - inside[:, None]) * (before[1:] - inside[:, None])
        within *= passes[:-1] - reaches[1:]
        return np.sum(at_knots * inverse, axis=0) + np.sum(
            within * (inverse[:-1] + inverse[1:]) / 2, axis=0
        )

    def response(self, rows: Array, own: Array, lost_by_exit: Array) -> Array:
        """R* of the `rows` that had this arm, which are the columns `own`."""
        timeline, expected = self.timeline, self.between[:, own]
        # 1/G, which stops growing when the row leaves.
        inverse = np.exp(np.minimum(self.lost[:, own], np.minimum(lost_by_exit, self.most_lost)))
        last = np.searchsorted(timeline.ticks(timeline.knots)[1:-1], timeline.clock[rows], "right")
        value = np.where(
            timeline.censored[rows], expected[last, np.arange(len(rows))], timeline.seen[rows]
        )
        return value * inverse[-1] - np.einsum("kn,kn->n", expected, np.diff(inverse, axis=0))


def _transform_rows(
    timeline: Timeline, event: Hazard, censoring: Hazard, rows: Array, arm: Array
) -> Array:
    """Columns for R*, G(h-), and the variance of R* under each arm."""
    ticks, n_arms = timeline.ticks(timeline.knots), len(event.ticks)
    found = np.empty((len(rows), 2 + n_arms))
    for one in range(n_arms):
        given, own = np.full(len(rows), one), np.flatnonzero(arm == one)
        event_risk = np.exp(event.log_risk(rows, given))
        censoring_risk = np.exp(censoring.log_risk(rows, given))
        curves = _Curves(
            timeline,
            event.baseline_before(one, ticks) @ event_risk.T,
            event.baseline_before(one, ticks + 1) @ event_risk.T,
            censoring.baseline_before(one, ticks) @ censoring_risk.T,
        )
        by_period = censoring.baseline_before(one, timeline.clock[rows[own]]) * censoring_risk[own]
        found[own, 0] = curves.response(rows[own], own, by_period.sum(axis=1))
        found[own, 1] = np.exp(-curves.lost[-1, own])
        found[:, 2 + one] = curves.variance()
    return found


def _in_chunks(
    timeline: Timeline, event: Hazard, censoring: Hazard, rows: Array, arm: Array
) -> Array:
    chunks = np.array_split(rows, len(rows) // _CHUNK_ROWS + 1)
    return np.vstack([_transform_rows(timeline, event, censoring, one, arm[one]) for one in chunks])


def _processes(timeline: Timeline, arm: Array, covariates: Array) -> tuple[Process, Process]:
    """The events, and the losses to censoring."""
    events = Process(timeline.clock, timeline.event, arm, int(arm.max()) + 1, covariates)
    return events, replace(events, failed=timeline.censored)


def transform(
    timeline: Timeline,
    arm: Array,
    covariates: Array,
    folds: Folds,
    censoring_candidates: Sequence[Any],
    event_candidates: Sequence[Any] = ("auto",),
) -> Transformed:
    """Each row's R* from models that did not see it, averaged over the splits."""
    events, losses = _processes(timeline, arm, covariates)
    event_models, event_scores = learn_hazard(events, folds, event_candidates)
    censoring_models, censoring_scores = learn_hazard(losses, folds, censoring_candidates)

    def on_test_rows(fold: Fold, event: Hazard, censoring: Hazard) -> Array:
        return _in_chunks(timeline, event, censoring, fold.test, arm)

    found = folds.average(folds.map(on_test_rows, event_models, censoring_models))
    response, uncensored, variance = found[:, 0].copy(), found[:, 1].copy(), found[:, 2:]
    return Transformed(response, uncensored, variance, event_scores, censoring_scores)


def _with_own_baseline(
    process: Process, folds: Folds, candidates: Sequence[Any]
) -> Callable[[Array], Hazard]:
    """From a subgroup's rows to its hazard: held-out relative risks, on a baseline of its own."""
    models, _ = learn_hazard(process, folds, candidates)
    log_risk = folds.average(
        folds.map(lambda fold, one: one.log_risk(fold.test, process.arm[fold.test]), models)
    )
    cuts = models[0].cuts
    return lambda rows: Hazard.of(
        process, process.episodes(rows, cuts), lambda some, _: log_risk[some], cuts
    )


def subgroup_transform(
    timeline: Timeline,
    arm: Array,
    covariates: Array,
    folds: Folds,
    censoring_candidates: Sequence[Any],
) -> Callable[[Array], Array]:
    """From a subgroup's rows to their R*, whether or not the hazard models know of the subgroup.

    Where no covariate predicts, each arm's mean is the subgroup's own Kaplan-Meier estimate.
    """
    events, losses = _processes(timeline, arm, covariates)
    event = _with_own_baseline(events, folds, ("auto",))
    censoring = _with_own_baseline(losses, folds, censoring_candidates)
    return lambda rows: _in_chunks(timeline, event(rows), censoring(rows), rows, arm)[:, 0]
