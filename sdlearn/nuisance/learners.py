"""Turn each kind of candidate into held-out predictions, and stack them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from sdlearn.data.sample import Design
from sdlearn.exceptions import InputError
from sdlearn.nuisance import linear, splines, trees
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.task import HeldOut, RowFunction, Task, predict_held_out
from sdlearn.options import Array

BOOSTED_SPLINE = "spline+xgboost"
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


def run_candidates(task: Task, folds: Folds, candidates: Sequence[Any]) -> list[HeldOut]:
    done: dict[str, HeldOut] = {}

    def named(name: str) -> HeldOut:
        if name in done:
            return done[name]
        if name == BOOSTED_SPLINE:
            bases, tuning = splines.spline_predictors(task, folds)
            done["spline"] = HeldOut("spline", predict_held_out(task, folds, bases), tuning)
            done[name] = trees.boosting(task, folds, bases)
        elif name == "superlearner":
            members = ["lasso", "forest", "xgboost", "loglinear" if task.is_variance else "spline"]
            done[name] = _superlearner(task, [named(member) for member in members])
        else:
            done[name] = _BY_NAME[name](task, folds)
        return done[name]

    results = []
    for one in candidates:
        if isinstance(one, str):
            results.append(named(one))
        elif isinstance(one, Design):
            results.append(linear.from_design(task, folds, one))
        else:
            results.append(_from_estimator(task, folds, one))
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
    """The convex combination with the least held-out squared error."""
    if len(results) == 1:
        return np.ones(1)
    errors = np.column_stack([task.observed(one.by_arm) - task.target for one in results])
    triangle = np.asarray(np.linalg.qr(errors * np.sqrt(task.weights)[:, None], mode="r"))
    triangle /= abs(triangle).max() + 1e-300
    # Rescaled to sum to 1, the solution of this non-negative problem is the constrained one.
    system = np.vstack([triangle, np.ones(len(results))])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=1000)[0]
    return weights / weights.sum()


def blend(results: Sequence[HeldOut], weights: Array) -> Array:
    return np.sum([w * one.by_arm for w, one in zip(weights, results, strict=True) if w], axis=0)


def _superlearner(task: Task, members: list[HeldOut]) -> HeldOut:
    weights = stacking_weights(task, members)
    parts = [f"{w:.2f} {one.name}" for w, one in zip(weights, members, strict=True) if w]
    return HeldOut("superlearner", blend(members, weights), " + ".join(parts))


def fit_estimator(
    estimator: Any, seed: int, features: Array, target: Array, weights: Array | None = None
) -> Any:
    """Fit a fresh copy of the user's estimator, seeding whatever they left unseeded."""
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "get_params"):
        fresh = clone(estimator)
        unseeded = [
            name
            for name, value in fresh.get_params().items()
            if name.split("__")[-1] == "random_state" and value is None
        ]
        fresh.set_params(**dict.fromkeys(unseeded, seed))
    else:
        fresh = copy.deepcopy(estimator)
    try:
        if weights is not None and np.ptp(weights) and has_fit_parameter(fresh, "sample_weight"):
            fresh.fit(features, target, sample_weight=weights / weights.mean())
        else:
            fresh.fit(features, target)
    except Exception as error:
        raise InputError(
            f"The learner {type(estimator).__name__} failed on a training fold of "
            f"{features.shape[0]} rows and {features.shape[1]} standardised columns: {error}"
        ) from error
    return fresh


def _from_estimator(task: Task, folds: Folds, estimator: Any) -> HeldOut:
    name = type(estimator).__name__

    def fit(fold: Fold) -> RowFunction:
        rows = fold.train
        features = task.joint_features(rows, task.arm[rows])
        fitted = fit_estimator(
            estimator, fold.seed, features, task.target[rows], task.weights[rows]
        )

        def predict(new_rows: Array, arm: Array) -> Array:
            try:
                return np.ravel(fitted.predict(task.joint_features(new_rows, arm)))
            except ValueError as error:
                raise InputError(f"The learner {name} failed to predict: {error}") from error

        return predict

    by_arm = predict_held_out(task, folds, folds.map(fit))
    if not np.isfinite(by_arm).all():
        raise InputError(f"The learner {name} predicted infinite or undefined values.")
    return HeldOut(name, by_arm)
