"""The marginal likelihood of a Gaussian prior on the columns, with its gradients.

Rows are whitened, so the noise has variance 1. Every axis of the simplex has the same prior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sdlearn.estimation.kernel.basis import (
    Basis,
    Joint,
    chunks,
    inverse_root,
    profile,
    squared_distances,
)
from sdlearn.estimation.simplex import effect, row_kron
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Whitened:
    """The centred regression with the roots of the weights absorbed in `codes` and `response`."""

    exog: Array
    codes: Array
    response: Array

    @property
    def width(self) -> int:
        return self.codes.shape[1]

    @property
    def unit(self) -> float:
        """The standard error of a constant effect, by which all amplitudes are measured."""
        return float(np.sqrt(self.width / np.sum(self.codes**2)))

    def take(self, rows: Array | slice) -> Whitened:
        return Whitened(self.exog[rows], self.codes[rows], self.response[rows])

    def moments(self, basis: Basis) -> tuple[Array, Array]:
        """ZᵀZ and Zᵀy."""
        gram, cross = 0.0, 0.0
        for rows in chunks(len(self.response)):
            design = row_kron(basis.at(self.exog[rows]), self.codes[rows])
            gram, cross = gram + design.T @ design, cross + self.response[rows] @ design
        return np.asarray(gram), np.asarray(cross)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A normal posterior.

    Of the coefficients over their prior standard deviations. `loss` is minus the log marginal
    likelihood, less that of no effect at all.
    """

    mean: Array
    covariance: Array
    loss: float

    @classmethod
    def of(cls, gram: Array, cross: Array, scales: Array) -> Posterior:
        scales = np.repeat(scales, len(cross) // len(scales))
        precision = gram * scales * scales[:, None]
        precision.flat[:: len(precision) + 1] += 1
        lower = linalg.cholesky(precision, lower=True, check_finite=False)
        triangle = linalg.lapack.dpotri(lower, lower=1)[0]
        covariance = triangle + np.tril(triangle, -1).T
        mean = linalg.cho_solve((lower, True), cross * scales, check_finite=False)
        return cls(mean, covariance, np.log(lower.diagonal()).sum() - cross * scales @ mean / 2)

    def by_log_scale(self, width: int) -> Array:
        """The gradient of the loss by each column's log prior standard deviation."""
        return (1 - self.covariance.diagonal() - self.mean**2).reshape(-1, width).sum(axis=1)


def joint_loss(
    rows: Whitened, inputs: Array, fixed: Array, scales: Array, joint: Joint
) -> tuple[float, Array, Array, float]:
    """The loss on the `fixed` columns and the joint kernel's, and its gradients.

    These are by the log scales, by each input's log inverse length, and by `joint.rough`.
    """
    n, count, width = len(inputs), fixed.shape[1], rows.width
    marks = joint.landmarks * joint.inverse_length
    points = np.vstack([inputs * joint.inverse_length, marks])
    squares, rough = squared_distances(points, marks), joint.rough
    long, long_rate = profile(joint.kernel, squares)
    short, short_rate = profile(joint.kernel, squares, short=True)
    gap = short - long
    value = long + rough * gap
    root = inverse_root(value[n:])
    features = value[:n] @ root
    columns = np.hstack([fixed, features])
    design = row_kron(columns, rows.codes)
    posterior = Posterior.of(design.T @ design, rows.response @ design, scales)

    repeated, own = np.repeat(scales, width), slice(count * width, None)
    mean = posterior.mean * repeated
    residuals = rows.response - effect(columns, rows.codes, mean)
    by_design = design @ (posterior.covariance[:, own] * repeated[:, None] * repeated[own])
    by_design -= np.outer(residuals, mean[own])
    by_features = np.einsum("ija,ia->ij", by_design.reshape(n, -1, width), rows.codes)
    # The features enter only through K_nm K_mm⁻¹ K_mn, which gives the part for K_mm.
    by_kernel = np.vstack([by_features, -root @ (features.T @ by_features) / 2]) @ root.T
    by_square = by_kernel * ((1 - rough) * long_rate * long + rough * short_rate * short)
    by_length = 2 * (
        by_square.sum(axis=1) @ points**2
        + by_square.sum(axis=0) @ marks**2
        - 2 * np.sum(points * (by_square @ marks), axis=0)
    )
    return posterior.loss, posterior.by_log_scale(width), by_length, float(np.vdot(by_kernel, gap))
