"""Polyhedral inference (Lee, Sun, Sun and Taylor 2016): normals truncated by the selection."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from sdlearn.options import Array

UNBOUNDED_BEYOND = 100.0  # standard errors


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The selection event as linear constraints that hold with this much `slack`.

    `covariance` is that of each constraint (rows) with each coefficient (columns).
    """

    slack: Array
    covariance: Array

    def room(self, functionals: Array, se: Array) -> tuple[Array, Array]:
        """How many standard errors each estimate could fall, and rise, with the same selection."""
        with np.errstate(divide="ignore", invalid="ignore"):
            rate = functionals @ self.covariance.T / se[:, None]
            distance = np.maximum(self.slack, 1e-9 * abs(rate)) / abs(rate)
        below = np.where(rate < 0, distance, np.inf).min(axis=1, initial=np.inf)
        above = np.where(rate > 0, distance, np.inf).min(axis=1, initial=np.inf)
        return below, above


def _log_mass(low: Array, high: Array) -> Array:
    """log P(low < Z < high), always computed in the left tail, where nothing cancels."""
    flip = low > -high
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    upper = log_ndtr(high)
    with np.errstate(divide="ignore"):
        return upper + np.log(-np.expm1(np.minimum(log_ndtr(low) - upper, 0)))


def tails(z: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """P(Z < z) and P(Z > z), for Z standard normal within (z - below, z + above)."""
    left, right = _log_mass(z - below, z), _log_mass(z, z + above)
    total = np.logaddexp(left, right)
    return np.exp(left - total), np.exp(right - total)


def z_with_upper_tail(probability: float, below: Array, above: Array) -> Array:
    """Invert `tails` by bisection; infinite where the root is out of reach."""
    low, high = np.full_like(below, -UNBOUNDED_BEYOND), np.full_like(below, UNBOUNDED_BEYOND)
    too_low = tails(low, below, above)[1] < probability
    too_high = tails(high, below, above)[1] > probability
    for _ in range(50):
        middle = (low + high) / 2
        rise = tails(middle, below, above)[1] > probability
        low, high = np.where(rise, middle, low), np.where(rise, high, middle)
    return np.where(too_low, -np.inf, np.where(too_high, np.inf, (low + high) / 2))
