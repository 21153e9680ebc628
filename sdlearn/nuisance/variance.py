"""The residual variance of every row under every arm, learned from squared residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from sdlearn.data.sample import Sample, standardise
from sdlearn.exceptions import InputError
from sdlearn.nuisance import learners
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.pairs import joint_features
from sdlearn.nuisance.task import CandidateScores, HeldOut, Origin, Task
from sdlearn.options import Array

PUBLISHED = ("lasso", "forest", "xgboost")
AUTO = (*PUBLISHED, "loglinear", "spline")
PILOT = ("loglinear", "spline")  # a first pass only has to weight the main effect

_LOG_LINK = ("loglinear", "spline")
_ADDITIVE_FLOOR = 0.02  # a learner with no log link errs by more than this near zero
_TRIMMED_SHARE = 0.01
_MAX_CALIBRATION_ROWS = 200_000


@dataclass(frozen=True)
class VarianceChoices:
    """`VarianceSettings` with the scheme's defaults filled in."""

    sees_arm: bool
    loss: str
    floor: float
    calibrated: bool


def learn_variance(
    sample: Sample,
    folds: Folds,
    squared_residuals: Array,
    choices: VarianceChoices,
    auto: Sequence[str],
    main_effect: Array | None = None,
) -> tuple[Array, CandidateScores]:
    """Held-out σ²(a, x), n×K. A `main_effect` is one more covariate: spread often follows level."""
    scale = squared_residuals.mean()
    if not scale > 1e-22 * sample.outcome.var():
        raise InputError(
            "The rule fits the outcome exactly, so there is no residual variance to learn. "
            "Pass variance=None."
        )
    covariates = sample.covariates
    if main_effect is not None and covariates.shape[1] > 1:
        covariates = np.hstack([covariates, standardise(main_effect[:, None])])
    if main_effect is not None and auto != PILOT:
        covariates = np.hstack([covariates, joint_features(sample.covariates, squared_residuals)])
    task = Task(
        covariates,
        sample.arm_rank[sample.arm],
        sample.arm_rank,
        squared_residuals / scale,
        np.ones(sample.n),
        sees_arm=choices.sees_arm,
        floor=choices.floor,
        deviance=choices.loss == "deviance",
        origin=Origin(sample, squared_residuals, 0.0, scale),
    )
    candidates = learners.expand(sample.variance.candidates, auto)
    results = learners.run_candidates(
        task,
        folds,
        candidates,
        lambda found: calibrate(task, [_made_positive(one, choices.floor) for one in found])[1],
    )
    if choices.calibrated:
        results = [_made_positive(one, choices.floor) for one in results]
    losses = np.array([task.mean_loss(one.by_arm) for one in results])
    best = int(losses.argmin())
    if choices.calibrated:
        by_arm, weights = calibrate(task, results)
    else:
        by_arm, weights = results[best].by_arm, np.eye(len(results))[best]
    n_floored = int(np.count_nonzero(task.observed(by_arm) < choices.floor))
    by_arm = np.maximum(by_arm, choices.floor)
    if choices.calibrated:
        by_arm = by_arm * np.mean(task.target / task.observed(by_arm))
    scores = CandidateScores(
        choices.loss,
        tuple(one.name for one in results),
        tuple(one.tuning for one in results),
        tuple((losses if task.deviance else losses * scale**2).tolist()),
        tuple(weights.tolist()),
        results[best].name,
        n_floored,
    )
    return scale * by_arm[:, sample.arm_rank], scores


def _made_positive(result: HeldOut, floor: float) -> HeldOut:
    least = floor / 2 if result.name in _LOG_LINK or result.by_arm.min() > 0 else _ADDITIVE_FLOOR
    return replace(result, by_arm=np.maximum(result.by_arm, least))


def calibrate(task: Task, results: Sequence[HeldOut]) -> tuple[Array, Array]:
    """Gamma regression of the squared residuals on the logs of the predictions, powers ≥ 0.

    It blends the candidates, and falls back to a constant when none predicts anything.
    """
    step = -(-len(task.target) // _MAX_CALIBRATION_ROWS)
    logs = np.column_stack([np.log(task.observed(one.by_arm)[::step]) for one in results])
    means = logs.mean(axis=0)
    powers = _gamma_powers(logs - means, task.target[::step])
    linear = np.zeros_like(results[0].by_arm)
    for power, mean, one in zip(powers, means, results, strict=True):
        if power:
            linear += power * (np.log(one.by_arm) - mean)
    # The smallest variances carry the most weight and have the least support.
    linear = np.maximum(linear, np.quantile(linear[::step], _TRIMMED_SHARE / task.n_arms, axis=0))
    by_arm = np.exp(np.minimum(linear, 50))
    return by_arm * np.mean(task.target / task.observed(by_arm)), powers


def _gamma_powers(logs: Array, target: Array) -> Array:
    """Projected Newton steps on the deviance, with the intercept profiled out."""
    n, k = logs.shape
    # A weak prior keeps a candidate that is nearly constant from having its noise blown up.
    ridge = 4 / n

    def objective(powers: Array) -> tuple[float, Array]:
        ratio = target * np.exp(-np.clip(logs @ powers, -50, 50))
        return np.log(ratio.mean()) + ridge * powers @ powers / 2, ratio / ratio.sum()

    powers = np.zeros(k)
    value, shares = objective(powers)
    for _ in range(50):
        tilted = shares @ logs
        hessian = (logs.T * shares) @ logs - np.outer(tilted, tilted) + ridge * np.eye(k)
        root = np.linalg.cholesky(hessian)
        right = np.linalg.solve(root, hessian @ powers + tilted - ridge * powers)
        move = nnls(root.T, right, maxiter=1000)[0] - powers
        if abs(move).max() < 1e-7:
            break
        for _ in range(30):
            trial, trial_shares = objective(powers + move)
            if trial <= value:
                break
            move /= 2
        powers, value, shares = powers + move, trial, trial_shares
    return np.where(powers > 1e-6, powers, 0.0)
