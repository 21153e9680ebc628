"""From the arms' means to effects on a scale, over all patients and within subgroups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from sdlearn.data.columns.arms import arms_in_order
from sdlearn.evaluation.conventional.medians import Medians
from sdlearn.evaluation.counts import Counts
from sdlearn.evaluation.means import ArmMeans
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
NO_FIT = "not estimable"
FROM_SCALE = {"difference": np.asarray, "ratio": np.exp, "odds_ratio": special.expit}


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

    def take(self, chosen: Array) -> Estimates:
        risks = self.proportions
        risks = risks and Proportions(
            risks.risks[:, chosen], risks.sizes[:, chosen], risks.df[chosen], risks.scale
        )
        covariance = self.covariance[np.ix_(chosen, chosen)]
        return Estimates(self.values[chosen], covariance, self.df[chosen], self.limits, risks)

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
    and all arms, in the outcome's units. Each of the other `tests` has a label, and a p-value for
    each estimate. `measure` names them, where the scale does not say enough.
    """

    scale: str
    arms: tuple[Any, ...]
    versus: int
    estimates: Estimates
    reasons: tuple[str, ...]
    means: Estimates
    counts: Counts
    tests: dict[str, tuple[str, Array]] = field(default_factory=dict)
    medians: Medians | None = None
    measure: str = ""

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

    @property
    def is_risk(self) -> bool:
        return self.means.limits == (0, 1)

    def first(self, n_sets: int) -> Effects:
        count = n_sets * len(self.others)
        return replace(
            self,
            estimates=self.estimates.take(np.arange(count)),
            reasons=self.reasons[:count],
            means=self.means.take(np.arange(n_sets * len(self.arms))),
            counts=self.counts.take(slice(n_sets)),
        )

    def as_proportions(self, *, plain: bool = False) -> Proportions:
        """The arms' risks, at their own sizes if `plain`, and else as precise as the estimates."""
        sets, arms = np.array(self.cells).T
        cells, estimates = (sets, np.array([arms, np.full(len(arms), self.versus)])), self.estimates
        risks = self.means.values.reshape(self.counts.rows.shape)[cells]
        # The other arm's risk may differ by comparison, as it does among each arm's own patients.
        other = on_scale(risks[0], self.scale)[0] - estimates.values
        implied = np.clip(FROM_SCALE[self.scale](other), 0, 1)
        risks[1] = np.where(np.isnan(implied) | np.isclose(implied, risks[1]), risks[1], implied)
        risks = np.nan_to_num(risks, nan=0.5).round(12)
        rows = np.maximum(self.counts.with_outcome[cells], 1)
        if plain:
            return Proportions(risks, rows, estimates.df * np.inf, self.scale)
        variances = estimates.covariance.diagonal()
        return Proportions.as_precise_as(risks, rows, variances, estimates.df, self.scale)

    def frame(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the `estimates` as users get it: with their arms, and ratios for logs."""
        frame = table.rename(columns={"coef": "effect"})
        if self.scale != "difference":
            shown = ["effect", "ci_lower", "ci_upper"]
            with np.errstate(over="ignore"):
                frame[shown] = np.exp(frame[shown])
        frame.insert(0, "versus", [self.arms[self.versus]] * len(frame))
        frame.insert(0, "arm", [self.arms[arm] for _, arm in self.cells])
        return frame.assign(**{f"pvalue_{name}": one for name, (_, one) in self.tests.items()})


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


def on_scale(means: Array, scale: str) -> tuple[Array, Array]:
    """The transformed means, NaN where that is undefined, and their derivatives."""
    if scale == "difference":
        return means, np.ones_like(means)
    inside = np.where((means > 0) & ((means < 1) | (scale == "ratio")), means, np.nan)
    if scale == "ratio":
        return np.log(inside), 1 / inside
    return special.logit(inside), 1 / (inside * (1 - inside))


def _cells(means: Array, versus: int) -> Array:
    """2 × effects: the places of each effect's arm, and of `versus`, among the flattened means."""
    places = np.arange(means.size).reshape(means.shape)
    return np.array(
        [np.delete(places, versus, 1).ravel(), places[:, versus].repeat(means.shape[1] - 1)]
    )


def functionals_of(means: Array, scale: str, versus: int) -> sparse.csr_array:
    """By the delta method, each effect as a linear function of the means, sets × arms."""
    cells = _cells(means, versus)
    slopes = np.nan_to_num(on_scale(means, scale)[1]).ravel()[cells] * [[1], [-1]]
    places = np.tile(np.arange(cells.shape[1]), 2), cells.ravel()
    return sparse.csr_array((slopes.ravel(), places), (cells.shape[1], means.size))


def _first_reason(faults: Mapping[str, Array], cells: Array) -> Array:
    """For each column of `cells`, the first of the `faults` that marks one of them."""
    return np.select([one.ravel()[cells].any(axis=0) for one in faults.values()], list(faults), "")


def _small_cells(counts: Counts, subgroups: bool) -> dict[str, Array]:
    clusters = {} if counts.clusters is None else {FEW_CLUSTERS: counts.clusters < LEAST_CLUSTERS}
    return {FEW_ROWS: counts.with_outcome < (LEAST_ROWS if subgroups else 2)} | clusters


def too_small(counts: Counts, versus: int, *, subgroups: bool) -> Array:
    """For each effect, why its arms are too small for an interval, if they are."""
    return _first_reason(_small_cells(counts, subgroups), _cells(counts.rows, versus))


def _undefined(by_arm: ArmMeans, transformed: Array, scale: str) -> dict[str, Array]:
    """Whatever the models predict, a ratio needs something observed in both arms."""
    counts = by_arm.counts
    faults = {FEW_ROWS: counts.with_outcome == 0, NOT_FOLLOWED: np.isnan(counts.mean)}
    at_zero = (counts.mean == 0) & (scale != "difference")
    if counts.events is None:
        faults[NO_EVENTS] = at_zero
    else:
        needs_both = at_zero | (scale == "odds_ratio")
        faults[NO_EVENTS] = needs_both & (counts.events == 0)
        faults[ONLY_EVENTS] = at_zero | (needs_both & (counts.events == counts.with_outcome))
    return faults | {NO_FIT: np.isnan(by_arm.means), OUT_OF_RANGE: np.isnan(transformed)}


def mean_estimates(by_arm: ArmMeans, *, subgroups: bool) -> Estimates:
    size, known = by_arm.means.size, ~np.isnan(by_arm.counts.mean + by_arm.means).ravel()
    small = np.any(list(_small_cells(by_arm.counts, subgroups).values()), axis=0).ravel()
    df = by_arm.each_df(sparse.csr_array(sparse.identity(size)))
    estimates = Estimates(
        np.where(known, by_arm.means.ravel(), np.nan),
        by_arm.covariance,
        np.where(known & ~small, df, np.nan),
    )
    return replace(estimates, limits=(0.0, 1.0)) if by_arm.is_risk else estimates


def compare_arms(
    by_arm: ArmMeans, arms: Sequence[Any], scale: str, versus: int = 0, *, subgroups: bool = False
) -> Effects:
    counts = by_arm.counts
    cells, transformed = _cells(by_arm.means, versus), on_scale(by_arm.means, scale)[0]
    undefined = _first_reason(_undefined(by_arm, transformed, scale), cells)
    flat = (counts.varies.ravel()[cells].sum(axis=0) < 1 + subgroups) & (counts.events is None)
    small = too_small(counts, versus, subgroups=subgroups)
    reasons = np.select([small != "", undefined != "", flat], [small, undefined, NO_VARIATION], "")
    functionals = functionals_of(by_arm.means, scale, versus)
    covariance = functionals @ (functionals @ by_arm.covariance).T
    if scale == "ratio" and by_arm.kurtosis is not None:
        covariance += np.diag(np.maximum(functionals.power(2) @ by_arm.kurtosis.borrowed, 0))
    estimates = Estimates(
        np.where(undefined == "", np.subtract(*transformed.ravel()[cells]), np.nan),
        covariance,
        np.where(reasons == "", by_arm.on(scale).each_df(functionals), np.nan),
    )
    if by_arm.is_risk and scale == "difference":
        estimates = replace(estimates, limits=(-1.0, 1.0))
    means = mean_estimates(by_arm, subgroups=subgroups)
    effects = Effects(scale, tuple(arms), versus, estimates, tuple(reasons.tolist()), means, counts)
    if not by_arm.proportions:
        return effects
    proportions = effects.as_proportions(plain=by_arm.proportions == "plain")
    return replace(effects, estimates=replace(estimates, proportions=proportions))
