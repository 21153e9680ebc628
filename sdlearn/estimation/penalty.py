"""LASSO, ridge, elastic net and their group forms, tuned by cross-validation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.estimation.group_lasso import group_path
from sdlearn.estimation.simplex import Regression
from sdlearn.nuisance.elastic_net import elastic_net_path
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.options import Array
from sdlearn.runtime import ignoring_convergence, single_threaded

_N_ALPHAS = 40
_FIRST_STRETCH = 22  # the rest of the path is slow, and is cut off once the error is rising
_RISING = 6
_LOOSE, _TIGHT = 1e-4, 1e-12


@dataclass(frozen=True)
class Penalty:
    """A penalty as it was asked for.

    `free` lists the rule's columns that are never penalised, the intercept among them.
    """

    alpha: float | str
    l1_weight: float
    grouped: bool
    free: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PenalisedSolution:
    """The coefficients at the chosen penalty, and along its path.

    `path` has a row of coefficients for each of `alphas`, as do the cross-validated errors.
    """

    coefficients: Array
    alpha: float
    degrees_of_freedom: float
    alphas: Array
    path: Array
    cv_error: Array | None
    cv_se: Array | None

    def selected(self, penalty: Penalty, width: int) -> Array:
        """Columns × axes: the coefficients that the penalty kept, or never touched."""
        kept = self.coefficients.reshape(-1, width) != 0
        kept[list(penalty.free)] = True
        return kept


@dataclass(frozen=True, eq=False)
class Standardised:
    """Minimise ‖y - Zb‖²/2n + α·(L1·‖b‖₁ + (1 - L1)·‖b‖²/(2·spread)), as glmnet does.

    The weights have mean 1 and are absorbed. Each term has unit weighted variance given the
    intercept, and b / `scale` are the regression's own coefficients.
    """

    design: Array
    response: Array
    scale: Array
    spread: float
    penalised: Array
    group_size: int
    l1_weight: float

    @classmethod
    def of(cls, regression: Regression, penalty: Penalty, constant: int | None) -> Standardised:
        design, response = regression.whitened()
        root_mean_weight = np.sqrt(regression.weights.mean())
        design /= root_mean_weight
        response = response / root_mean_weight
        n_terms, width = regression.exog.shape[1], regression.codes.shape[1]
        term = np.repeat(np.arange(n_terms), width)
        centred, centred_response, _ = _project_out(design, response, term == constant)
        variances = (centred**2).mean(axis=0).reshape(n_terms, width).mean(axis=1)
        scale = np.repeat(np.where(variances > 1e-12, np.sqrt(variances), 1.0), width)
        spread = float(np.sqrt(np.mean(centred_response**2))) or 1.0
        penalised = ~np.isin(term, penalty.free)
        size = width if penalty.grouped else 1
        return cls(design / scale, response, scale, spread, penalised, size, penalty.l1_weight)

    def largest_alpha(self) -> float:
        """The least penalty that selects nothing."""
        design, response, _ = _project_out(self.design, self.response, ~self.penalised)
        scores = (response @ design[:, self.penalised]).reshape(-1, self.group_size) / len(design)
        largest = np.sqrt((scores**2).mean(axis=1)).max(initial=0.0)
        return max(largest / max(self.l1_weight, 1e-3), 1e-12 * self.spread) * (1 + 1e-9)

    def path(self, rows: Any, alphas: Array, tolerance: float) -> Array:
        """The solution on these rows for each penalty, one per row."""
        design, response = self.design[rows], self.response[rows]
        reduced, remainder, recover = _project_out(design, response, ~self.penalised)
        reduced = np.asfortranarray(reduced[:, self.penalised])
        solutions = np.zeros((len(alphas), design.shape[1]))
        if reduced.shape[1] and np.any(remainder):
            scaled = self._solve(reduced, remainder / self.spread, alphas / self.spread, tolerance)
            solutions[:, self.penalised] = self.spread * scaled
        solutions[:, ~self.penalised] = (response - solutions @ design.T) @ recover.T
        return solutions

    def _solve(self, design: Array, response: Array, alphas: Array, tolerance: float) -> Array:
        """The path of the penalised columns, by the solver that suits the penalty."""
        if self.l1_weight == 0 or not alphas.any():
            return _ridge_path(design, response, alphas)
        if self.group_size == 1:
            most = 1_000 if tolerance == _LOOSE else 100_000
            return elastic_net_path(
                design, response, alphas, l1_ratio=self.l1_weight, tol=tolerance, max_iter=most
            ).T
        lasso = alphas * self.l1_weight * np.sqrt(self.group_size)
        ridge = alphas * (1 - self.l1_weight)
        # `tolerance` is for the objective, which errs by the square of the optimality conditions.
        slack = np.sqrt(tolerance) if tolerance >= _LOOSE else 100 * tolerance
        return group_path(design, response, self.group_size, lasso, ridge, slack)

    def degrees_of_freedom(self, solution: Array, alpha: float) -> float:
        active = (solution != 0) & self.penalised
        spent = float(np.count_nonzero(active))
        if active.any() and alpha and self.l1_weight < 1:
            squares = np.linalg.svd(self.design[:, active], compute_uv=False) ** 2
            ridge = len(self.design) * alpha * (1 - self.l1_weight) / self.spread
            spent = float(np.sum(squares / (squares + ridge)))
        elif active.any() and self.group_size > 1:
            # Yuan and Lin (2006): a group that has barely entered spends one degree, not all.
            norms = np.linalg.norm(solution[active].reshape(-1, self.group_size), axis=1)
            kept = norms / (norms + alpha * np.sqrt(self.group_size))
            spent = float(np.sum(1 + (self.group_size - 1) * kept))
        return spent + np.count_nonzero(~self.penalised)


def _project_out(design: Array, response: Array, free: Array) -> tuple[Array, Array, Array]:
    """Residuals on the free columns, and those columns' pseudo-inverse."""
    columns = design[:, free]
    inverse = np.linalg.pinv(columns) if free.any() else columns.T
    return design - columns @ (inverse @ design), response - columns @ (inverse @ response), inverse


def _ridge_path(design: Array, response: Array, alphas: Array) -> Array:
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    real = singular > 1e-10 * singular[0]
    factors = singular[real] / (singular[real] ** 2 + len(design) * alphas[:, None])
    return (factors * (response @ left[:, real])) @ right[real]


def _cross_validate(problem: Standardised, folds: Folds, alphas: Array) -> tuple[Array, Array]:
    def errors(fold: Fold) -> Array:
        solutions = problem.path(fold.train, alphas, _LOOSE)
        residuals = problem.response[fold.test] - solutions @ problem.design[fold.test].T
        return (residuals**2).mean(axis=1)

    by_fold = np.array(folds.map(errors))
    sizes = [len(fold.test) for fold in folds.each]
    mean = np.average(by_fold, axis=0, weights=sizes)
    return mean, np.sqrt(np.average((by_fold - mean) ** 2, 0, sizes) / (folds.per_split - 1))


def solve_penalised(
    regression: Regression,
    penalty: Penalty,
    constant: int | None,
    folds: Callable[[], Folds],
    *,
    final: bool,
) -> PenalisedSolution:
    """Only a `final` fit is polished to full precision."""
    problem = Standardised.of(regression, penalty, constant)
    n, width = problem.design.shape
    depth = 1e-6 if penalty.l1_weight == 0 else 1e-3 if n > width else 1e-2
    alphas = problem.largest_alpha() * np.geomspace(1, depth, _N_ALPHAS)
    error = se = None
    with single_threaded(), ignoring_convergence():
        if isinstance(penalty.alpha, str):
            # The leading splits say how far the path must go. A pilot needs no others.
            leading = folds().leading() if final else folds().first()
            error, se = _cross_validate(problem, leading, alphas[:_FIRST_STRETCH])
            if error.argmin() >= _FIRST_STRETCH - _RISING:
                error, se = _cross_validate(problem, leading, alphas)
            if final and leading.n_splits < folds().n_splits:
                stop = max(_FIRST_STRETCH, int(error.argmin()) + _RISING)
                error, se = _cross_validate(problem, folds(), alphas[:stop])
            alphas, best = alphas[: len(error)], int(error.argmin())
            if penalty.alpha == "1se":
                best = int(np.argmax(error <= error[best] + se[best]))
        else:
            alphas = np.append(alphas[alphas > penalty.alpha], penalty.alpha)
            best = len(alphas) - 1
        everyone = slice(None)
        if final:
            solution = problem.path(everyone, alphas[[best]], _TIGHT)[0]
            if alphas[-1]:
                path = problem.path(everyone, alphas, _LOOSE)
                path[best] = solution
            else:
                path = np.vstack([problem.path(everyone, alphas[:-1], _LOOSE), solution])
        else:
            path = problem.path(everyone, alphas[[best]], _LOOSE / 100)
            solution = path[0]
    alpha = float(alphas[best])
    spent = problem.degrees_of_freedom(solution, alpha)
    return PenalisedSolution(
        solution / problem.scale, alpha, spent, alphas, path / problem.scale, error, se
    )
