"""Turn each kind of candidate into held-out predictions, and stack them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from sdlearn.data.samples.learner_roles import is_classifier
from sdlearn.data.samples.sample import FormulaMatrix
from sdlearn.nuisance import linear, splines, trees
from sdlearn.nuisance.estimators import (
    TrainingRows,
    each_warning_once,
    fit_estimator,
    weight_argument,
)
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.glm import Glm
from sdlearn.nuisance.links import shortened
from sdlearn.nuisance.task import HeldOut, RowFunction, Task, predict_held_out
from sdlearn.options import Array

BOOSTED_SPLINE = "spline+xgboost"
_WORTH_REPEATING = 0.15
_STACKING_STEPS = 3
_BY_NAME = {
    "lasso": linear.lasso,
    "loglinear": linear.loglinear,
    "spline": splines.spline,
    "forest": trees.forest,
    "xgboost": trees.boosting,
}


def expand(candidates: Sequence[Any], auto: Sequence[str]) -> list[Any]:
    """Replace "auto" by the learners that it stands for."""
    return [
        learner
        for one in candidates
        for learner in (auto if isinstance(one, str) and one == "auto" else [one])
    ]


def run_candidates(
    task: Task, folds: Folds, candidates: Sequence[Any], weigh: Callable[[list[HeldOut]], Array]
) -> list[HeldOut]:
    """`weigh` gives each candidate's part in the blend, which decides if it is worth repeating."""
    done: dict[str, HeldOut] = {}

    def named(name: str) -> HeldOut:
        if name in done:
            return done[name]
        if name == BOOSTED_SPLINE:
            base = splines.tuned_spline(task, folds)
            done["spline"] = splines.spline(task, folds, base)
            done[name] = trees.boosting(task, folds, base)
        elif name == "superlearner":
            members = ["lasso", "forest", "xgboost", "loglinear" if task.is_variance else "spline"]
            done[name] = _superlearner(task, [named(member).finished() for member in members])
        else:
            done[name] = _BY_NAME[name](task, folds)
        return done[name]

    results = []
    for one in candidates:
        if isinstance(one, str):
            results.append(named(one))
        elif isinstance(one, FormulaMatrix):
            results.append(linear.from_design(task, folds, one))
        else:
            results.append(_from_estimator(task, folds, one))
    if any(one.on_all_splits for one in results):
        parts = np.ones(len(results)) if folds.thorough else weigh(results)
        results = [
            one.finished() if part >= _WORTH_REPEATING or len(results) == 1 else one
            for one, part in zip(results, parts, strict=True)
        ]
    return with_distinct_names(results)


def with_distinct_names(results: list[HeldOut]) -> list[HeldOut]:
    names = [result.name for result in results]
    return [
        replace(result, name=f"{result.name} ({names[: i + 1].count(result.name)})")
        if names.count(result.name) > 1
        else result
        for i, result in enumerate(results)
    ]


def stacking_weights(task: Task, results: Sequence[HeldOut]) -> Array:
    """The convex combination with the least held-out squared error, or a link's deviance."""
    if len(results) == 1:
        return np.ones(1)
    predicted = np.column_stack([task.observed(one.by_arm) for one in results])
    if task.link is None:
        return _convex_least_squares(predicted - task.target[:, None], task.weights)
    glm = Glm.of(task, np.arange(len(predicted)))
    shares = np.eye(len(results))[np.argmin([task.mean_loss(one.by_arm) for one in results])]
    for _ in range(_STACKING_STEPS):
        score, information = glm.score_and_information(predicted @ shares)
        working = predicted @ shares + score / (information + 1e-300)
        move = _convex_least_squares(predicted - working[:, None], information) - shares
        shares = shares + shortened(predicted @ move) * move
    return shares


def _convex_least_squares(errors: Array, row_weights: Array) -> Array:
    triangle = np.asarray(np.linalg.qr(errors * np.sqrt(row_weights)[:, None], mode="r"))
    triangle /= abs(triangle).max() + 1e-300
    # Rescaled to sum to 1, the solution of this non-negative problem is the constrained one.
    system = np.vstack([triangle, np.ones(errors.shape[1])])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=1000)[0]
    return weights / weights.sum()


def blend(results: Sequence[HeldOut], weights: Array) -> Array:
    return np.sum([w * one.by_arm for w, one in zip(weights, results, strict=True) if w], axis=0)


def _superlearner(task: Task, members: list[HeldOut]) -> HeldOut:
    weights = stacking_weights(task, members)
    parts = [f"{w:.2f} {one.name}" for w, one in zip(weights, members, strict=True) if w]
    return HeldOut("superlearner", blend(members, weights), " + ".join(parts))


def _from_estimator(task: Task, folds: Folds, estimator: Any) -> HeldOut:
    """A user's learner predicts the mean, per unit of exposure if there is one."""
    origin, row_weights = task.origin, task.as_rates().weights
    assert origin is not None
    names, groups = task.joint_names(origin.sample), origin.sample.design.groups
    weighted, classifies = bool(np.ptp(row_weights)), is_classifier(estimator)

    def fit(fold: Fold) -> RowFunction:
        rows = fold.train
        training = TrainingRows(
            task.joint_features(rows, task.arm[rows]),
            names,
            origin.target[rows].astype(int) if classifies else origin.target[rows],
            row_weights[rows] if weighted else None,
            None if groups is None else groups[rows],
        )
        if classifies and not np.ptp(training.target):
            return lambda new_rows, _: np.full(len(new_rows), float(training.target[0]))
        if classifies:
            chances = fit_estimator(estimator, fold.seed, training, "predict_proba")
            return lambda new_rows, arm: chances(task.joint_features(new_rows, arm))[:, 1]
        predict = fit_estimator(estimator, fold.seed, training)
        return lambda new_rows, arm: predict(task.joint_features(new_rows, arm)).ravel()

    with each_warning_once():
        by_arm = (predict_held_out(task, folds, folds.map(fit)) - origin.centre) / origin.scale
    ignored = weighted and weight_argument(estimator) is None
    return HeldOut(type(estimator).__name__, task.linked(by_arm), ignored_weights=ignored)
