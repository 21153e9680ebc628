"""Learners that are linear in some features: LASSO, log-linear, and the user's formula."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdlearn.data.samples.sample import FormulaMatrix, standardise
from sdlearn.nuisance.elastic_net import elastic_net_path
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.glm import Glm, bounds_of
from sdlearn.nuisance.task import HeldOut, RowFunction, Task, predict_held_out
from sdlearn.options import Array
from sdlearn.runtime import ignoring_convergence

_RIDGE_GRID = np.array([100, 10, 3, 1, 0.3, 0.1, 0.03, 0.003])


@dataclass(frozen=True, eq=False)
class Path:
    """One fold's fits along a tuning grid: a column of `coefficients` for each grid point.

    The linear predictor is held to any `bounds`, which follow its range on the training rows. So
    under the log link of a variance, `is_log`, an outlying covariate cannot earn a huge weight.
    """

    features: RowFunction
    intercepts: Array
    coefficients: Array
    bounds: Array | None = None
    is_log: bool = False

    def predict(self, rows: Array, arm: Array) -> Array:
        linear = self.features(rows, arm) @ self.coefficients + self.intercepts
        if self.bounds is not None:
            linear = np.clip(linear, *self.bounds)
        return np.exp(linear) if self.is_log else linear

    def at(self, point: int) -> RowFunction:
        intercept, coefficients = self.intercepts[point], self.coefficients[:, point]
        bounds = None if self.bounds is None else self.bounds[:, point]
        return Path(self.features, intercept, coefficients, bounds, self.is_log).predict


@dataclass(frozen=True, eq=False)
class Tuned:
    """A learner at the grid point with the least held-out loss on the leading splits.

    `fit` takes a fold, and a grid point if only that one is wanted. It is then the path's last.
    """

    task: Task
    folds: Folds
    fit: Callable[[Fold, int | None], Path]
    leading: list[RowFunction]
    best: int

    @classmethod
    def of(cls, task: Task, folds: Folds, fit: Callable[[Fold, int | None], Path]) -> Tuned:
        def fit_and_score(fold: Fold) -> tuple[Path, Array]:
            path = fit(fold, None)
            return path, task.tuning_loss(fold, path.predict)

        paths, losses = zip(*folds.leading().map(fit_and_score), strict=True)
        best = int(np.argmin(np.sum(losses, axis=0)))
        return cls(task, folds, fit, [path.at(best) for path in paths], best)

    @cached_property
    def later(self) -> list[RowFunction]:
        """The predictors of the other splits' folds."""
        folds = self.folds.later(self.folds.leading().n_splits)
        with ignoring_convergence():
            return folds.map(lambda fold: self.fit(fold, self.best).at(-1))

    def held_out(self, name: str, tuning: str) -> HeldOut:
        task, leading = self.task, self.folds.leading()
        tried = HeldOut(name, predict_held_out(task, leading, self.leading), tuning)
        return tried.finished_by(
            self.folds, lambda later: predict_held_out(task, later, self.later), leading.n_splits
        )


def _centred(task: Task, rows: Array, features: RowFunction) -> tuple[Array, Array, Array, float]:
    """Features and target, centred and whitened; then the means that were taken out."""
    weights = task.weights[rows] / task.weights[rows].mean()
    matrix, target = features(rows, task.arm[rows]), task.target[rows]
    means, mean = weights @ matrix / len(rows), float(weights @ target / len(rows))
    root = np.sqrt(weights)
    return (matrix - means) * root[:, None], (target - mean) * root, means, mean


def lasso(task: Task, folds: Folds) -> HeldOut:
    both = np.concatenate([folds.each[0].capped_train, folds.each[0].tuning])
    matrix, target, _, _ = _centred(task, both, task.joint_features)
    if task.link is not None:
        glm, matrix = Glm.of(task, both), task.joint_features(both, task.arm[both])
        target, _ = glm.score_and_information(glm.level)
    largest = max(abs(target @ matrix).max() / len(target), 1e-10)
    alphas = 1.5 * largest * np.geomspace(1, 1e-3 if len(target) > matrix.shape[1] else 5e-3, 20)
    if len(target) > 50 * matrix.shape[1]:
        alphas = np.append(alphas, alphas[-1] * np.array([0.3, 0.1, 0.01]))

    def fit(fold: Fold, point: int | None) -> Path:
        wanted = alphas if point is None else alphas[point % 4 : point + 1 : 4]
        matrix, target, means, mean = _centred(task, fold.capped_train, task.joint_features)
        options = {"precompute": matrix.T @ matrix, "Xy": target @ matrix, "max_iter": 300}
        coefficients = elastic_net_path(np.asfortranarray(matrix), target, wanted, **options)
        return Path(task.joint_features, mean - means @ coefficients, coefficients)

    def fit_with_link(fold: Fold, point: int | None) -> Path:
        rows = fold.capped_train
        matrix = task.joint_features(rows, task.arm[rows])
        wanted = alphas if point is None else alphas[: point + 1]
        intercepts, slopes = Glm.of(task, rows).lasso_path(matrix, wanted)
        bounds = bounds_of(intercepts + matrix @ slopes)
        return Path(task.joint_features, intercepts, slopes, bounds)

    with ignoring_convergence():
        tuned = Tuned.of(task, folds, fit if task.link is None else fit_with_link)
    return tuned.held_out("lasso", f"alpha={alphas[tuned.best]:.2g}")


def gamma_scoring(
    basis: Array, target: Array, coefficients: Array, penalty: Array, iterations: int
) -> Array:
    """Log-link Gamma regression on an orthonormal basis, one ridge penalty per column of fits.

    The Fisher information of this family is the identity on such a basis, so the scoring
    direction needs no solve, and a whole grid of penalties moves at once.
    """
    linear = basis @ coefficients
    for _ in range(iterations):
        ratio = target[:, None] * np.exp(-np.clip(linear, -25, 25))
        gradient = basis.T @ (ratio - 1) - penalty * coefficients
        direction = gradient / (1 + penalty)
        gain = (gradient * direction).sum(axis=0)
        if gain.max() < 1e-2:
            break
        move = basis @ direction
        curvature = (ratio * move**2).sum(axis=0) + (penalty * direction**2).sum(axis=0)
        step = np.minimum(gain / (curvature + 1e-300), 2 / (abs(move).max(axis=0) + 1e-300))
        coefficients = coefficients + step * direction
        linear += step * move
    return coefficients


def _gamma_ridge(task: Task, rows: Array, features: RowFunction, penalties: Array) -> Path:
    matrix = features(rows, task.arm[rows])
    means, n = matrix.mean(axis=0), len(rows)
    matrix = matrix - means
    if matrix.shape[1] <= n:
        values, vectors = np.linalg.eigh(matrix.T @ matrix)
    else:
        _, singular, transposed = np.linalg.svd(matrix, full_matrices=False)
        values, vectors = singular**2, transposed.T
    real = values > 1e-9 * n
    to_basis = vectors[:, real] / np.sqrt(values[real])
    basis = np.hstack([np.full((n, 1), n**-0.5), matrix @ to_basis])
    penalty = np.vstack([np.zeros(len(penalties)), n * penalties / values[real, None]])
    start = np.zeros_like(penalty)
    start[0] = np.sqrt(n) * np.log(task.target[rows].mean() + 1e-12)
    solution = gamma_scoring(basis, task.target[rows], start, penalty, iterations=40)
    coefficients, linear = to_basis @ solution[1:], basis @ solution
    intercepts = solution[0] / np.sqrt(n) - means @ coefficients
    return Path(features, intercepts, coefficients, bounds_of(linear, margin=0), is_log=True)


def loglinear(task: Task, folds: Folds) -> HeldOut:
    """Ridge-penalised Gamma regression with a log link."""

    def fit(fold: Fold, point: int | None) -> Path:
        penalties = _RIDGE_GRID if point is None else _RIDGE_GRID[[point]]
        return _gamma_ridge(task, fold.capped_train, task.plain_features, penalties)

    tuned = Tuned.of(task, folds, fit)
    return tuned.held_out("loglinear", f"ridge={_RIDGE_GRID[tuned.best]:g}")


def from_design(task: Task, folds: Folds, design: FormulaMatrix) -> HeldOut:
    """The user's terms and the arm, unpenalised: least squares, a link's GLM, or Gamma."""
    n = len(task.target)
    names_arm = design.matrix.ndim == 3
    if names_arm:
        by_rank = design.matrix[:, np.argsort(task.arm_rank)]
        terms = standardise(by_rank.reshape(n * task.n_arms, -1)).reshape(n, task.n_arms, -1)
        task = replace(task, sees_arm=True)
    else:
        terms = standardise(design.matrix)

    def features(rows: Array, arm: Array) -> Array:
        if names_arm:
            return terms[rows, arm]
        return np.hstack([terms[rows], task.arm_codes[arm], task.interactions(rows, arm)])

    def fit(fold: Fold) -> RowFunction:
        if task.is_variance:
            return _gamma_ridge(task, fold.train, features, np.zeros(1)).at(0)
        if task.link is not None:
            matrix = features(fold.train, task.arm[fold.train])
            intercept, slopes = Glm.of(task, fold.train).fit(matrix)
            bounds = bounds_of(intercept + matrix @ slopes[:, None])
            return Path(features, np.array([intercept]), slopes[:, None], bounds).at(0)
        matrix, target, means, mean = _centred(task, fold.train, features)
        solution = np.linalg.lstsq(matrix.T @ matrix, target @ matrix, rcond=1e-12)[0][:, None]
        return Path(features, mean - means @ solution, solution).at(0)

    return HeldOut(design.text, predict_held_out(task, folds, folds.map(fit)))
