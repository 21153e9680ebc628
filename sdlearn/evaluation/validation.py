"""Do the patients with larger predicted effects have larger effects? Calibration, Qini, TOC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import rankdata

from sdlearn.data.samples.design import StudyDesign
from sdlearn.evaluation.effects import Estimates
from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.evaluation.means import arm_means
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

GRID = np.arange(1, 101) / 100
_CURVES = {"Qini": np.ones(len(GRID)), "TOC": 1 / GRID}  # as multiples of the Qini curve
_RESAMPLES = 400


@dataclass(frozen=True, eq=False)
class Validation:
    """Calibration by quantile group, and the Qini curve on `GRID` with its covariance.

    `df` has the degrees of freedom of each group's interval. `units` is the effective number of
    rows or clusters under sampling weights.
    """

    sizes: Array
    predicted: Array
    observed: Array
    observed_covariance: Array
    qini: Array
    qini_covariance: Array
    n_clusters: int | None
    df: Array | None = None
    units: float | None = None

    def _table(
        self, values: Array, covariance: Array, functionals: Array, alpha: float
    ) -> pd.DataFrame:
        units = self.units or self.n_clusters
        df, use_t = (units or np.inf) - 1, units is not None
        return Estimate(values, covariance, "sandwich", df, use_t).table(functionals, alpha)

    def groups(self, alpha: float) -> pd.DataFrame:
        if self.df is not None:
            return Estimates(self.observed, self.observed_covariance, self.df).table(alpha)
        unit = np.eye(len(self.sizes))
        return self._table(self.observed, self.observed_covariance, unit, alpha)

    def curve(self, name: str, alpha: float) -> pd.DataFrame:
        return self._table(self.qini, self.qini_covariance, np.diag(_CURVES[name]), alpha)

    def areas(self, alpha: float) -> pd.DataFrame:
        weights = np.array(list(_CURVES.values())) / len(GRID)
        return self._table(self.qini, self.qini_covariance, weights, alpha).set_axis(list(_CURVES))


def quantiles_within(values: Array, folds: Array) -> Array:
    """Mid-ranks in (0, 1) within each fold.

    Across folds a high prediction means a low held-out outcome, so folds must not be pooled.
    """
    quantiles = np.empty(len(values))
    for fold in np.unique(folds):
        rows = folds == fold
        quantiles[rows] = (rankdata(values[rows]) - 0.5) / rows.sum()
    return quantiles


def _qini(tie: Array, scores: Array, weights: Array) -> Array:
    """The gain per patient from treating the top share, over treating that share at random."""
    reached = np.concatenate([[0], np.cumsum(np.bincount(tie, weights))]) / weights.sum()
    gained = np.concatenate([[0], np.cumsum(np.bincount(tie, weights * scores))]) / weights.sum()
    return np.interp(GRID, reached, gained) - GRID * gained[-1]


def _calibration(scores: Scores, sets: list[Array], pair: Array) -> tuple[Array, Array, Array]:
    """Each set's effect per patient, as in a subgroup table; their covariance; and their df."""
    by_arm = arm_means([scores], sets)
    functionals = np.kron(
        np.diag(
            [
                np.average(scores.row_weights[rows], weights=scores.sample.design.weights[rows])
                for rows in sets
            ]
        ),
        pair,
    )
    df = by_arm.each_df(sparse.csr_array(functionals))
    return functionals @ by_arm.means.ravel(), functionals @ by_arm.covariance @ functionals.T, df


def _qini_with_covariance(
    predicted: Array, scores: Array, folds: Array, design: StudyDesign, seed: int
) -> tuple[Array, Array]:
    """Larger is better in both `predicted` and `scores`."""
    pieces = []
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        pieces.append((rows, np.unique(-predicted[rows], return_inverse=True)[1]))

    def curve(weights: Array) -> Array:
        curves = [
            len(rows) * _qini(tie, scores[rows], (design.weights * weights)[rows])
            for rows, tie in pieces
        ]
        return np.sum(curves, axis=0) / len(scores)

    # Random weights by cluster carry the noise in the ranks as well as in the scores.
    rng = np.random.default_rng([seed, 0x51])
    draws = [curve(rng.exponential(size=design.n_units)[design.units]) for _ in range(_RESAMPLES)]
    return curve(np.ones(len(scores))), np.cov(draws, rowvar=False)


def validate_pair(
    held_out: HeldOutPredictions, first: int, second: int, n_groups: int
) -> Validation:
    scores, settings = held_out.scores, held_out.settings
    sample, order = scores.sample, scores.sample.shuffled_rows(held_out.fold)
    rows = order[held_out.evaluated[order]]
    design = held_out.evaluated_design(rows)
    if len(rows) < 8 * n_groups:
        raise InputError(
            f"n_groups={n_groups} is too many for the {len(rows)} rows evaluated. Lower it."
        )
    pair = np.eye(sample.n_arms)[first] - np.eye(sample.n_arms)[second]
    predicted, folds = scores.in_outcome_units(held_out.effects)[rows] @ pair, held_out.fold[rows]
    group = (quantiles_within(predicted, folds) * n_groups).astype(int)
    members = [group == k for k in np.unique(group)]
    observed, covariance, df = _calibration(scores, [rows[one] for one in members], pair)
    sign = 1.0 if settings.maximize else -1.0
    gains = sign * scores.values[rows] @ pair
    return Validation(
        np.array([float(one.sum()) for one in members]),
        np.array([np.average(predicted[one], weights=design.weights[one]) for one in members]),
        observed,
        covariance,
        *_qini_with_covariance(sign * predicted, gains, folds, design, settings.seed),
        design.n_clusters,
        df,
        design.effective_units,
    )
