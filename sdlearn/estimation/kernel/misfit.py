"""The part of the effect that a kernel rule clearly missed, by which its bands are widened."""

from __future__ import annotations

from functools import partial

import numpy as np

from sdlearn.estimation.kernel.posterior import KernelFit
from sdlearn.estimation.simplex import vertices
from sdlearn.nuisance.folds import Fold
from sdlearn.options import Array

_CLEAR = 3.0  # standard errors
_LEAST_ROWS, _MOST_ROWS, _MOST_ARMS = 200, 8_000, 6
_TREES = {"max_depth": 4, "eta": 0.12, "min_child_weight": 10, "max_bin": 32, "base_score": 0.0}
_ROUNDS = 80


def _boosted(exog: Array, target: Array, weights: Array, fold: Fold) -> Array:
    import xgboost

    rows = fold.train[:_MOST_ROWS]
    matrix = xgboost.DMatrix(exog[rows], target[rows], weight=weights[rows], nthread=1)
    booster = xgboost.train(_TREES | {"tree_method": "hist", "nthread": 1}, matrix, _ROUNDS)
    return np.asarray(booster.inplace_predict(exog[fold.test]), dtype=float)


def missed_variance(kernel_fit: KernelFit) -> float:
    """The mean square of what boosted trees predict of the residual effect on held-out rows.

    It is 0 unless they clearly predict it.
    """
    sample, rows = kernel_fit.fit.sample, kernel_fit.rows
    if sample.n < _LEAST_ROWS or sample.n_arms > _MOST_ARMS:
        return 0.0
    folds = kernel_fit.fit.settings.folds(sample).first()
    residuals, squares = kernel_fit.left_out.residuals, []
    for vertex in vertices(sample.n_arms)[sample.n_arms == 2 :]:
        codes = rows.codes @ vertex
        size = np.sqrt(np.mean(codes**2))
        target = residuals * size / np.where(abs(codes) > 1e-6 * size, codes, np.inf)
        boosted = partial(_boosted, sample.standard_exog, target, (codes / size) ** 2)
        predicted = folds.average(folds.map(boosted)) / size
        scores = predicted * codes * residuals
        is_clear = scores.sum() > _CLEAR * np.linalg.norm(scores)
        squares.append(np.mean(predicted**2) if is_clear else 0.0)
    return float(np.mean(squares))


def widened_covariance(kernel_fit: KernelFit, missed: float) -> Array:
    """The same is added for every patient, through the constant."""
    covariance, width = kernel_fit.covariance.copy(), kernel_fit.rows.width
    covariance[:width, :width] += missed * np.eye(width)
    return covariance
