"""The closed-form fit of a regression, which never holds the whole design of a large one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from statsmodels.regression.linear_model import WLS

from sdlearn.estimation.simplex import Regression
from sdlearn.options import Array

_FLAT = 1e-6


def inverse_root(covariance: Array) -> Array:
    """R with RRᵀ the pseudo-inverse."""
    values, vectors = np.linalg.eigh(covariance)
    real = values > 1e-10 * values[-1]
    return vectors[:, real] / np.sqrt(values[real])


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The solution of a regression.

    `bread` is (ZᵀWZ)⁻¹. Residuals and leverages are those of the whitened rows.
    """

    regression: Regression
    coefficients: Array
    bread: Array

    @classmethod
    def of(cls, regression: Regression) -> LeastSquares:
        rows = np.empty((0, regression.n_coefficients + 1))
        for _, design, response in regression.blocks():
            # The triangular factor of the rows so far has their solution and their bread.
            earlier = np.linalg.qr(rows, mode="r") if len(rows) else rows
            rows = np.vstack([earlier, np.column_stack([design, response])])
        fitted = WLS(rows[:, -1], rows[:, :-1], hasconst=False).fit()
        return cls(regression, fitted.params, fitted.normalized_cov_params)

    @cached_property
    def bread_root(self) -> Array:
        """It makes the whitened design orthonormal."""
        values, vectors = np.linalg.eigh(self.bread)
        return vectors * np.sqrt(np.maximum(values, 0))

    @cached_property
    def residuals(self) -> Array:
        return self.regression.whitened_residuals(self.coefficients)

    @cached_property
    def leverage(self) -> Array:
        blocks = self.regression.blocks()
        return np.concatenate([np.einsum("ij,ij->i", z @ self.bread, z) for _, z, _ in blocks])

    @cached_property
    def to_observed(self) -> Array | None:
        """What turns `bread` into the inverse of the scores' own derivative, if that differs."""
        derivatives = self.regression.derivatives
        if derivatives is None:
            return None
        blocks = self.regression.blocks()
        relative = self.bread @ sum((z.T * derivatives[rows]) @ z for rows, z, _ in blocks)
        flat = np.linalg.eigvals(relative).real.min() < _FLAT  # as in a level with no events
        return None if flat else np.linalg.inv(relative)

    def scores(self, errors: Array, units: Array) -> Array:
        """Units × coefficients: the sum over each unit's whitened rows, if they err by so much."""
        sums = np.zeros((units.max() + 1, len(self.bread)))
        for rows, design, _ in self.regression.blocks():
            np.add.at(sums, units[rows], design * errors[rows, None])
        return sums

    def influences(self, errors: Array, units: Array) -> Array:
        """What those scores add to the coefficients."""
        bread = self.bread if self.to_observed is None else self.to_observed @ self.bread
        return self.scores(errors, units) @ bread.T

    def sandwich(self, errors: Array, groups: Array | None = None) -> Array:
        """The covariance if the whitened rows, or whole clusters, err independently by so much."""
        if groups is None:
            blocks = (z * errors[rows, None] for rows, z, _ in self.regression.blocks())
            return self.bread @ sum(scores.T @ scores for scores in blocks) @ self.bread
        sums = self.scores(errors, groups)
        return self.bread @ (sums.T @ sums) @ self.bread
