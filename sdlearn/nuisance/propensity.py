"""The probability of each arm for every row: observed shares, known, or estimated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.data.sample import Design, Sample, standardise
from sdlearn.exceptions import InputError
from sdlearn.nuisance import learners
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.task import CandidateScores, HeldOut
from sdlearn.options import Array

CLIP = 0.01
_AUTO = ("logistic", "quadratic", "xgboost")
_INVERSE_PENALTIES = (1e-4, 3e-3, 0.03, 0.3, 10.0)
_MAX_QUADRATIC_COVARIATES = 30


@dataclass(frozen=True, eq=False)
class Propensity:
    by_arm: Array
    scores: CandidateScores | None = None


def learn_propensity(sample: Sample, folds: Callable[[], Folds]) -> Propensity:
    """`folds` is a function, as most trials need none here."""
    if sample.propensity.known is not None:
        return Propensity(sample.propensity.known)
    if sample.propensity.absent:
        return Propensity(np.tile(sample.arm_sizes / sample.n, (sample.n, 1)))
    candidates = learners.expand(sample.propensity.candidates, _AUTO)
    results = learners.with_distinct_names([_run(sample, folds(), one) for one in candidates])
    losses = [_log_loss(sample, one.by_arm) for one in results]
    best = int(np.argmin(losses))
    by_arm = results[best].by_arm
    n_clipped = int(np.count_nonzero((by_arm < CLIP).any(axis=1)))
    # Raising the small probabilities takes from the others in proportion to their excess.
    excess = np.maximum(by_arm - CLIP, 0)
    by_arm = CLIP + excess * (1 - CLIP * sample.n_arms) / excess.sum(axis=1, keepdims=True)
    scores = CandidateScores(
        "log_loss",
        tuple(one.name for one in results),
        tuple(one.tuning for one in results),
        tuple(losses),
        tuple(np.eye(len(results))[best].tolist()),
        results[best].name,
        n_clipped,
    )
    return Propensity(by_arm, scores)


def _log_loss(sample: Sample, by_arm: Array) -> float:
    return float(-np.log(np.maximum(sample.observed(by_arm), CLIP / 10)).mean())


def _held_out(sample: Sample, folds: Folds, features: Array, model: Any, *, cap: bool) -> Array:
    if not features.shape[1]:
        features = np.zeros((sample.n, 1))
    by_rank, arm = np.empty((sample.n, sample.n_arms)), sample.arm_rank[sample.arm]

    def fill(fold: Fold) -> None:
        rows = fold.capped_train if cap else fold.train
        if len(np.unique(arm[rows])) < sample.n_arms:
            rows = fold.train
        fitted = learners.fit_estimator(model, fold.seed, features[rows], arm[rows])
        by_rank[fold.test] = fitted.predict_proba(features[fold.test])

    folds.map(fill)
    if not np.isfinite(by_rank).all():
        raise InputError(f"The classifier {type(model).__name__} gave undefined probabilities.")
    return by_rank[:, sample.arm_rank]


def _run(sample: Sample, folds: Folds, candidate: Any) -> HeldOut:
    from sklearn.linear_model import LogisticRegression

    if isinstance(candidate, Design):
        # The trace of a penalty keeps the fit finite under separation.
        model = LogisticRegression(C=1e3, max_iter=1000, tol=1e-6)
        by_arm = _held_out(sample, folds, standardise(candidate.matrix), model, cap=False)
        return HeldOut(candidate.text, by_arm)
    features = sample.covariates
    if not isinstance(candidate, str):
        by_arm = _held_out(sample, folds, features, candidate, cap=False)
        return HeldOut(type(candidate).__name__, by_arm)
    if candidate == "xgboost":
        grid = [(f"{trees} trees", _boosted_classifier(trees)) for trees in (15, 50, 150)]
    else:
        grid = [(f"C={c:g}", LogisticRegression(C=c, max_iter=1000)) for c in _INVERSE_PENALTIES]
    if candidate == "quadratic":
        features = _with_quadratic_terms(features)
    best, best_loss = None, np.inf
    for tuning, model in grid:
        by_arm = _held_out(sample, folds, features, model, cap=True)
        loss = _log_loss(sample, by_arm)
        if loss > best_loss:
            break
        best, best_loss = HeldOut(candidate, by_arm, tuning), loss
    assert best is not None
    return best


def _boosted_classifier(trees: int) -> Any:
    from xgboost import XGBClassifier

    return XGBClassifier(
        n_estimators=trees, max_depth=2, learning_rate=0.15, min_child_weight=3, n_jobs=1
    )


def _with_quadratic_terms(features: Array) -> Array:
    n, width = features.shape
    if width > _MAX_QUADRATIC_COVARIATES or n * width**2 > 1e8:
        products = features**2
    else:
        first, second = np.triu_indices(width)
        products = features[:, first] * features[:, second]
    # At a third of the scale, the same ridge penalty shrinks them harder than the lines.
    return np.hstack([features, standardise(products) / 3])
