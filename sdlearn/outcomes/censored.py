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

from sdlearn.data.columns.status import CENSORED, COMPETING, EVENT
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
    """Follow-up as far as the horizon. f(T) is min(T, h) if `restricted_mean`, else 1{T > h}.

    After a competing event T never comes. If `is_loss`, the response is what f(T) falls short of
    its largest value: the time lost, or the event itself.
    """

    time: Array
    status: Array
    horizon: float
    restricted_mean: bool
    is_loss: bool = False
    unit: str = ""

    @property
    def largest(self) -> float:
        return self.horizon if self.restricted_mean else 1.0

    def label(self, name: str) -> str:
        return name if self.unit in name else f"{name} ({self.unit})"

    def response(self, values: Any) -> Any:
        """From values of f(T)."""
        return self.largest - values if self.is_loss else values

    @cached_property
    def ended(self) -> Array:
        """Whether an event of either kind was seen."""
        return (self.status != CENSORED) & (self.time <= self.horizon)

    @property
    def competing(self) -> Array:
        return self.ended & ~self.event

    @cached_property
    def exchanged(self) -> Timeline:
        """With the event and the competing event in each other's places."""
        status = np.where(self.status == CENSORED, CENSORED, EVENT + COMPETING - self.status)
        return replace(self, status=status)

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
        times = np.sort(self.time[self.ended])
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
        return self.ticks(np.minimum(self.time, self.horizon)) + ~self.ended


@dataclass(frozen=True, eq=False)
class Transformed:
    """R*, and each row's chance of remaining uncensored until the horizon.

    `variance` is that of R* under each arm, as the hazard models imply it. `competing` is R* for
    the competing event.
    """

    response: Array
    uncensored: Array
    variance: Array
    event_scores: CandidateScores
    censoring_scores: CandidateScores
    competing: Array | None = None


def least_chance(n: int) -> float:
    """The floor of G. It falls with n, so that it leaves no bias in the limit."""
    return float(min(5 / (np.sqrt(n) * np.log(n + 1)), 0.1))


@dataclass(frozen=True, eq=False)
class _Curves:
    """Cumulative hazards under one arm, knots by rows.

    Those of the `event` and of the `competing` one are read just before and just after each knot,
    in turn. The censoring's is read before it.
    """

    timeline: Timeline
    event: Array
    competing: Array | None
    lost: Array

    @cached_property
    def _steps(self) -> tuple[Array, Array, Array]:
        """At each knot and between two, in turn: f(T) of an event, its chance, and the other's."""
        knots = self.timeline.knots * self.timeline.restricted_mean
        values = np.interp(np.arange(2 * len(knots) - 1) / 2, np.arange(len(knots)), knots)
        own = np.diff(self.event, axis=0)
        if self.competing is None:
            return values, -np.expm1(-own), np.zeros((len(own), 1))
        hazards = np.array([own, np.diff(self.competing, axis=0)])
        chances = -np.expm1(-hazards)
        # Between knots the two events race. At a knot their chances add.
        total = hazards[:, 1::2].sum(axis=0) + 1e-300
        chances[:, 1::2] = -np.expm1(-total) * hazards[:, 1::2] / total
        chances /= np.maximum(chances.sum(axis=0), 1)
        return values, chances[0], chances[1]

    @cached_property
    def expected(self) -> Array:
        """Q before each step, and after the last."""
        (values, event, competing), never = self._steps, self.timeline.largest
        expected = np.full(self.event.shape, never)
        for k in range(len(values) - 1, -1, -1):
            later = expected[k + 1]
            expected[k] = later + event[k] * (values[k] - later) + competing[k] * (never - later)
        return expected

    @cached_property
    def between(self) -> Array:
        """Q between each pair of knots."""
        return (self.expected[1:-1:2] + self.expected[2::2]) / 2

    @property
    def most_lost(self) -> float:
        return -np.log(least_chance(len(self.timeline.time)))

    def variance(self) -> Array:
        """That of R* if the models are right: each step's variance of Q, over G."""
        values, event, competing = self._steps
        before, after = self.expected[:-1], self.expected[1:]
        inverse = np.exp(np.minimum(self.lost, self.most_lost)).repeat(2, axis=0)
        passes = 1 - event - competing
        spread = event * (values[:, None] - before) ** 2 + passes * (after - before) ** 2
        spread += competing * (self.timeline.largest - before) ** 2
        spread[1:] *= np.cumprod(passes[:-1], axis=0)
        return np.sum(spread * (inverse[:-1] + inverse[1:]) / 2, axis=0)

    def response(self, rows: Array, own: Array, lost_by_exit: Array) -> Array:
        """R* of the `rows` that had this arm, which are the columns `own`."""
        timeline, expected = self.timeline, self.between[:, own]
        # 1/G, which stops growing when the row leaves.
        inverse = np.exp(np.minimum(self.lost[:, own], np.minimum(lost_by_exit, self.most_lost)))
        last = np.searchsorted(timeline.ticks(timeline.knots)[1:-1], timeline.clock[rows], "right")
        value = np.where(
            timeline.censored[rows], expected[last, np.arange(len(rows))], timeline.seen[rows]
        )
        corrected = value * inverse[-1] - np.einsum("kn,kn->n", expected, np.diff(inverse, axis=0))
        return np.asarray(timeline.response(corrected))


def _transform_rows(
    timeline: Timeline, hazards: Sequence[Hazard], rows: Array, arm: Array
) -> Array:
    """Columns for R*, G(h-), R* of any competing event, and the variance of R* under each arm.

    `hazards` are those of the censoring, of the event, and of any competing event.
    """
    censoring, *events = hazards
    ticks, n_arms = timeline.ticks(timeline.knots), len(censoring.ticks)
    table, around = np.zeros((len(rows), 3 + n_arms)), np.add.outer(ticks, [0, 1]).ravel()
    for one in range(n_arms):
        given, own = np.full(len(rows), one), np.flatnonzero(arm == one)
        event, *competing = (
            k.baseline_before(one, around) @ np.exp(k.log_risk(rows, given)).T for k in events
        )
        censoring_risk = np.exp(censoring.log_risk(rows, given))
        lost = censoring.baseline_before(one, ticks) @ censoring_risk.T
        curves = _Curves(timeline, event, next(iter(competing), None), lost)
        by_period = censoring.baseline_before(one, timeline.clock[rows[own]]) * censoring_risk[own]
        table[own, 0] = curves.response(rows[own], own, by_period.sum(axis=1))
        table[own, 1] = np.exp(-lost[-1, own])
        if competing:
            other = _Curves(timeline.exchanged, competing[0], event, lost)
            table[own, 2] = other.response(rows[own], own, by_period.sum(axis=1))
        table[:, 3 + one] = curves.variance()
    return table


def _in_chunks(timeline: Timeline, hazards: Sequence[Hazard], rows: Array, arm: Array) -> Array:
    chunks = np.array_split(rows, len(rows) // _CHUNK_ROWS + 1)
    return np.vstack([_transform_rows(timeline, hazards, one, arm[one]) for one in chunks])


def _processes(timeline: Timeline, arm: Array, covariates: Array, weights: Array) -> list[Process]:
    """The losses to censoring, the events, and any competing events."""
    competing = [timeline.competing] if timeline.competing.any() else []
    kinds = [timeline.censored, timeline.event, *competing]
    n_arms, weights = int(arm.max()) + 1, weights * weights.sum() / (weights @ weights)
    return [Process(timeline.clock, one, arm, n_arms, covariates, weights) for one in kinds]


def transform(
    timeline: Timeline,
    arm: Array,
    covariates: Array,
    weights: Array,
    folds: Folds,
    censoring_candidates: Sequence[Any],
    event_candidates: Sequence[Any] = ("auto",),
) -> Transformed:
    """Each row's R* from models that did not see it, averaged over the splits."""
    losses, *events = _processes(timeline, arm, covariates, weights)
    learned = [learn_hazard(losses, folds, censoring_candidates)]
    learned += [learn_hazard(one, folds, event_candidates) for one in events]
    models, scores = zip(*learned, strict=True)

    def on_test_rows(fold: Fold, *hazards: Hazard) -> Array:
        return _in_chunks(timeline, hazards, fold.test, arm)

    table = folds.average(folds.map(on_test_rows, *models))
    response, uncensored, other = table[:, :3].T.copy()
    competing = other if len(events) > 1 else None
    return Transformed(response, uncensored, table[:, 3:], scores[1], scores[0], competing)


def _with_own_baseline(
    process: Process, folds: Folds, candidates: Sequence[Any]
) -> Callable[[Array], Hazard]:
    """From a subgroup's rows to its hazard: held-out relative risks, on a baseline of its own."""
    models, _ = learn_hazard(process, folds, candidates)
    by_fold = folds.map(lambda fold, one: one.log_risk(fold.test, process.arm[fold.test]), models)
    log_risk, cuts = folds.average(by_fold), models[0].cuts
    return lambda rows: Hazard.of(
        process, process.episodes(rows, cuts), lambda some, _: log_risk[some], cuts
    )


def subgroup_transform(
    timeline: Timeline,
    arm: Array,
    covariates: Array,
    weights: Array,
    folds: Folds,
    censoring_candidates: Sequence[Any],
) -> Callable[[Array], Array]:
    """From a subgroup's rows to their R*, whether or not the hazard models know of the subgroup.

    Where no covariate predicts, each arm's mean is the subgroup's own Kaplan-Meier estimate.
    """
    losses, *events = _processes(timeline, arm, covariates, weights)
    hazards = [_with_own_baseline(losses, folds, censoring_candidates)]
    hazards += [_with_own_baseline(one, folds, ("auto",)) for one in events]
    return lambda rows: _in_chunks(timeline, [one(rows) for one in hazards], rows, arm)[:, 0]
