"""Do the patients with larger predicted effects have larger effects? Calibration, Qini, TOC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from sdlearn.data.sample import recode
from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.exceptions import InputError
from sdlearn.inference.covariance import covariance_of_sums
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

GRID = np.arange(1, 101) / 100
_CURVES = {"Qini": np.ones(len(GRID)), "TOC": 1 / GRID}  # as multiples of the Qini curve
_RESAMPLES = 400


@dataclass(frozen=True, eq=False)
class Validation:
    """Calibration by quantile group, and the Qini curve on `GRID` with its covariance."""

    sizes: Array
    predicted: Array
    observed: Array
    observed_covariance: Array
    qini: Array
    qini_covariance: Array
    n_clusters: int | None

    def _table(
        self, values: Array, covariance: Array, functionals: Array, alpha: float
    ) -> pd.DataFrame:
        df, use_t = (self.n_clusters or np.inf) - 1, self.n_clusters is not None
        return Estimate(values, covariance, "sandwich", df, use_t).table(functionals, alpha)

    def groups(self, alpha: float) -> pd.DataFrame:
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


def validate(
    predicted: Array,
    scores: Array,
    folds: Array,
    groups: Array | None,
    *,
    n_groups: int,
    sign: float,
    seed: int,
) -> Validation:
    """`scores` are doubly robust effects, and `sign` is -1 where a smaller outcome is better."""
    n = len(scores)
    group = np.unique(
        (quantiles_within(predicted, folds) * n_groups).astype(int), return_inverse=True
    )
    member = np.eye(len(group[0]))[group[1]]
    sizes = member.sum(axis=0)
    observed = scores @ member / sizes
    influence = member * (scores[:, None] - observed) / sizes

    pieces = []
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        pieces.append((rows, np.unique(-sign * predicted[rows], return_inverse=True)[1]))

    def curve(weights: Array) -> Array:
        curves = [
            len(rows) * _qini(tie, sign * scores[rows], weights[rows]) for rows, tie in pieces
        ]
        return np.sum(curves, axis=0) / n

    # Random weights by cluster carry the noise in the ranks as well as in the scores.
    rng, unit = np.random.default_rng([seed, 0x51]), np.arange(n) if groups is None else groups
    draws = [curve(rng.exponential(size=unit.max() + 1)[unit]) for _ in range(_RESAMPLES)]
    return Validation(
        sizes,
        predicted @ member / sizes,
        observed,
        covariance_of_sums(influence, groups),
        curve(np.ones(n)),
        np.cov(draws, rowvar=False),
        None if groups is None else int(groups.max()) + 1,
    )


def validate_pair(
    held_out: HeldOutPredictions, first: int, second: int, n_groups: int
) -> Validation:
    scoring, rows = held_out.scoring, held_out.judged
    if rows.sum() < 8 * n_groups:
        raise InputError(
            f"n_groups={n_groups} is too many for the {rows.sum()} rows that are judged. Lower it."
        )
    effects = scoring.in_outcome_units(held_out.effects)[rows]
    scores, groups = scoring.scores[rows], scoring.sample.groups
    return validate(
        effects[:, first] - effects[:, second],
        scores[:, first] - scores[:, second],
        held_out.fold[rows],
        None if groups is None else recode(groups[rows]),
        n_groups=n_groups,
        sign=1.0 if scoring.settings.maximize else -1.0,
        seed=scoring.settings.seed,
    )
