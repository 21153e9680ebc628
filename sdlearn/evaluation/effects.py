"""From the arms' means to effects on a scale, over all patients and within subgroups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from sdlearn.data.columns.arms import arms_in_order
from sdlearn.evaluation.means import ArmMeans, Counts
from sdlearn.evaluation.proportions import Proportions
from sdlearn.exceptions import InputError
from sdlearn.options import Array, EffectScale, check_fraction, check_option

LEAST_ROWS = 5
LEAST_CLUSTERS = 2
# Why an estimate has no interval.
FEW_ROWS = "too few patients"
FEW_CLUSTERS = "too few clusters"
NO_EVENTS = "no events in an arm"
ONLY_EVENTS = "only events in an arm"
OUT_OF_RANGE = "mean out of range"
NO_VARIATION = "outcome does not vary"
NOT_FOLLOWED = "not followed to the horizon"


@dataclass(frozen=True, eq=False)
class Estimates:
    """Some estimates with their covariance.

    Each has a t distribution of its own. One that has no interval has NaN for its `df`. No interval
    passes the `limits`, which are those of a probability or of a difference of two. Where they
    compare `proportions`, those give the tests and the intervals.
    """

    values: Array
    covariance: Array
    df: Array
    limits: tuple[float, float] = (-np.inf, np.inf)
    proportions: Proportions | None = None

    @property
    def std_err(self) -> Array:
        return np.where(np.isnan(self.df), np.nan, np.sqrt(abs(self.covariance.diagonal())))

    def table(self, alpha: float) -> pd.DataFrame:
        check_fraction("alpha", alpha)
        with np.errstate(divide="ignore", invalid="ignore"):  # the mean of a constant arm
            statistic = self.values / self.std_err
        half = stats.t.isf(alpha / 2, self.df) * self.std_err
        table = pd.DataFrame(
            {
                "coef": self.values,
                "std_err": self.std_err,
                "statistic": statistic,
                "pvalue": 2 * stats.t.sf(abs(statistic), self.df),
                "ci_lower": np.clip(self.values - half, *self.limits),
                "ci_upper": np.clip(self.values + half, *self.limits),
            }
        )
        if self.proportions is None:
            return table
        return table.assign(**self.proportions.table(self.values, alpha))


@dataclass(frozen=True, eq=False)
class Effects:
    """Each arm against one other, within sets of rows.

    `estimates` run over the sets of rows, and within each over the arms but `versus`. They are logs
    on a ratio scale. `reasons` says why one has no interval, or is empty. `means` run over the sets
    and all arms, in the outcome's units.
    """

    scale: str
    arms: tuple[Any, ...]
    versus: int
    estimates: Estimates
    reasons: tuple[str, ...]
    means: Estimates
    counts: Counts

    @property
    def others(self) -> list[int]:
        return [arm for arm in range(len(self.arms)) if arm != self.versus]

    @property
    def shown_arms(self) -> list[int]:
        """All arms, in the order of a table."""
        return arms_in_order(self.arms)

    @property
    def shown_others(self) -> list[int]:
        return [arm for arm in self.shown_arms if arm != self.versus]

    @property
    def cells(self) -> list[tuple[int, int]]:
        """The set and the arm of each estimate."""
        return [(k, arm) for k in range(len(self.counts.rows)) for arm in self.others]

    def as_proportions(self, *, plain: bool = False) -> Proportions:
        """The arms' risks, at their own sizes if `plain`, and else as precise as the estimates."""
        sets, arms = np.array(self.cells).T
        cells, found = (sets, np.array([arms, np.full(len(arms), self.versus)])), self.estimates
        risks = self.means.values.reshape(self.counts.rows.shape)[cells]
        # Among each arm's own patients, the other arm has another risk in each comparison.
        other = _on_scale(risks[0], self.scale)[0] - found.values
        back = {"difference": np.asarray, "ratio": np.exp, "odds_ratio": special.expit}[self.scale]
        risks[1] = np.where(np.isnan(risks[1]), np.clip(back(other), 0, 1), risks[1])
        risks, rows = (
            np.nan_to_num(risks, nan=0.5).round(12),
            np.maximum(self.counts.with_outcome[cells], 1),
        )
        if plain:
            return Proportions(risks, rows, found.df * np.inf, self.scale)
        variances = found.covariance.diagonal()
        return Proportions.as_precise_as(risks, rows, variances, found.df, self.scale)

    def frame(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the `estimates` as users get it: with their arms, and ratios for logs."""
        frame = table.rename(columns={"coef": "effect"})
        if self.scale != "difference":
            shown = ["effect", "ci_lower", "ci_upper"]
            with np.errstate(over="ignore"):
                frame[shown] = np.exp(frame[shown])
        frame.insert(0, "versus", [self.arms[self.versus]] * len(frame))
        frame.insert(0, "arm", [self.arms[arm] for _, arm in self.cells])
        return frame


def check_scale(scale: Any, overall: ArmMeans) -> None:
    check_option("scale", scale, EffectScale)
    if scale == "odds_ratio" and not overall.is_risk:
        raise InputError(
            "scale='odds_ratio' needs an outcome that lies between 0 and 1. Use 'ratio' or "
            "'difference'."
        )
    if scale == "ratio" and (overall.counts.mean < 0).any():
        raise InputError(
            "scale='ratio' needs a positive mean outcome in every arm. Use 'difference'."
        )


def _on_scale(means: Array, scale: str) -> tuple[Array, Array]:
    """The transformed means, NaN where that is undefined, and their derivatives."""
    if scale == "difference":
        return means, np.ones_like(means)
    inside = np.where((means > 0) & ((means < 1) | (scale == "ratio")), means, np.nan)
    if scale == "ratio":
        return np.log(inside), 1 / inside
    return special.logit(inside), 1 / (inside * (1 - inside))


def _too_small(counts: Counts, k: int, arms: Sequence[int], least_rows: int) -> str:
    if counts.with_outcome[k, arms].min() < least_rows:
        return FEW_ROWS
    if counts.clusters is not None and counts.clusters[k, arms].min() < LEAST_CLUSTERS:
        return FEW_CLUSTERS
    return ""


def _undefined(found: ArmMeans, k: int, arms: Sequence[int], scale: str) -> str:
    """Whatever the models predict, a ratio needs something observed in both arms."""
    counts = found.counts
    if not counts.with_outcome[k, arms].all():
        return FEW_ROWS
    if np.isnan(counts.mean[k, arms]).any():
        return NOT_FOLLOWED
    at_zero = scale != "difference" and (counts.mean[k, arms] == 0).any()
    if at_zero or (scale == "odds_ratio" and counts.events is not None):
        if counts.events is None or not counts.events[k, arms].all():
            return NO_EVENTS
        if at_zero or (counts.events[k, arms] == counts.with_outcome[k, arms]).any():
            return ONLY_EVENTS
    return OUT_OF_RANGE if np.isnan(_on_scale(found.means[k, arms], scale)[0]).any() else ""


def functionals_of(found: ArmMeans, scale: str, versus: int) -> Array:
    """By the delta method, each effect as a linear function of the means."""
    n_sets, n_arms = found.means.shape
    pairs = np.delete(np.eye(n_arms) - np.eye(n_arms)[versus], versus, axis=0)
    slopes = np.nan_to_num(_on_scale(found.means, scale)[1])
    return np.kron(np.eye(n_sets), pairs) * slopes.ravel()


def _means(found: ArmMeans, least_rows: int) -> Estimates:
    cells = zip(np.ndindex(found.means.shape), np.eye(found.means.size), strict=True)
    df = [
        np.nan if _too_small(found.counts, k, [arm], least_rows) else found.df(unit[None])
        for (k, arm), unit in cells
    ]
    known = ~np.isnan(found.counts.mean.ravel())
    values, limits = np.where(known, found.means.ravel(), np.nan), (0.0, 1.0)
    estimates = Estimates(values, found.covariance, np.where(known, df, np.nan))
    return replace(estimates, limits=limits) if found.is_risk else estimates


def compare_arms(
    found: ArmMeans, arms: Sequence[Any], scale: str, versus: int = 0, *, subgroups: bool = False
) -> Effects:
    least_rows = LEAST_ROWS if subgroups else 2
    tested = found.for_ratios() if scale == "ratio" else found
    transformed, functionals = (
        _on_scale(found.means, scale)[0],
        functionals_of(found, scale, versus),
    )
    cells = [cell for cell in np.ndindex(found.means.shape) if cell[1] != versus]
    values, df, reasons = [], [], []
    for (k, arm), functional in zip(cells, functionals, strict=True):
        pair = [arm, versus]
        undefined = _undefined(found, k, pair, scale)
        varies = found.counts.varies[k, pair]
        flat = found.counts.events is None and not (varies.all() if subgroups else varies.any())
        reason = (
            _too_small(found.counts, k, pair, least_rows)
            or undefined
            or (NO_VARIATION if flat else "")
        )
        values.append(np.nan if undefined else transformed[k, arm] - transformed[k, versus])
        df.append(np.nan if reason else tested.df(functional[None]))
        reasons.append(reason)
    covariance = functionals @ found.covariance @ functionals.T
    if scale == "ratio" and found.tails is not None:
        covariance += np.diag(np.maximum(functionals**2 @ found.tails.borrowed, 0))
    estimates = Estimates(np.array(values), covariance, np.array(df))
    if found.is_risk and scale == "difference":
        estimates = replace(estimates, limits=(-1.0, 1.0))
    means = _means(found, least_rows)
    effects = Effects(scale, tuple(arms), versus, estimates, tuple(reasons), means, found.counts)
    if not found.proportions:
        return effects
    proportions = effects.as_proportions(plain=found.proportions == "plain")
    return replace(effects, estimates=replace(estimates, proportions=proportions))
