"""The random forest and boosting, both grown by XGBoost, which is several times faster."""

from __future__ import annotations

from typing import Any

import numpy as np

from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.task import HeldOut, RowFunction, Task, predict_held_out
from sdlearn.options import Array

_FOREST_TREES = 24
_FOREST_LEAF_SHARES = (1 / 10, 1 / 30, 1 / 100)  # least share of a tree's rows per leaf
_BOOSTING_ROUNDS = (6, 14, 28, 56, 110, 220)
_SUBSAMPLE = 0.63
_WORTH_GOING_ON = 0.98  # a slower setting is tried only after the loss fell below this ratio


def _training_matrix(task: Task, fold: Fold, target: Array) -> Any:
    import xgboost

    rows = fold.capped_train
    weights = task.weights[rows] / task.weights[rows].mean()
    features = task.plain_features(rows, task.arm[rows])
    return xgboost.DMatrix(features, target, weight=weights, nthread=1)


def _booster(matrix: Any, fold: Fold, parameters: dict[str, Any]) -> Any:
    import xgboost

    shared = {
        "tree_method": "hist",
        "max_bin": 16 if matrix.num_row() < 2_000 else 64,
        "subsample": _SUBSAMPLE,
        "nthread": 1,
        "seed": fold.seed,
        # XGBoost's generator belongs to the thread, so it is reseeded for each round.
        "seed_per_iteration": True,
        "validate_parameters": False,
        "verbosity": 0,
    }
    return xgboost.Booster({**shared, **parameters}, [matrix])


def _predictor(task: Task, booster: Any, rounds: int, base: RowFunction | None) -> RowFunction:
    def predict(rows: Array, arm: Array) -> Array:
        features = task.plain_features(rows, arm)
        predicted = booster.inplace_predict(
            features, iteration_range=(0, rounds), validate_features=False
        ).astype(float)
        return predicted if base is None else predicted + base(rows, arm)

    return predict


def _tuning_loss(task: Task, folds: Folds, predictors: list[RowFunction]) -> float:
    def score(fold: Fold, predict: RowFunction) -> float:
        return float(task.loss(fold.tuning, predict(fold.tuning, task.arm[fold.tuning]))[0])

    return sum(folds.map(score, predictors))


def forest(task: Task, folds: Folds) -> HeldOut:
    """Leaves get smaller for as long as the held-out loss falls."""
    matrices = folds.map(lambda fold: _training_matrix(task, fold, task.target[fold.capped_train]))
    n_train = len(folds.each[0].capped_train)

    def grow(fold: Fold, matrix: Any, leaf: float) -> RowFunction:
        parameters = {
            "num_parallel_tree": _FOREST_TREES,
            "eta": 1.0,
            "lambda": 0.0,
            "max_depth": 6,
            "min_child_weight": leaf,
            "colsample_bynode": 0.5,
            "base_score": float(task.target[fold.capped_train].mean()),
        }
        booster = _booster(matrix, fold, parameters)
        booster.update(matrix, 0)
        return _predictor(task, booster, 1, None)

    leaves = dict.fromkeys(max(round(_SUBSAMPLE * n_train * s), 3) for s in _FOREST_LEAF_SHARES)
    best_loss, best, best_leaf = np.inf, [], 0
    for leaf in leaves:
        predictors = folds.map(grow, matrices, [leaf] * len(matrices))
        loss = _tuning_loss(task, folds, predictors)
        go_on = loss < _WORTH_GOING_ON * best_loss
        if loss < best_loss:
            best_loss, best, best_leaf = loss, predictors, leaf
        if not go_on:
            break
    return HeldOut("forest", predict_held_out(task, folds, best), f"leaf={best_leaf}")


def boosting(task: Task, folds: Folds, bases: list[RowFunction] | None = None) -> HeldOut:
    """Trees are added for as long as the held-out loss falls, on top of `bases` if given."""
    fold_bases: list[Any] = list(bases) if bases else [None] * len(folds.each)

    def start(fold: Fold, base: RowFunction | None) -> tuple[Any, Any]:
        rows = fold.capped_train
        target = task.target[rows]
        if base is not None:
            target = target - base(rows, task.arm[rows])
        parameters: dict[str, Any] = {
            "eta": 0.15,
            "max_depth": 2 if task.is_variance else 3,
            "min_child_weight": float(np.clip(len(rows) / 50, 3, 100)),
            "lambda": 5.0,
        }
        if task.deviance:
            target = np.maximum(target, 1e-6)
            parameters |= {"objective": "reg:gamma", "max_delta_step": 1.0}
        parameters["base_score"] = float(np.average(target, weights=task.weights[rows]))
        matrix = _training_matrix(task, fold, target)
        return _booster(matrix, fold, parameters), matrix

    def extend(fold: Fold, state: tuple[Any, Any], base: Any, span: range) -> RowFunction:
        booster, matrix = state
        for iteration in span:
            booster.update(matrix, iteration)
        return _predictor(task, booster, span.stop, base)

    states = folds.map(start, fold_bases)
    best: list[RowFunction] = []
    best_loss, done = np.inf, 0
    for rounds in _BOOSTING_ROUNDS:
        predictors = folds.map(extend, states, fold_bases, [range(done, rounds)] * len(states))
        loss = _tuning_loss(task, folds, predictors)
        if best and loss >= best_loss:
            break
        best_loss, best, done = loss, predictors, rounds
    name = "spline+xgboost" if bases else "xgboost"
    return HeldOut(name, predict_held_out(task, folds, best), f"{done} trees")
