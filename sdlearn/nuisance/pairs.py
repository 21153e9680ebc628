"""Pairs of covariates that set the variance jointly, and features that let a spline see it."""

from __future__ import annotations

import numpy as np
from scipy import stats

from sdlearn.data.columns.ordering import evenly_along
from sdlearn.data.samples.sample import standardise
from sdlearn.options import Array

_BINS = 4
_LEVEL = 0.002  # over all pairs
_MAX_COVARIATES = 40
_MAX_ROWS = 20_000
_LEAST_ROWS = 200


def _joint_pair(covariates: Array, squares: Array) -> tuple[int, int] | None:
    """The pair whose quartile cells best explain what a sum over covariates leaves, if clearly."""
    n, width = covariates.shape
    edges = np.quantile(covariates, np.arange(1, _BINS) / _BINS, axis=0)
    bins = (covariates[None] > edges[:, None]).sum(axis=0)
    member = np.eye(_BINS)[bins].reshape(n, -1)
    # On this scale a product of effects is a sum, and no one row counts for much.
    size = np.log(squares + np.median(squares) / 4 + 1e-12)
    left = size - member @ np.linalg.lstsq(member.T @ member, size @ member, rcond=1e-10)[0]
    cells = ((member.T * left) @ member) ** 2 / np.maximum(member.T @ member, 1)
    statistic = np.triu(cells.reshape(width, _BINS, width, _BINS).sum(axis=(1, 3)), 1)
    first, second = np.unravel_index(statistic.argmax(), statistic.shape)
    threshold = stats.chi2.isf(_LEVEL / (width * (width - 1) / 2), (_BINS - 1) ** 2)
    return (int(first), int(second)) if statistic.max() > threshold * left.var() else None


def joint_features(covariates: Array, squares: Array) -> Array:
    """Columns along which one bend or step draws a ridge, a corner, a saddle or a ring."""
    n, width = covariates.shape
    some = evenly_along(squares, _MAX_ROWS)
    enough = n >= _LEAST_ROWS and width >= 2
    pair = _joint_pair(covariates[some, :_MAX_COVARIATES], squares[some]) if enough else None
    if pair is None:
        return np.empty((n, 0))
    x, z = covariates[:, pair].T
    ridges = [x + z, x - z, abs(x + z), abs(x - z)]
    corners = [np.minimum(x, z), np.maximum(x, z), np.minimum(x, -z), np.maximum(x, -z)]
    saddles = [x * z, abs(x * z), np.sign(x * z)]
    return standardise(np.column_stack([*ridges, *corners, *saddles, np.hypot(x, z)]))
