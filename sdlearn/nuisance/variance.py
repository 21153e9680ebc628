"""The residual variance of every row under every arm, learned from squared residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from sdlearn.data.columns.ordering import evenly_along
from sdlearn.data.samples.sample import Sample, standardise
from sdlearn.exceptions import InputError
from sdlearn.nuisance import calibration, learners
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.pairs import joint_features
from sdlearn.nuisance.task import CandidateScores, HeldOut, Origin, Task
from sdlearn.options import Array

PUBLISHED = ("lasso", "forest", "xgboost")
AUTO = (*PUBLISHED, "loglinear", "spline")
PILOT = ("loglinear", "spline")  # a first pass only has to weight the main effect

DEFAULT_FLOOR = 0.005

_LOG_LINK = ("loglinear", "spline")
_ADDITIVE_FLOOR = 0.02  # a learner with no log link errs by more than this near zero
_CLEAR_SIGNAL = 4.0  # standard errors of a correlation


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
    if main_effect is not None and covariates.shape[1] > 1 and _predicts(main_effect, sample):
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
    implied = _implied(sample, choices, scale)

    def powers(tried: list[HeldOut]) -> Array:
        entered = [_made_positive(one, choices.floor) for one in tried + implied]
        return calibration.blend(task, entered)[1][: len(tried)]

    results = learners.run_candidates(task, folds, candidates, powers) + implied
    if choices.calibrated:
        results = [_made_positive(one, choices.floor) for one in results]
    losses = np.array([task.mean_loss(one.by_arm) for one in results])
    best = int(losses.argmin())
    if choices.calibrated:
        by_arm, weights = calibration.blend(task, results)
    else:
        by_arm, weights = results[best].by_arm, np.eye(len(results))[best]
    n_floored = int(np.count_nonzero(task.observed(by_arm) < choices.floor))
    by_arm = by_arm[:, sample.arm_rank]
    if choices.calibrated:
        # A higher floor of the user's comes last, or the calibration would work against it.
        by_arm = np.maximum(by_arm, min(choices.floor, DEFAULT_FLOOR))
        by_arm = _supported(sample, task.target, scale, by_arm)
    by_arm = np.maximum(by_arm, choices.floor)
    losses = losses if task.deviance else losses * scale**2
    scores = CandidateScores.of(choices.loss, results, losses, weights, best)
    return scale * by_arm, replace(scores, n_floored=n_floored)


def _implied(sample: Sample, choices: VarianceChoices, scale: float) -> list[HeldOut]:
    """A censored response has a heavy tail, so its squares say less than its hazard models do."""
    by_arm = None if sample.follow_up.adjustment is None else sample.follow_up.adjustment.variance
    auto = any(isinstance(one, str) and one == "auto" for one in sample.variance.candidates)
    if by_arm is None or not auto or not choices.calibrated:
        return []
    if not choices.sees_arm:
        by_arm = np.repeat(by_arm.mean(axis=1, keepdims=True), sample.n_arms, axis=1)
    by_rank = np.maximum(by_arm[:, np.argsort(sample.arm_rank)] / scale, choices.floor)
    return [HeldOut(calibration.IMPLIED, by_rank)]


def _predicts(main_effect: Array, sample: Sample) -> bool:
    """A held-out level with no signal is the seed's noise, less a trace of the row's outcome."""
    some = evenly_along(main_effect, 20_000)
    ranks = standardise(rankdata([main_effect[some], sample.outcome[some]], axis=1).T)
    return ranks.shape[1] == 2 and ranks.prod(axis=1).sum() > _CLEAR_SIGNAL * np.sqrt(len(ranks))


def _made_positive(result: HeldOut, floor: float) -> HeldOut:
    least = floor / 2 if result.name in _LOG_LINK or result.by_arm.min() > 0 else _ADDITIVE_FLOOR
    return replace(result, by_arm=np.maximum(result.by_arm, least))


def _supported(sample: Sample, squares: Array, scale: float, by_arm: Array) -> Array:
    """What the rows can vouch for. A user's own model keeps its shape, but for the floor."""
    misses = calibration.missed(sample.seen_outcome, squares * scale)

    def floored(by_arm: Array) -> Array:
        return np.maximum(by_arm, calibration.evidence_floor(sample, squares, by_arm, misses))

    by_arm = floored(by_arm * np.mean(squares / sample.observed(by_arm)))
    if not all(isinstance(one, str) for one in sample.variance.candidates):
        return by_arm
    by_arm = floored(calibration.along_terms(sample, squares, by_arm))
    return calibration.for_influential_rows(sample, squares, by_arm)
