"""From an estimate's variance to the power of a new trial, and to its size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from sdlearn.options import Array

_LEAST_UNITS = 2  # in each arm
_LARGEST = 1e12
_NORMAL_DF = 1e5
_CERTAIN = 1e3  # a noncentrality beyond which SciPy's distribution is slow


def welch_df(units: Array, arm: int) -> float:
    """Of one arm against the reference, if their independent `units` were equally variable."""
    pair = units[[0, arm]]
    return float(np.sum(1 / pair) ** 2 / np.sum(pair**-2.0 / np.maximum(pair - 1, 0.5)))


@dataclass(frozen=True, eq=False)
class Enrolment:
    """How many were randomised in the data, and how the new trial deals them.

    `size` counts clusters if `by_cluster`, and else rows. It, `rows` and `clusters` include those
    that were dropped, and `analysed` rows do not. Each one who is randomised adds `units`
    independent units to each arm. A crossover has no `shares`.
    """

    size: int
    rows: int
    analysed: int
    clusters: int | None
    by_cluster: bool
    shares: Array | None
    units: Array

    def by_arm(self, size: float) -> Array:
        """Whole numbers, in which no arm has less than its share."""
        return np.ceil(size * (np.ones(1) if self.shares is None else self.shares) - 1e-9)

    def scaled(self, count: int, size: float) -> float:
        return float(np.ceil(count * size / self.size - 1e-9))


@dataclass(frozen=True, eq=False)
class Precision:
    """Of one comparison by one method: among n randomised its variance is `variance` / n.

    `log_error` is the standard error of that variance's log. `df` is the degrees of freedom as a
    multiple of `welch_df`. `null_spread` is the standard error that the test takes at a margin,
    as a multiple of the true one.
    """

    variance: float
    log_error: float
    df: float = 1.0
    null_spread: float = 1.0


@dataclass(frozen=True, eq=False)
class PlannedComparison:
    """An arm against the reference, with the `effect` as the user gave it.

    It lies at a `distance` from the null hypothesis, on the scale of the estimate. `means` are
    those that the reference and the arm are taken to have, if the variance follows them.
    """

    arm: int
    effect: float
    distance: float
    own: Precision
    ordinary: Precision | None
    means: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """A test of the average effect or of one `term`: two-sided, or at a `margin` one-sided.

    `label` names the effect. `allocated` says whether the user chose the allocation.
    """

    arms: tuple[Any, ...]
    term: str | None
    label: str
    margin: float | None
    power: float
    alpha: float
    allocated: bool
    enrolment: Enrolment
    comparisons: tuple[PlannedComparison, ...]

    @property
    def least_size(self) -> float:
        return float(_LEAST_UNITS / self.enrolment.units.min())

    def power_at(
        self, size: float, one: PlannedComparison, precision: Precision, inflation: float = 1.0
    ) -> float:
        df = precision.df * welch_df(size * self.enrolment.units, one.arm)
        df = float(np.clip(df, 1, _NORMAL_DF))
        shift = min(one.distance * np.sqrt(size / (precision.variance * inflation)), _CERTAIN)
        edge = stats.t.isf(self.alpha / 2, df) * precision.null_spread
        shifts = [shift] if self.margin is not None else [shift, -shift]
        return float(np.nansum(stats.nct.sf(edge, df, shifts)))

    def needed(self, one: PlannedComparison, precision: Precision, inflation: float = 1.0) -> float:
        """A whole number, or infinity."""

        def shortfall(log_size: float) -> float:
            return self.power - self.power_at(np.exp(log_size), one, precision, inflation)

        low, high = np.log([self.least_size, _LARGEST])
        if not np.isfinite(inflation) or shortfall(high) > 0:
            return np.inf
        size = np.exp(low if shortfall(low) <= 0 else optimize.brentq(shortfall, low, high))
        return float(self.enrolment.by_arm(size).sum())

    def inflation(self, one: PlannedComparison, alpha: float) -> float:
        """The factor within which the data give the variance, at the level 1 - `alpha`."""
        units = self.enrolment.clusters or self.enrolment.analysed
        edge = stats.t.isf(alpha / 2, max(units - len(self.arms), 1))
        return float(np.exp(min(edge * one.own.log_error, 100)))

    @property
    def size(self) -> float:
        """That which gives every comparison its power."""
        return max(self.needed(one, one.own) for one in self.comparisons)

    def table(self, alpha: float) -> pd.DataFrame:
        rows, enrolment = [], self.enrolment
        for one in self.comparisons:
            factor, size = self.inflation(one, alpha), self.needed(one, one.own)
            row = {
                "arm": self.arms[one.arm],
                "versus": self.arms[0],
                "effect": one.effect,
                "n": int(size),
                "n_lower": self.needed(one, one.own, 1 / factor),
                "n_upper": self.needed(one, one.own, factor),
                "n_ordinary": np.nan if one.ordinary is None else self.needed(one, one.ordinary),
            }
            if enrolment.clusters is not None:
                row["n_clusters"] = int(enrolment.scaled(enrolment.clusters, size))
                row["n_rows"] = int(enrolment.scaled(enrolment.rows, size))
            rows.append(row)
        return pd.DataFrame(rows)
