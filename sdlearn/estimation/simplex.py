"""The arms as vertices of a simplex, and regressions on their Kronecker design."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from sdlearn.exceptions import InputError
from sdlearn.options import Array

_CHUNK_ROWS = 20_000


def vertices(n_arms: int) -> Array:
    """Equation 5: a unit vector u_a in each row. Two arms are -1 (the reference) and +1."""
    if n_arms == 2:
        return np.array([[-1.0], [1.0]])
    k = n_arms
    others = np.sqrt(k / (k - 1)) * np.eye(k - 1) - (1 + np.sqrt(k)) / (k - 1) ** 1.5
    return np.vstack([np.full(k - 1, (k - 1) ** -0.5), others])


def outcome_factor(n_arms: int) -> float:
    """c = K/(K-1), by which the outcome is multiplied."""
    return n_arms / (n_arms - 1)


def contrast_vector(n_arms: int, arm: int, versus: int) -> Array:
    """B times this vector is one arm against another, on the outcome's scale."""
    u = vertices(n_arms)
    return (u[arm] - u[versus]) / outcome_factor(n_arms)


def row_kron(exog: Array, codes: Array) -> Array:
    """Equation 11: kron(x_i, u_i) in each row, so the term varies slowest."""
    return (exog[:, :, None] * codes[:, None, :]).reshape(len(exog), exog.shape[1] * codes.shape[1])


@dataclass(frozen=True, eq=False)
class Regression:
    """Weighted least squares of `response` on ``row_kron(exog, codes)``.

    If it is one step of an iteration, `derivatives` say how fast each row's score really falls
    with the coefficients, as a multiple of its weight.
    """

    exog: Array
    codes: Array
    response: Array
    weights: Array
    derivatives: Array | None = field(default=None, kw_only=True)

    # If so, a whitened row is not the row times the root of its weight: always ask `whitened`.
    mixes_rows: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (np.isfinite(self.weights).all() and np.isfinite(self.response).all()):
            raise InputError("The weights or the outcome overflow. Rescale the outcome.")

    @property
    def n_coefficients(self) -> int:
        return self.exog.shape[1] * self.codes.shape[1]

    def design(self) -> Array:
        return row_kron(self.exog, self.codes)

    def whitened(self, rows: Any = slice(None)) -> tuple[Array, Array]:
        root = np.sqrt(self.weights[rows])
        design = row_kron(self.exog[rows], self.codes[rows] * root[:, None])
        return design, self.response[rows] * root

    def fitted(self, coefficients: Array) -> Array:
        return effect(self.exog, self.codes, coefficients)

    def residuals(self, coefficients: Array) -> Array:
        return self.response - self.fitted(coefficients)

    def whitened_residuals(self, coefficients: Array) -> Array:
        return self.residuals(coefficients) * np.sqrt(self.weights)

    def part(self, rows: Array, exog: Array) -> Regression:
        """These rows, which are whole clusters, with `exog` as their columns."""
        derivatives = None if self.derivatives is None else self.derivatives[rows]
        return Regression(
            exog, self.codes[rows], self.response[rows], self.weights[rows], derivatives=derivatives
        )

    def blocks(self) -> Iterator[tuple[slice, Array, Array]]:
        """The whitened design and response, some rows at a time."""
        for start in range(0, len(self.response), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            yield rows, *self.whitened(rows)

    def solve(self) -> Array:
        """A quick solution for the intermediate steps."""
        width = self.n_coefficients
        gram, moments = np.zeros((width, width)), np.zeros(width)
        for _, design, response in self.blocks():
            gram += design.T @ design
            moments += response @ design
        return np.linalg.lstsq(gram, moments, rcond=1e-14)[0]


def effect(exog: Array, codes: Array, coefficients: Array) -> Array:
    """``row_kron(exog, codes) @ coefficients``, without the design."""
    return np.einsum("ij,ij->i", exog @ coefficients.reshape(exog.shape[1], -1), codes)
