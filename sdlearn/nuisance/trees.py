"""The random forest and boosting, both grown by XGBoost, which is several times faster."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.glm import Glm
from sdlearn.nuisance.linear import Tuned
from sdlearn.nuisance.task import HeldOut, RowFunction, Task, predict_held_out
from sdlearn.options import Array

_FOREST_TREES = 24
_BLENDED_FOREST_TREES = 6  # a blend shrinks away the noise of a small forest
_LATER_FOREST_TREES = 3  # the splits together make one large forest
_FOREST_LEAF_SHARES = (1 / 12, 1 / 50)  # least share of a tree's rows per leaf
_BOOSTING_ROUNDS = (4, 9, 18, 36, 72, 144)
_SUBSAMPLE = 0.63
_WORTH_GOING_ON = 0.98  # a slower setting is tried only after the loss fell below this ratio
_WORTH_MORE_TREES = 0.997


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
    }
    return xgboost.Booster({**shared, **parameters}, [matrix])


def _predictor(task: Task, booster: Any, rounds: int, base: RowFunction | None) -> RowFunction:
    kind = "value" if task.link is None else "margin"

    def predict(rows: Array, arm: Array) -> Array:
        features = task.plain_features(rows, arm)
        predicted = booster.inplace_predict(
            features, iteration_range=(0, rounds), predict_type=kind, validate_features=False
        ).astype(float)
        return predicted if base is None else predicted + base(rows, arm)

    return predict


def _tuning_loss(task: Task, folds: Folds, predictors: list[RowFunction]) -> float:
    return sum(float(loss[0]) for loss in folds.map(task.tuning_loss, predictors))


def forest(task: Task, folds: Folds) -> HeldOut:
    """Leaves get smaller for as long as the first split's held-out loss falls."""
    if task.link is not None:
        rates = forest(task.as_rates(), folds).finished()
        return replace(rates, by_arm=task.linked(rates.by_arm), on_all_splits=None)
    first, n_train = folds.first(), len(folds.each[0].capped_train)
    n_trees = _BLENDED_FOREST_TREES if task.deviance else _FOREST_TREES

    def matrices(some: Folds) -> list[Any]:
        return some.map(lambda fold: _training_matrix(task, fold, task.target[fold.capped_train]))

    def grow(fold: Fold, matrix: Any, leaf: float, n_trees: int) -> RowFunction:
        parameters = {
            "num_parallel_tree": n_trees,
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
    best_loss, best, best_leaf, first_matrices = np.inf, [], 0, matrices(first)
    for leaf in leaves:
        predictors = first.map(partial(grow, leaf=leaf, n_trees=n_trees), first_matrices)
        loss = _tuning_loss(task, first, predictors)
        go_on = loss < _WORTH_GOING_ON * min(best_loss, _constant_loss(task, first))
        if loss < best_loss:
            best_loss, best, best_leaf = loss, predictors, leaf
        if not go_on:
            break

    def on_later_splits(later: Folds) -> Array:
        size = max(n_trees // later.n_splits, _LATER_FOREST_TREES)
        grown = later.map(partial(grow, leaf=best_leaf, n_trees=size), matrices(later))
        return predict_held_out(task, later, grown)

    tried = HeldOut("forest", predict_held_out(task, first, best), f"leaf={best_leaf}")
    return tried.finished_by(folds.for_trees(), on_later_splits)


def _constant_loss(task: Task, folds: Folds) -> float:
    level = task.level()
    return _tuning_loss(task, folds, [lambda rows, _: np.full(len(rows), level)] * len(folds.each))


def _start_with_link(
    task: Task, fold: Fold, base: RowFunction | None, parameters: dict[str, Any]
) -> tuple[Any, Any]:
    """A booster whose own margin starts at the fold's level, or at zero on top of a `base`."""
    rows = fold.capped_train
    glm, matrix = Glm.of(task, rows), _training_matrix(task, fold, task.target[rows])
    start = glm.level if base is None else base(rows, task.arm[rows])
    matrix.set_weight(glm.weights)
    matrix.set_base_margin(start + glm.offset)
    own = glm.link.mean(np.array(glm.level if base is None else 0.0))
    linked = {"objective": glm.link.objective, "base_score": float(own), "max_delta_step": 0.7}
    return _booster(matrix, fold, parameters | linked), matrix


def boosting(task: Task, folds: Folds, bases: Tuned | None = None) -> HeldOut:
    """Trees are added for as long as the first split's loss falls, on top of `bases` if given."""
    first = folds.first()
    first_bases: list[Any] = bases.leading[: folds.per_split] if bases else [None] * len(first.each)

    def start(fold: Fold, base: RowFunction | None) -> tuple[Any, Any]:
        rows = fold.capped_train
        parameters: dict[str, Any] = {
            "eta": 0.25,
            "max_depth": 2 if task.is_variance else 3,
            "min_child_weight": float(np.clip(len(rows) / 50, 3, 100)),
            "lambda": 5.0,
        }
        if task.link is not None:
            return _start_with_link(task, fold, base, parameters)
        target = task.target[rows]
        if base is not None:
            target = target - base(rows, task.arm[rows])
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

    states = first.map(start, first_bases)
    best: list[RowFunction] = []
    best_loss = _tuning_loss(task, first, first_bases) if bases else _constant_loss(task, first)
    done = 0
    for rounds in _BOOSTING_ROUNDS:
        predictors = first.map(partial(extend, span=range(done, rounds)), states, first_bases)
        loss = _tuning_loss(task, first, predictors)
        if loss < best_loss or not best:
            best, done = predictors, rounds
        if loss >= _WORTH_MORE_TREES * best_loss:
            break
        best_loss = loss

    def on_later_splits(later: Folds) -> Array:
        def grow(fold: Fold, base: Any) -> RowFunction:
            return extend(fold, start(fold, base), base, range(done))

        count = len(later.each)
        others = (bases.leading + bases.later)[folds.per_split :] if bases else [None] * count
        return predict_held_out(task, later, later.map(grow, others[:count]))

    name = "spline+xgboost" if bases else "xgboost"
    tried = HeldOut(name, predict_held_out(task, first, best), f"{done} trees")
    return tried.finished_by(folds.for_trees(), on_later_splits)
