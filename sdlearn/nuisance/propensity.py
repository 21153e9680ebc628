"""The probability of each arm for every row: observed shares, known, or estimated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import FormulaMatrix, Sample, standardise
from sdlearn.data.samples.strata import arm_shares
from sdlearn.nuisance import learners
from sdlearn.nuisance.estimators import (
    TrainingRows,
    each_warning_once,
    fit_estimator,
    weight_argument,
)
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.task import CandidateScores, HeldOut
from sdlearn.options import Array
from sdlearn.runtime import ignoring_convergence

CLIP = 0.01
_SHARE_CLIPPED = 0.05  # of the arm's overall share, where that gives a lower floor
_NEVER = 1e-12
_AUTO = ("logistic", "quadratic", "xgboost")
_INVERSE_PENALTIES = (1e-4, 3e-3, 0.03, 0.3, 10.0)
_MAX_QUADRATIC_COVARIATES = 30
_MARK = 20.0  # large, so that a ridge hardly shrinks its coefficient


@dataclass(frozen=True, eq=False)
class Propensity:
    """The n×K probabilities of the arms, and the candidates' scores if they were learned.

    Whatever divides by a learned probability first raises it to its arm's entry in `floors`.
    """

    by_arm: Array
    scores: CandidateScores | None = None
    floors: Array | float = CLIP

    def clip(self, chances: Array) -> Array:
        return chances if self.scores is None else np.maximum(chances, self.floors)

    @property
    def clipped(self) -> Array:
        return self.clip(self.by_arm)

    @property
    def unsupported(self) -> Array | None:
        """n×K: where an estimate is clipped, so that the row has no counterpart in that arm."""
        return None if self.scores is None else self.by_arm <= self.floors * (1 + 1e-9)


def floors_of(sample: Sample) -> Array:
    """Each arm's least divisor. One number for all would clip most rows of a rare treatment."""
    totals = np.bincount(sample.arm, sample.design.weights, sample.n_arms)
    return np.minimum(CLIP, _SHARE_CLIPPED * totals / totals.sum())


def learn_propensity(sample: Sample, folds: Callable[[], Folds]) -> Propensity:
    """`folds` is a function, as most trials need none here."""
    if sample.propensity.known is not None:
        return Propensity(sample.propensity.known)
    if sample.propensity.absent:
        return Propensity(arm_shares(sample))
    candidates = learners.expand(sample.propensity.candidates, _AUTO)
    results = learners.with_distinct_names([_run(sample, folds(), one) for one in candidates])
    losses = [_log_loss(sample, one.by_arm) for one in results]
    best = int(np.argmin(losses))
    by_arm, floors = results[best].finished().by_arm.astype(float), floors_of(sample)
    if sample.unsupported is not None:
        least = 2 * floors * sample.unsupported.any(axis=1, keepdims=True)
        by_arm = np.where(sample.unsupported, 0.0, np.maximum(by_arm, least))
    by_arm = np.maximum(by_arm, _NEVER)
    by_arm /= by_arm.sum(axis=1, keepdims=True)
    n_clipped = int(np.count_nonzero((by_arm < floors).any(axis=1)))
    scores = CandidateScores.of("log_loss", results, losses, np.eye(len(results))[best], best)
    unweighted = (scores.selected,) if results[best].ignored_weights else ()
    return Propensity(by_arm, replace(scores, n_floored=n_clipped, unweighted=unweighted), floors)


def _log_loss(sample: Sample, by_arm: Array) -> float:
    chances = sample.observed(np.maximum(by_arm, floors_of(sample) / 10))
    return float(-np.average(np.log(chances), weights=sample.design.sample_weight))


def _weights(sample: Sample, rows: Array) -> Array | None:
    return sample.design.weights[rows] if sample.design.weights_differ else None


def _held_out(sample: Sample, folds: Folds, features: Array, model: Any, *, cap: bool) -> Array:
    """For one of our own classifiers."""
    from sklearn.base import clone

    arm = sample.arm_rank[sample.arm]
    if sample.unsupported is not None:  # so that those rows do not bend the fit among the others
        features = np.hstack([features, _MARK * sample.unsupported[:, np.argsort(sample.arm_rank)]])

    def on_test_rows(fold: Fold) -> Array:
        rows = fold.capped_train if cap else fold.train
        if len(np.unique(arm[rows])) < sample.n_arms:
            rows = fold.train
        fitted = clone(model).set_params(random_state=fold.seed)
        fitted.fit(features[rows], arm[rows], sample_weight=_weights(sample, rows))
        return fitted.predict_proba(features[fold.test])

    with ignoring_convergence():
        return folds.average(folds.map(on_test_rows))[:, sample.arm_rank]


def _resampled(sample: Sample, rows: Array) -> Array:
    """As many rows, each drawn in proportion to its weight, and every arm at least once."""
    ends = np.cumsum(sample.design.weights[rows])
    drawn = rows[np.searchsorted(ends, (np.arange(len(rows)) + 0.5) * ends[-1] / len(rows))]
    firsts = rows[np.unique(sample.arm[rows], return_index=True)[1]]
    return np.append(drawn, firsts[~np.isin(sample.arm[firsts], sample.arm[drawn])])


def _from_classifier(sample: Sample, folds: Folds, classifier: Any) -> HeldOut:
    features, arm = _not_empty(sample.covariates), sample.arm_rank[sample.arm]
    names = sample.covariate_names or ["zero"]
    resamples = sample.design.weights_differ and weight_argument(classifier) is None

    def on_test_rows(fold: Fold) -> Array:
        rows = _resampled(sample, fold.train) if resamples else fold.train
        groups = None if sample.design.groups is None else sample.design.groups[rows]
        training = TrainingRows(features[rows], names, arm[rows], _weights(sample, rows), groups)
        return fit_estimator(classifier, fold.seed, training, "predict_proba")(features[fold.test])

    with each_warning_once():
        by_arm = folds.average(folds.map(on_test_rows))[:, sample.arm_rank]
    return HeldOut(type(classifier).__name__, by_arm, ignored_weights=resamples)


def _not_empty(features: Array) -> Array:
    return features if features.shape[1] else np.zeros((len(features), 1))


def logistic(inverse_penalty: float, tolerance: float = 1e-4) -> Any:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(solver="lbfgs", max_iter=1000, tol=tolerance)
    if "alpha" in model.get_params():  # from scikit-learn 1.10
        return model.set_params(alpha=1 / inverse_penalty)
    return model.set_params(C=inverse_penalty)


def _run(sample: Sample, folds: Folds, candidate: Any) -> HeldOut:
    if isinstance(candidate, FormulaMatrix):
        # The trace of a penalty keeps the fit finite under separation.
        features, model = _not_empty(standardise(candidate.matrix)), logistic(1e3, 1e-6)
        return HeldOut(candidate.text, _held_out(sample, folds, features, model, cap=False))
    if not isinstance(candidate, str):
        return _from_classifier(sample, folds, candidate)
    features = _not_empty(sample.covariates)
    if candidate == "xgboost":
        grid = [(f"{trees} trees", _boosted_classifier(trees)) for trees in (15, 50, 150)]
    else:
        grid = [(f"C={c:g}", logistic(c)) for c in _INVERSE_PENALTIES]
    if candidate == "quadratic":
        features = _with_quadratic_terms(features)
    best, best_loss = None, np.inf
    for tuning, model in grid:
        run = partial(_held_out, sample, features=features, model=model, cap=True)
        by_arm = run(folds.first())
        loss = _log_loss(sample, by_arm)
        if loss > best_loss:
            break
        best, best_loss = HeldOut(candidate, by_arm, tuning).finished_by(folds, run), loss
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
