"""Adaptive regression splines: forward selection of lines, bends, steps and products.

It is nearly as precise as the true parametric model when that is simple, copes with p > n, and
takes the Gamma family and a link, which no maintained MARS library does.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.glm import Glm, bounds_of
from sdlearn.nuisance.linear import Path, Tuned, gamma_scoring
from sdlearn.nuisance.task import HeldOut, Task
from sdlearn.options import Array

_LINE, _BEND, _STEP = 0, 1, 2
_KNOTS = np.array([0.15, 0.33, 0.5, 0.67, 0.85])
_OPEN_AT_START = 8  # with so few variables, every product is a candidate from the start
_MAX_OPENED = 12
_PATIENCE = 3
_NEWTON_STEPS = 3
_HANDICAP = 2.0  # in units of t²: what a complex term must gain over a plain one

# A term is shape(variable[first], knot) * variable[second], and variable 0 is the constant.
_TERM = np.dtype([("first", int), ("second", int), ("shape", int), ("knot", float)])


def _variables(task: Task, rows: Array, arm: Array) -> Array:
    return np.vstack([np.ones(len(rows)), task.plain_features(rows, arm).T])


def _evaluate(terms: Array, variables: Array) -> Array:
    values = variables[terms["first"]]
    bends, steps = terms["shape"] == _BEND, terms["shape"] == _STEP
    values[bends] = np.maximum(values[bends] - terms["knot"][bends, None], 0)
    values[steps] = values[steps] > terms["knot"][steps, None]
    values *= variables[terms["second"]]
    return values


class _Candidates:
    """The terms on offer. A variable's bends and products join once it is in the model."""

    def __init__(self, task: Task, variables: Array, root_weights: Array) -> None:
        self.variables, self.root_weights = variables, root_weights
        self.n_covariates = task.covariates.shape[1]
        self.terms = np.empty(0, dtype=_TERM)
        self.values = np.empty((0, len(root_weights)))
        self.norms = self.unexplained = np.empty(0)
        self.in_model = np.arange(len(variables)) == 0  # the constant
        self._opened: set[int] = set()
        self._products: set[tuple[int, int]] = set()
        covariates = range(1, self.n_covariates + 1)
        arms = range(self.n_covariates + 1, len(variables))
        pairs = [(0, 0)] + [(j, 0) for j in [*arms, *covariates]] + [(j, j) for j in covariates]
        pairs += [(a, j) for j in covariates[: task.n_modifiers] for a in arms]
        terms = self._new_products(pairs)
        if self.n_covariates <= _OPEN_AT_START:
            terms += [term for j in covariates for term in self._terms_of(j)]
        self._add(terms, np.empty((0, len(root_weights))))

    def _new_products(self, pairs: list[tuple[int, int]]) -> list[tuple[int, int, int, float]]:
        new = [pair for pair in pairs if pair not in self._products]
        self._products.update(new)
        return [(first, second, _LINE, 0.0) for first, second in new]

    def _terms_of(self, j: int) -> list[tuple[int, int, int, float]]:
        self._opened.add(j)
        terms = self._new_products([(max(j, k), min(j, k)) for k in range(1, len(self.variables))])
        ordered = np.sort(self.variables[j])
        knots = np.unique(ordered[(_KNOTS * len(ordered)).astype(int)])
        knots = knots[(knots > ordered[0]) & (knots < ordered[-1])]
        return terms + [(j, 0, shape, knot) for shape in (_BEND, _STEP) for knot in knots]

    def _add(self, new: list[tuple[int, int, int, float]], basis: Array) -> None:
        terms = np.array(new, dtype=_TERM)
        values = _evaluate(terms, self.variables)
        values *= self.root_weights
        norms = np.einsum("ij,ij->i", values, values)
        self.terms = np.concatenate([self.terms, terms])
        self.values = np.vstack([self.values, values])
        self.norms = np.concatenate([self.norms, norms])
        left = norms - ((values @ basis.T) ** 2).sum(axis=1)
        self.unexplained = np.concatenate([self.unexplained, left])
        first, second = self.terms["first"], self.terms["second"]
        self._is_product = (second != 0) & (second != first)
        self._is_complex = (second != 0) | (self.terms["shape"] != _LINE)

    def best(self, residual: Array) -> tuple[int, float]:
        """The most promising term, and its squared score statistic."""
        usable = self.unexplained > 1e-6 * self.norms + 1e-12
        dispersion = residual @ residual / len(residual) + 1e-300
        score = (self.values @ residual) ** 2 / np.where(usable, self.unexplained, np.inf)
        score /= dispersion
        absent = 2 - self.in_model[self.terms["first"]] - self.in_model[self.terms["second"]]
        handicap = _HANDICAP * (self._is_complex + self._is_product * absent)
        chosen = int(np.argmax(np.where(usable, score - handicap, -np.inf)))
        return chosen, float(score[chosen]) if usable[chosen] else 0.0

    def note_entry(self, chosen: int, basis: Array) -> None:
        self.unexplained -= (self.values @ basis[-1]) ** 2
        for j in (int(self.terms["first"][chosen]), int(self.terms["second"][chosen])):
            self.in_model[j] = True
            is_covariate = 0 < j <= self.n_covariates
            if is_covariate and j not in self._opened and len(self._opened) < _MAX_OPENED:
                self._add(self._terms_of(j), basis)


def _forward_path(task: Task, rows: Array, max_terms: int) -> Path:
    variables = _variables(task, rows, task.arm[rows])
    glm = None if task.link is None else Glm.of(task, rows)
    # Under a link these weights only rank the candidates: each fit is the GLM's own.
    weights = task.weights[rows] if glm is None else glm.rough_information(variables[1:].T)
    root_weights = np.sqrt(weights / weights.mean())
    target = task.target[rows] * root_weights
    candidates = _Candidates(task, variables, root_weights)
    # A mean model always holds the arms' own levels, so that they cannot leak into the rest.
    forced = 1 if task.is_variance or not task.sees_arm else task.n_arms
    basis = np.zeros((max_terms, len(rows)))
    solutions = np.zeros((max_terms, max_terms))  # column k: the fit with k + 1 terms
    chosen: list[int] = []
    residual, weak_steps = target, 0
    for k in range(max_terms):
        term, score = (k, np.inf) if k < forced else candidates.best(residual)
        weak_steps = weak_steps + 1 if score < 2 * np.log(len(candidates.terms)) else 0
        direction = candidates.values[term]
        for _ in range(2):  # twice, as once loses orthogonality
            direction = direction - (basis[:k] @ direction) @ basis[:k]
        length = np.linalg.norm(direction)
        if score < 2 or weak_steps > _PATIENCE or length < 1e-8:
            break
        chosen.append(term)
        basis[k] = direction / length
        used = basis[: k + 1]
        candidates.note_entry(term, used)
        if task.is_variance:
            start = solutions[: k + 1, [max(k - 1, 0)]]
            solution = gamma_scoring(used.T, target, start, np.zeros(1), iterations=6)[:, 0]
            residual = target * np.exp(-np.clip(solution @ used, -25, 25)) - 1
            residual -= (used @ residual) @ used
        elif glm is not None:
            columns, ridge = used / root_weights, np.full(k + 1, glm.ridge / len(rows))
            solution = glm.improve(columns, solutions[: k + 1, max(k - 1, 0)], ridge, _NEWTON_STEPS)
            residual = glm.score_and_information(glm.level + solution @ columns)[0] / root_weights
            residual -= (used @ residual) @ used
        else:
            solution = used @ target
            residual = target - solution @ used
        solutions[: k + 1, k:] = solution[:, None]
        if residual @ residual < 1e-20 * len(rows):
            break
    basis, solutions = basis[: len(chosen)], solutions[: len(chosen)]
    coefficients = solve_triangular(basis @ candidates.values[chosen].T, solutions)
    terms = candidates.terms[chosen]
    low, high = variables.min(axis=1, keepdims=True), variables.max(axis=1, keepdims=True)
    margin = (high - low) / 4  # squares and products must not run away on an outlier

    def features(new_rows: Array, arm: Array) -> Array:
        held = np.clip(_variables(task, new_rows, arm), low - margin, high + margin)
        return _evaluate(terms, held).T

    if glm is not None:
        bounds = bounds_of(glm.level + (basis / root_weights).T @ solutions)
        return Path(features, np.full(max_terms, glm.level), coefficients, bounds)
    log_range = bounds_of((solutions.T @ basis).T, margin=0) if task.is_variance else None
    return Path(features, np.zeros(max_terms), coefficients, log_range, is_log=task.is_variance)


def tuned_spline(task: Task, folds: Folds) -> Tuned:
    n_train = min(len(fold.capped_train) for fold in folds.each)
    most = 25 if task.is_variance else 80
    max_terms = task.n_arms + min(most, n_train // (15 if task.is_variance else 4))

    def fit(fold: Fold, point: int | None) -> Path:
        # The candidates' values are held in memory, so wide data use fewer rows.
        affordable = max(2_000, 2_000_000 // (task.covariates.shape[1] + task.n_arms) // 2)
        rows = fold.train_at_most(affordable)
        return _forward_path(task, rows, max_terms if point is None else point + 1)

    return Tuned.of(task, folds, fit)


def spline(task: Task, folds: Folds, tuned: Tuned | None = None) -> HeldOut:
    tuned = tuned or tuned_spline(task, folds)
    return tuned.held_out("spline", f"{tuned.best + 1} terms")
