"""A block-diagonal correlation R as an operator on rows, in time and memory linear in the rows.

Every operator takes and gives a matrix whose rows are in the sample's own order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from sdlearn.data.samples.design import cluster_sums
from sdlearn.options import Array

_HIGHEST_LINK = 1 - 1e-8  # two visits a moment apart must not make R singular


def cluster_products(left: Array, right: Array, groups: Array) -> Array:
    """For each cluster, the sum of its rows' outer products."""
    return np.stack([cluster_sums(one[:, None] * right, groups) for one in left.T], axis=1)


@dataclass(frozen=True, eq=False)
class Exchangeable:
    """One correlation for every pair of rows in a cluster."""

    groups: Array
    correlation: float

    @cached_property
    def _design_effects(self) -> Array:
        return 1 + (np.bincount(self.groups) - 1) * self.correlation

    def whiten(self, matrix: Array) -> Array:
        """By the symmetric root of R⁻¹, so that the order of the rows cannot matter."""
        within = 1 - self.correlation
        share = (1 - np.sqrt(within / self._design_effects)) / np.bincount(self.groups)
        common = share[:, None] * cluster_sums(matrix, self.groups)
        return (matrix - common[self.groups]) / np.sqrt(within)

    def precision(self, matrix: Array) -> Array:
        return self.whiten(self.whiten(matrix))

    def solve_mixture(self, scales: Array, matrix: Array) -> Array:
        """Solve with Σ_a diag(s_a)·R⁻¹·diag(s_a), over the columns s_a of `scales`.

        That is a diagonal less a matrix of rank K in each cluster, so Woodbury's identity applies.
        """
        diagonal = (scales**2).sum(axis=1, keepdims=True)
        coupling = (self.correlation / self._design_effects)[:, None, None]
        relative = scales / diagonal
        gram, moments = (cluster_products(relative, one, self.groups) for one in (scales, matrix))
        shared = coupling * np.linalg.solve(np.eye(scales.shape[1]) - coupling * gram, moments)
        solution = matrix / diagonal
        for arm, one in enumerate(relative.T):
            solution += one[:, None] * shared[self.groups, arm]
        return (1 - self.correlation) * solution


@dataclass(frozen=True, eq=False)
class Sequential:
    """A correlation between visits, as a triangular operator.

    Each visit less its best prediction from the earlier ones, scaled to variance 1. With the rows
    in `order`, ``bands[lag, i]`` multiplies row i - lag in whitened row i.
    """

    order: Array
    bands: Array

    @classmethod
    def autoregressive(
        cls, groups: Array, visit: Array, correlation: float, step: float
    ) -> Sequential:
        """`correlation` is that of two visits `step` apart."""
        order, follows, gaps = consecutive_visits(groups, visit)
        links = np.zeros(len(order))
        links[follows] = decayed(correlation, gaps / step)
        return cls(order, np.array([np.ones(len(order)), -links]) / np.sqrt(1 - links**2))

    @classmethod
    def unstructured(cls, groups: Array, position: Array, matrix: Array) -> Sequential:
        """`position` is each row's place in the correlation `matrix` of all the visits."""
        patterns, pattern = attendance(groups, position, len(matrix))
        roots = np.linalg.inv(np.linalg.cholesky(restricted(matrix, patterns)))
        order = np.lexsort((position, groups))
        groups, position = groups[order], position[order]
        bands = np.zeros((np.bincount(groups).max(), len(order)))
        for lag, band in enumerate(bands):
            rows = lag + np.flatnonzero(groups[lag:] == groups[: len(order) - lag])
            band[rows] = roots[pattern[groups[rows]], position[rows], position[rows - lag]]
        return cls(order, bands)

    @cached_property
    def _root(self) -> Any:
        diagonals = [band[lag:] for lag, band in enumerate(self.bands)]
        return sparse.diags(diagonals, -np.arange(len(diagonals)), format="csr")

    def _unsorted(self, matrix: Array) -> Array:
        restored = np.empty(matrix.shape)
        restored[self.order] = matrix
        return restored

    def whiten(self, matrix: Array) -> Array:
        return self._unsorted(self._root @ matrix[self.order])

    def precision(self, matrix: Array) -> Array:
        return self._unsorted(self._root.T @ (self._root @ matrix[self.order]))

    def solve_mixture(self, scales: Array, matrix: Array) -> Array:
        """Solve with Σ_a diag(s_a)·R⁻¹·diag(s_a), which has the same bands as R⁻¹."""
        scales, n = scales[self.order], len(scales)
        precision, mixture = self._root.T @ self._root, np.zeros_like(self.bands)
        for lag, band in enumerate(mixture):
            products = np.einsum("ij,ij->i", scales[lag:], scales[: n - lag])
            band[: n - lag] = precision.diagonal(-lag) * products
        return self._unsorted(solveh_banded(mixture, matrix[self.order], lower=True))


Whitening = Exchangeable | Sequential


def consecutive_visits(groups: Array, visit: Array) -> tuple[Array, Array, Array]:
    """The order by cluster and visit, the places in it that follow a visit, and the time since."""
    order = np.lexsort((visit, groups))
    follows = 1 + np.flatnonzero(np.diff(groups[order]) == 0)
    return order, follows, visit[order[follows]] - visit[order[follows - 1]]


def decayed(correlation: float, steps: Array) -> Array:
    """AR(1) after so many steps, which are whole numbers if the correlation is negative."""
    if correlation < 0:
        return correlation ** np.rint(steps)
    return np.minimum(correlation**steps, _HIGHEST_LINK)


def attendance(groups: Array, position: Array, n_visits: int) -> tuple[Array, Array]:
    """The distinct sets of visits attended, one in each row, and which each cluster has."""
    bits = np.bincount(groups, 2.0**position).astype(np.int64)
    distinct, pattern = np.unique(bits, return_inverse=True)
    return (distinct[:, None] >> np.arange(n_visits)) % 2 == 1, pattern


def restricted(matrix: Array, patterns: Array) -> Array:
    """For each pattern, `matrix` on its visits and the identity on the others."""
    return np.where(patterns[:, :, None] & patterns[:, None, :], matrix, np.eye(len(matrix)))
