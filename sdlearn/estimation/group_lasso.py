"""The group LASSO and elastic net, by Newton's method on one number for each group.

As λ‖b‖ is the least of ‖b‖²/2t + λ²t/2 over t ≥ 0, the solution is a ridge fit with the best
variances t. Newton's steps in t take as long however correlated the columns are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from sdlearn.options import Array

_LARGEST_FALL = 0.7  # of the penalty, from one solution to the next
_MOST_STEPS = 200
_LEAST_ENTERING = 10


@dataclass(frozen=True, eq=False)
class _Problem:
    """Minimise bᵀGb/2 - cᵀb + ridge·‖b‖²/2 + lasso·Σ‖b_g‖, with groups of `size` columns."""

    gram: Array
    moments: Array
    size: int
    lasso: float
    ridge: float

    def columns(self, groups: Array) -> Array:
        return (groups[:, None] * self.size + np.arange(self.size)).ravel()


class _RidgeFit:
    """The fit at given `variances`. A group is in the model if its variance is above zero."""

    def __init__(self, problem: _Problem, variances: Array) -> None:
        self.variances, active = variances, np.flatnonzero(variances)
        self.columns = columns = problem.columns(active)
        self.coefficients, self.scores = np.zeros_like(problem.moments), problem.moments
        if len(active):
            self.root = root = np.repeat(np.sqrt(variances[active]), problem.size)
            rows = problem.gram[columns]
            system = rows[:, columns] * root * root[:, None]
            system.flat[:: len(root) + 1] += 1 + problem.ridge * root**2
            self.factor = lapack.dpotrf(system, lower=1)[0]
            b = root * lapack.dpotrs(self.factor, root * problem.moments[columns], lower=1)[0]
            self.coefficients[columns] = b
            self.scores = problem.moments - b @ rows - problem.ridge * self.coefficients
        self.norms = np.sqrt((self.scores.reshape(-1, problem.size) ** 2).sum(axis=1))
        self.loss = problem.lasso**2 * variances.sum() - problem.moments @ self.coefficients


def _hessian(problem: _Problem, fit: _RidgeFit, groups: Array) -> Array:
    columns = problem.columns(groups)
    scores = fit.scores[columns].reshape(-1, problem.size)
    rows = problem.gram[columns].reshape(len(groups), problem.size, -1)
    products = (scores[:, None, :] @ rows)[:, 0]
    owners = np.repeat(np.arange(len(groups)), problem.size)
    products[owners, columns] += problem.ridge * scores.ravel()
    hessian = np.einsum("gij,ij->gi", products[:, columns].reshape(-1, *scores.shape), scores)
    if len(fit.columns):
        explained = lapack.dtrtrs(fit.factor, (products[:, fit.columns] * fit.root).T, lower=1)[0]
        hessian -= explained.T @ explained
    hessian.flat[:: len(groups) + 1] += 1e-9 * hessian.diagonal().max()  # for copies of a column
    return hessian


def _newton_step(problem: _Problem, fit: _RidgeFit) -> _RidgeFit:
    active, excess = fit.variances > 0, fit.norms / problem.lasso - 1
    entering = np.flatnonzero(~active & (excess > 0))
    entering = entering[np.argsort(-excess[entering])[: _LEAST_ENTERING + active.sum() // 2]]
    groups = np.concatenate([np.flatnonzero(active), entering])
    hessian, start, norms = _hessian(problem, fit, groups), fit.variances[groups], fit.norms[groups]
    factor = lapack.dpotrf(hessian, lower=1)[0]
    # 1/‖score‖ is nearly linear in t, so aiming at it is quickest. The gradient always descends.
    aims = (norms**2 * excess[groups], 1), ((norms**2 - problem.lasso**2) / 2, 40)
    for aim, tries in aims:
        move = lapack.dpotrs(factor, aim, lower=1)[0]
        if (start + move).min() < 0:
            target = start @ factor + lapack.dtrtrs(factor, aim, lower=1)[0]
            move = nnls(factor.T, target, maxiter=50 * len(groups))[0] - start
        for halvings in range(tries):
            variances = np.zeros_like(fit.variances)
            variances[groups] = np.maximum(start + move / 2**halvings, 0)
            trial = _RidgeFit(problem, variances)
            if trial.loss <= fit.loss + 1e-14 * abs(fit.loss):
                return trial
    return fit


def _solve(problem: _Problem, variances: Array, tolerance: float) -> _RidgeFit:
    """Until the optimality conditions hold to within this share of the penalty."""
    fit = _RidgeFit(problem, variances)
    for _ in range(_MOST_STEPS):
        excess = fit.norms / problem.lasso - 1
        if np.where(fit.variances > 0, abs(excess), excess).max() <= tolerance:
            break
        fit, before = _newton_step(problem, fit), fit
        if fit is before:
            break
    return fit


def group_path(
    design: Array, response: Array, size: int, lasso: Array, ridge: Array, tolerance: float
) -> Array:
    """A solution for each pair of penalties, largest first. Groups are `size` adjacent columns."""
    gram, moments = design.T @ design / len(design), response @ design / len(design)
    reached = float(np.linalg.norm(moments.reshape(-1, size), axis=1).max())
    lengths, solutions = np.zeros(len(gram) // size), []
    slopes = np.zeros_like(lengths)
    for goal, goal_ridge in zip(lasso, ridge, strict=True):
        while True:
            penalty = max(goal, _LARGEST_FALL * reached)
            problem = _Problem(gram, moments, size, penalty, goal_ridge * penalty / goal)
            # A group's length is nearly linear in the penalty.
            start = np.maximum(lengths + slopes * (penalty - reached), 0) / penalty
            fit = _solve(problem, start, tolerance if penalty == goal else 0.1)
            if penalty < reached:
                slopes = (fit.variances * penalty - lengths) / (penalty - reached)
            lengths, reached = fit.variances * penalty, penalty
            if penalty == goal:
                break
        solutions.append(fit.coefficients)
    return np.array(solutions)
