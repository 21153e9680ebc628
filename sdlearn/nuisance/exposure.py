"""The time at risk that a patient can expect under each arm, given the covariates.

A row's own time may have been cut short by its event, so no weight may depend on it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

from sdlearn.data.samples.sample import Sample, is_flat, standardise
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.links import LINKS
from sdlearn.nuisance.main_effect import PILOT, learn_outcome
from sdlearn.nuisance.propensity import Propensity
from sdlearn.options import Array

_ARMS_DIFFER = 2.5  # standard errors
_INTERACTION_LEVEL = 0.01
_SPLITS = 3


def exposure_by_arm(sample: Sample, propensity: Array) -> Array:
    """n×K, without covariates: each arm's mean if they clearly differ, else the overall mean."""
    assert sample.exposure is not None
    own = sample.exposure[:, None]
    shares = np.eye(sample.n_arms)[sample.arm] * sample.design.weights[:, None] / propensity
    shares /= shares.sum(axis=0)
    means = (shares * own).sum(axis=0)
    errors = (sample.design.sums(shares * (own - means)) ** 2).sum(axis=0)
    if ((means - means[:, None]) ** 2 <= _ARMS_DIFFER**2 * (errors + errors[:, None])).all():
        means[:] = np.average(sample.exposure, weights=sample.design.sample_weight)
    return np.tile(means, (sample.n, 1))


def _gap_follows_covariates(sample: Sample, relative: Array, propensity: Array) -> bool:
    """A score test that the arms' relative exposures differ along a covariate or its square."""
    lines = np.clip(sample.all_covariates, -3, 3)
    columns = standardise(np.hstack([lines, lines**2]))
    if not columns.shape[1]:
        return False
    residuals = relative - relative.mean()
    if 4 * columns.shape[1] < sample.n:
        residuals = residuals - columns @ np.linalg.lstsq(columns, residuals, rcond=1e-8)[0]
    largest, residuals = 0.0, residuals * sample.design.weights
    for surprise in (np.eye(sample.n_arms)[sample.arm] - propensity).T:
        scores = sample.design.sums((surprise * residuals)[:, None] * columns)
        errors = np.linalg.norm(scores, axis=0) + 1e-9
        largest = max(largest, float((abs(scores.sum(axis=0)) / errors).max()))
    tests = columns.shape[1] * (sample.n_arms if sample.n_arms > 2 else 1)
    return bool(2 * stats.norm.sf(largest) * tests < _INTERACTION_LEVEL)


def _learned(sample: Sample, folds: Folds) -> Array:
    assert sample.exposure is not None
    # Every covariate is crossed with the arm, whether or not it is in the rule.
    times = replace(
        sample,
        outcome=sample.exposure,
        exposure=None,
        exog=sample.all_covariates,
        controls=sample.controls[:, :0],
    )
    return learn_outcome(times, folds.first(_SPLITS), PILOT, link=LINKS["log"])[0]


def expected_exposure(
    sample: Sample, assignment: Propensity, folds: Callable[[], Folds], *, ratios_only: bool = False
) -> Array | None:
    """n×K, or None without exposure. With `ratios_only`, each row is right up to a factor."""
    if sample.exposure is None:
        return None
    by_arm, propensity = exposure_by_arm(sample, assignment.clipped), assignment.by_arm
    relative = sample.exposure / sample.observed(by_arm)
    if is_flat(relative[:, None])[0] or not sample.all_covariates.shape[1]:
        return by_arm
    if _gap_follows_covariates(sample, relative, propensity):
        return _learned(sample, folds())
    if ratios_only:
        return by_arm
    level = np.sum(propensity * _learned(sample, folds()), axis=1)
    return by_arm * (level / np.sum(propensity * by_arm, axis=1))[:, None]
