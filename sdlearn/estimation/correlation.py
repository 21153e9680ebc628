"""The working correlation within clusters, learned from scaled residuals.

Each structure maximises a normal likelihood. That needs no normality to be consistent, weighs
unequal clusters properly, and cannot leave the positive definite matrices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from sdlearn.estimation import whitening
from sdlearn.options import Array

_HIGHEST = 0.99
_LEAST_EIGENVALUE = 0.05  # of an exchangeable matrix with a negative correlation
_CLEARLY_NEGATIVE = 3.84  # a likelihood ratio test at 5%
_GRID = 12
_PRIOR_CLUSTERS = 2  # imagined ones, so that a handful of real pairs cannot claim great weight
_EM_STEPS, _EM_TOLERANCE = 30, 1e-3


@dataclass(frozen=True, eq=False)
class WorkingCorrelation:
    """The correlation within clusters that the fit assumes.

    `value` is for any two rows if exchangeable, and for visits `step` apart if AR(1). An
    unstructured one has the `matrix` of the `visits`. It was moved by the share `shrinkage` towards
    the exchangeable `value`, and the residuals have the relative `variances` by visit.
    """

    structure: str
    value: float
    step: float = 1.0
    visits: Array | None = None
    matrix: Array | None = None
    variances: Array | None = None
    shrinkage: float = 0.0

    def on(self, groups: Array, visit: Array | None) -> whitening.Whitening:
        """As an operator on these rows."""
        if self.structure == "exchangeable":
            return whitening.Exchangeable(groups, self.value)
        assert visit is not None
        if self.matrix is None:
            return whitening.Sequential.autoregressive(groups, visit, self.value, self.step)
        return whitening.Sequential.unstructured(groups, self.positions(visit), self.matrix)

    @property
    def per_unit(self) -> float:
        """`value` for visits one unit of time apart."""
        return float(np.sign(self.value) * abs(self.value) ** (1 / self.step))

    def positions(self, visit: Array) -> Array:
        assert self.visits is not None
        return np.searchsorted(self.visits, visit)


def learn_correlation(
    structure: str, residuals: Array, groups: Array, visit: Array | None
) -> WorkingCorrelation:
    """Some cluster must have two rows."""
    if not residuals.any():  # an exact fit
        return WorkingCorrelation("exchangeable", 0.0)
    residuals = residuals / np.sqrt(np.mean(residuals**2))
    if structure == "exchangeable":
        return WorkingCorrelation(structure, _exchangeable(residuals, groups))
    assert visit is not None
    learn = _autoregressive if structure == "ar1" else _unstructured
    return learn(residuals, groups, visit)


def _least(deviance: Callable[[float], float], low: float, high: float) -> float:
    """A grid comes first, as unequal clusters or gaps can make more than one minimum."""
    grid = np.linspace(low, high, _GRID)
    best = int(np.argmin([deviance(point) for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, _GRID - 1)]
    return float(minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-6}).x)


def _exchangeable(residuals: Array, groups: Array) -> float:
    rows = np.append(np.bincount(groups), [2] * _PRIOR_CLUSTERS)
    squared_sums = np.append(np.bincount(groups, residuals) ** 2, [2] * _PRIOR_CLUSTERS)
    n = rows.sum()
    sizes, which, counts = np.unique(rows, return_inverse=True, return_counts=True)
    between = np.bincount(which, squared_sums / rows)
    within, largest = max(n - between.sum(), 0.0), sizes[-1]

    def ratios(log_ratio: float) -> Array:
        """Of the two eigenvalues, for each size. The argument is that of the largest cluster."""
        return 1 + np.expm1(log_ratio) * sizes / largest

    def deviance(log_ratio: float) -> float:
        ratio = ratios(log_ratio)
        return float(n * np.log(within + (between / ratio).sum()) + counts @ np.log(ratio))

    highest = np.log1p(largest * _HIGHEST / (1 - _HIGHEST))
    best = _least(deviance, np.log(_LEAST_EIGENVALUE), highest)
    # A negative value by chance would put great weight on the means of the largest clusters.
    if best < 0 and deviance(0.0) - deviance(best) < _CLEARLY_NEGATIVE:
        return 0.0
    return float(np.expm1(best) / (np.expm1(best) + largest))


def _autoregressive(residuals: Array, groups: Array, visit: Array) -> WorkingCorrelation:
    order, follows, gaps = whitening.consecutive_visits(groups, visit)
    now, before = residuals[order[follows]], residuals[order[follows - 1]]
    step = float(np.quantile(gaps, 0.5, method="lower"))
    steps, which, counts = np.unique(gaps / step, return_inverse=True, return_counts=True)
    squares, products, earlier = (np.bincount(which, x) for x in (now**2, now * before, before**2))
    for total in (counts, squares, earlier):
        total[steps == 1] += _PRIOR_CLUSTERS
    n = len(residuals) + 2 * _PRIOR_CLUSTERS
    first = max(n - squares.sum(), 0.0)

    def deviance(angle: float) -> float:
        links = whitening.decayed(np.tanh(angle), steps)
        new = 1 - links**2
        errors = (squares - 2 * links * products + links**2 * earlier) / new
        return float(n * np.log(first + errors.sum()) + counts @ np.log(new))

    # A negative correlation has no power for part of a step.
    whole = np.allclose(steps, np.maximum(np.rint(steps), 1), rtol=1e-6)
    highest = np.arctanh(_HIGHEST)
    best = _least(deviance, -highest if whole else 0.0, highest)
    return WorkingCorrelation("ar1", float(np.tanh(best)), step)


@dataclass(frozen=True, eq=False)
class _Attended:
    """The residuals, summed by pattern of visits.

    For each pattern of visits: how many clusters have it, and their sum of outer products.
    """

    patterns: Array
    counts: Array
    products: Array

    def precisions(self, covariance: Array) -> Array:
        inverses = np.linalg.inv(whitening.restricted(covariance, self.patterns))
        return inverses * self.patterns[:, :, None]

    def deviance(self, covariance: Array) -> float:
        logs = np.linalg.slogdet(whitening.restricted(covariance, self.patterns))[1]
        return float(self.counts @ logs + np.sum(self.precisions(covariance) * self.products))

    def most_likely(self, prior: Array) -> Array:
        """By EM. A few clusters' worth of `prior` settle visits that are seldom seen together."""
        covariance, total = prior, self.counts.sum() + _PRIOR_CLUSTERS
        for _ in range(_EM_STEPS):
            precisions = self.precisions(covariance)
            score = (precisions @ self.products @ precisions).sum(axis=0)
            score -= np.tensordot(self.counts, precisions, 1)
            move = covariance @ score @ covariance + _PRIOR_CLUSTERS * (prior - covariance)
            covariance = covariance + (move + move.T) / (2 * total)
            if abs(move).max() < _EM_TOLERANCE * total:
                break
        return covariance


def _unstructured(residuals: Array, groups: Array, visit: Array) -> WorkingCorrelation:
    visits, position = np.unique(visit, return_inverse=True)
    size, rows = len(visits), np.bincount(groups)
    patterns, pattern = whitening.attendance(groups, position, size)
    wide = np.zeros((len(rows), size))
    wide[groups, position] = residuals
    products = whitening.cluster_products(wide, wide, pattern)
    attended = _Attended(patterns, np.bincount(pattern), products)

    value = max(_exchangeable(residuals, groups), (_LEAST_EIGENVALUE - 1) / (size - 1))
    white = whitening.Exchangeable(groups, value).whiten(residuals[:, None])[:, 0]
    scale = np.mean(white**2)
    simple = scale * (value + (1 - value) * np.eye(size))
    free = attended.most_likely(simple)

    # James and Stein's rule: keep the share of the gain in likelihood that chance would not give.
    distances = np.bincount(groups, white**2) / scale
    heavy_tails = max(np.sum(distances**2 - rows) / np.sum(rows * (rows + 1)), 1.0)
    by_chance = heavy_tails * (size * (size + 1) / 2 - 2)
    gain = attended.deviance(simple) - attended.deviance(free)
    shrinkage = float(by_chance / max(gain, by_chance))
    covariance = shrinkage * simple + (1 - shrinkage) * free
    variances = np.diag(covariance)
    matrix = covariance / np.sqrt(np.outer(variances, variances))
    relative = variances / variances[position].mean()
    return WorkingCorrelation("unstructured", value, 1.0, visits, matrix, relative, shrinkage)
