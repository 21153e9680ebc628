"""A failure's hazard given the covariates and the arm. It is the event, or else the censoring.

Every model here is a baseline for the arm times a relative risk, which may change between a few
periods. So a curve can be read at any time without a table of rows by times.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdlearn.nuisance.risk_sets import RiskSets
from sdlearn.nuisance.task import RowFunction, even_codes
from sdlearn.options import Array

ONE_PERIOD = np.zeros(0, dtype=int)
_PERIODS = 4
_LARGEST_COVARIATE = 4.0  # in standard deviations: a hazard is exponential in it


@dataclass(frozen=True, eq=False)
class Episodes:
    """A row for each period that a patient entered, in the order of `sets`."""

    sets: RiskSets
    rows: Array
    period: Array


@dataclass(frozen=True, eq=False)
class Process:
    """Times to one kind of failure, with their covariates.

    `clock` ranks the times at which rows leave, and `failed` marks those that leave by failing.
    `arm` is coded by `Sample.arm_rank`, so labels cannot matter. `covariates` are standardised.
    The sampling `weights` sum to their effective size, so that a likelihood claims no more.
    """

    clock: Array
    failed: Array
    arm: Array
    n_arms: int
    covariates: Array
    weights: Array

    def variables_at(self, rows: Array, arm: Array) -> Array:
        """A constant, the covariates, and codes that treat all arms alike."""
        held = np.clip(self.covariates[rows], -_LARGEST_COVARIATE, _LARGEST_COVARIATE)
        return np.column_stack([np.ones(len(held)), held, even_codes(self.n_arms)[arm]])

    @cached_property
    def variables(self) -> Array:
        return self.variables_at(np.arange(len(self.arm)), self.arm)

    @cached_property
    def cuts(self) -> Array:
        """The last tick of each period but the last, so that they share the failures evenly."""
        ticks = np.sort(self.clock[self.failed])
        if not len(ticks):
            return ONE_PERIOD
        cuts = np.unique(ticks[np.arange(1, _PERIODS) * len(ticks) // _PERIODS])
        return cuts[cuts < ticks[-1]]

    def episodes(self, rows: Array, cuts: Array = ONE_PERIOD) -> Episodes:
        last = np.searchsorted(cuts, self.clock[rows])
        position, period = np.nonzero(np.arange(len(cuts) + 1) <= last[:, None])
        rows = rows[position]
        failed = self.failed[rows] & (period == last[position])
        strata = period * self.n_arms + self.arm[rows]
        sets = RiskSets.of(self.clock[rows], failed, strata, self.weights[rows])
        return Episodes(sets, rows[sets.order], period[sets.order])


@dataclass(frozen=True, eq=False)
class Hazard:
    """A fitted model. `log_risk` takes rows and their arms, and gives a column for each period.

    For each arm, `ticks` has the times of failure and `totals` the baseline's sum before each.
    """

    log_risk: RowFunction
    cuts: Array
    ticks: tuple[Array, ...]
    totals: tuple[Array, ...]

    @classmethod
    def of(cls, process: Process, trained: Episodes, log_risk: RowFunction, cuts: Array) -> Hazard:
        rows, position = np.unique(trained.rows, return_inverse=True)
        own_risk = log_risk(rows, process.arm[rows])[position, trained.period]
        first, jumps = trained.sets.baseline_jumps(own_risk)
        failing = trained.rows[first]
        in_arm = [process.arm[failing] == arm for arm in range(process.n_arms)]
        ticks = tuple(process.clock[failing[own]] for own in in_arm)
        totals = tuple(np.concatenate([[0.0], np.cumsum(jumps[own])]) for own in in_arm)
        return cls(log_risk, cuts, ticks, totals)

    def baseline_before(self, arm: int, clock: Array) -> Array:
        """What each period adds to the baseline before each tick: ticks by periods.

        Times a row's relative risks, and summed, it is minus the log of the row's survival.
        """
        ticks, totals = self.ticks[arm], self.totals[arm]
        ends = totals[np.searchsorted(ticks, self.cuts, side="right")]
        edges = np.concatenate([[0.0], ends, totals[-1:]])
        reached = totals[np.searchsorted(ticks, clock), None]
        return np.clip(reached, edges[:-1], edges[1:]) - edges[:-1]
