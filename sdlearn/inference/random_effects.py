"""One quantity pooled over trials: REML, with Hartung and Knapp's intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, stats

from sdlearn.options import Array, check_fraction

_GRID = np.concatenate([[0], np.geomspace(1e-12, 1, 120)])  # shares of a τ² that is too large
_LEVELS = (np.arange(400) + 0.5) / 400


@dataclass(frozen=True, eq=False)
class Pooling:
    """The mean of some trials' `values`; or with a `moderator`, their slope on it.

    Unless `is_random`, they share one true value. The variance is multiplied by `dependence`.
    """

    values: Array
    variances: Array
    is_random: bool
    moderator: Array | None = None
    dependence: float = 1.0

    @cached_property
    def _design(self) -> Array:
        """The last coefficient is the one that is reported."""
        ones = np.ones((len(self.values), 1))
        if self.moderator is None:
            return ones
        return np.column_stack([ones, self.moderator - self.moderator.mean()])

    @property
    def _residual_df(self) -> int:
        return len(self.values) - self._design.shape[1]

    @property
    def has_tau(self) -> bool:
        return self.is_random and self._residual_df > 0

    @property
    def df(self) -> float:
        return self._residual_df if self.has_tau else np.inf

    def _solved(self, tau2: Array) -> tuple[Array, Array, Array, Array]:
        """For each τ²: the weights, the bread, the coefficients and the residuals."""
        design, weights = self._design, 1 / (self.variances + tau2[:, None])
        bread = np.linalg.inv(np.einsum("tk,ki,kj->tij", weights, design, design))
        coefficients = np.einsum("tij,tj->ti", bread, weights * self.values @ design)
        return weights, bread, coefficients, self.values - coefficients @ design.T

    def _trace(self, weights: Array, bread: Array) -> Array:
        leverage = np.einsum("ki,tij,kj->tk", self._design, bread, self._design) * weights
        return np.sum(weights * (1 - leverage), axis=1)

    def _score(self, tau2: Array) -> Array:
        weights, bread, _, residuals = self._solved(tau2)
        return np.sum((weights * residuals) ** 2, axis=1) - self._trace(weights, bread)

    def _q(self, tau2: Array) -> Array:
        weights, _, _, residuals = self._solved(tau2)
        return np.sum(weights * residuals**2, axis=1)

    @cached_property
    def _grid(self) -> Array:
        return _GRID * 1e6 * (self.values.var() + np.median(self.variances))

    @cached_property
    def tau2(self) -> float:
        """The restricted likelihood can have several peaks, so all are compared."""
        if not self.has_tau:
            return 0.0
        grid, rises = self._grid, self._score(self._grid) > 0
        peaks = [
            optimize.brentq(lambda t: self._score(np.array([t]))[0], low, high, xtol=1e-12 * high)
            for low, high in np.transpose([grid[:-1], grid[1:]])[rises[:-1] & ~rises[1:]]
        ]
        weights, bread, _, _ = self._solved(candidates := np.array([0.0, *peaks]))
        deviance = self._q(candidates) - np.log(weights).sum(axis=1) - np.linalg.slogdet(bread)[1]
        return float(candidates[np.argmin(deviance)])

    @cached_property
    def _fit(self) -> list[Array]:
        return [one[0] for one in self._solved(np.array([self.tau2]))]

    @property
    def estimate(self) -> float:
        return float(self._fit[2][-1])

    @property
    def shares(self) -> Array:
        """Each trial's part of the weight."""
        return self._fit[0] / self._fit[0].sum()

    @property
    def model_variance(self) -> float:
        """If τ² were known."""
        return float(self._fit[1][-1, -1])

    @property
    def std_err(self) -> float:
        spread = self._q(np.array([self.tau2]))[0] / self.df if self.has_tau else 1.0
        return float(np.sqrt(self.model_variance * spread * self.dependence))

    @property
    def is_narrower_than_common(self) -> bool:
        """Hartung and Knapp's 95% interval can be, by chance. Under 10% is passed over."""
        common = stats.norm.isf(0.025) * replace(self, is_random=False).std_err
        return bool(0 < stats.t.isf(0.025, self.df) * self.std_err < 0.9 * common)

    @property
    def statistic(self) -> float:
        return self.estimate / self.std_err if self.std_err else np.nan

    @property
    def pvalue(self) -> float:
        return float(2 * stats.t.sf(abs(self.statistic), self.df))

    @property
    def i2(self) -> float:
        """The share of the values' variance that is not chance."""
        if self._residual_df < 1:
            return np.nan
        if not self.is_random:
            return float(1 - self._residual_df / max(self._q(np.zeros(1))[0], self._residual_df))
        typical = self._residual_df / self._trace(*self._solved(np.zeros(1))[:2])[0]
        return float(self.tau2 / (self.tau2 + typical))

    def reach(self, alpha: float) -> float:
        """How far from the estimate the true value of a new trial may lie.

        To take τ² as known covers too little, as it is often estimated at 0. So this averages
        over its confidence distribution from Cochran's Q (Nagashima, Noma and Furukawa 2019).
        """
        if not self.has_tau or self.moderator is not None:
            return np.nan
        q = self._q(self._grid)
        tau2 = np.interp(1 / stats.chi2.ppf(_LEVELS, self.df), 1 / (q + 1e-300), self._grid)
        _, bread, means, _ = self._solved(tau2)
        gaps, sd = means[:, 0] - self.estimate, np.sqrt(tau2 + bread[:, 0, 0])

        def excess(half: float) -> float:
            return np.mean(stats.norm.sf((half + np.array([gaps, -gaps])) / sd)) * 2 - alpha

        half = optimize.brentq(excess, 0, far := np.max(abs(gaps) + 40 * sd), xtol=1e-12 * far)
        return max(half, stats.t.isf(alpha / 2, self.df) * self.std_err)

    def row(self, alpha: float) -> dict[str, float]:
        check_fraction("alpha", alpha)
        value, half = self.estimate, stats.t.isf(alpha / 2, self.df) * self.std_err
        reach = self.reach(alpha)
        return {
            "coef": value,
            "std_err": self.std_err,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "ci_lower": value - half,
            "ci_upper": value + half,
            "df": self.df,
            "n_trials": len(self.values),
            "tau": np.sqrt(self.tau2) if self.has_tau else np.nan,
            "i2": self.i2,
            "pi_lower": value - reach,
            "pi_upper": value + reach,
        }


def joint_statistic(
    values: Array, covariances: Sequence[Array], is_random: bool
) -> tuple[float, int]:
    """Chi-squared, for all columns of `values` having mean 0. NaN marks what a trial lacks.

    Within each trial, every value is freed of the earlier ones, which leaves its mean at 0 and
    makes them independent. Each is then pooled, and gives a normal deviate by its p-value.
    """
    freed, variances = np.full((2, *values.shape), np.nan)
    for k, (own, covariance) in enumerate(zip(values, covariances, strict=True)):
        if (has := ~np.isnan(own)).any():
            block = covariance[np.ix_(has, has)]
            # A few clusters can leave it singular.
            root = np.linalg.cholesky(block + 1e-6 * np.diag(block.diagonal()))
            freed[k, has] = np.linalg.solve(root / root.diagonal(), own[has])
            variances[k, has] = root.diagonal() ** 2
    pvalues = [
        Pooling(one[has], variance[has], is_random).pvalue
        for one, variance in zip(freed.T, variances.T, strict=True)
        if (has := ~np.isnan(one)).any()
    ]
    return float(np.sum(stats.chi2.isf(np.maximum(pvalues, 1e-300), 1))), len(pvalues)
