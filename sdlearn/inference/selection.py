"""Intervals that stay valid after a penalty has chosen the terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from sdlearn.data.samples.design import StudyDesign
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.penalty import PenalisedSolution, Penalty, Standardised
from sdlearn.estimation.relaxed import relaxed
from sdlearn.estimation.simplex import vertices
from sdlearn.exceptions import InputError
from sdlearn.inference.covariance import robust_estimate, sandwich_estimate
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.heterogeneity import heterogeneity_estimate, score_estimate
from sdlearn.inference.pooling import in_other_units
from sdlearn.inference.truncated import Polyhedron
from sdlearn.nuisance.elastic_net import elastic_net_path
from sdlearn.nuisance.folds import deal
from sdlearn.options import Array
from sdlearn.runtime import ignoring_convergence, single_threaded

_ROWS_PER_COLUMN_FOR_EXACT = 3


@dataclass(frozen=True, eq=False)
class AfterSelection:
    """An estimate that allows for the selection of its terms.

    `reported` marks the coefficients that are estimated, and `rows` the rows used for it.
    """

    estimate: Estimate
    reported: Array
    rows: Array
    under_null: Estimate | None = None


def _penalty_and_solution(fit: Fit) -> tuple[Penalty, PenalisedSolution]:
    assert fit.penalty is not None and fit.solution is not None
    return fit.penalty, fit.solution


def _is_well_posed(matrix: Array) -> bool:
    if len(matrix) < _ROWS_PER_COLUMN_FOR_EXACT * matrix.shape[1]:
        return False
    orthogonal, triangle = np.linalg.qr(matrix)
    pivots = abs(np.diag(triangle))
    return pivots.min() > 1e-7 * pivots.max() and (orthogonal**2).sum(axis=1).max() < 1 - 1e-8


def debiased(fit: Fit) -> AfterSelection:
    """One correcting step from the penalised fit, with sandwich standard errors.

    Where the Gram matrix can be inverted the step lands on least squares. Otherwise column j's
    direction is what is left of it by the selected columns and by those that its nodewise LASSO
    picks. The usual, shrunken nodewise residual is shorter, but leaves the true signals biased
    by about one standard error at trial sizes.
    """
    (penalty, solution), sample = _penalty_and_solution(fit), fit.sample
    everything = np.ones(len(solution.coefficients), dtype=bool), np.arange(sample.n)
    matrix, response = fit.regression.whitened()
    # A penalty keeps a ratio finite in a level with no events, but it has no interval.
    if fault := fit.settings.outcome.empty_level(sample, np.ones(len(sample.names), dtype=bool)):
        raise InputError(fault)
    if _is_well_posed(matrix):
        regression = relaxed(fit)
        estimate = sandwich_estimate(LeastSquares.of(regression), sample.design)
        under_null = heterogeneity_estimate(fit, estimate, sample.design, regression)
        return AfterSelection(estimate, *everything, under_null)
    if penalty.l1_weight == 0:
        raise InputError(
            "With so many terms, 'debiased' needs a sparse fit, and ridge is not one. Set L1_wt "
            "above 0."
        )
    # The nodewise LASSO depends on the basis, so it runs in one that ignores the arms' labels.
    u = vertices(sample.n_arms)
    rotation = np.kron(np.eye(len(sample.names)), np.linalg.pinv(u) @ u[sample.arm_rank])
    residuals, rotated = response - matrix @ solution.coefficients, matrix @ rotation
    always = _leading_columns(fit)
    step, influence = np.empty(matrix.shape[1]), np.empty_like(matrix)
    with single_threaded():
        for j, neighbours in enumerate(_nodewise_supports(rotated)):
            others = always | neighbours
            others[j] = False
            column, name = rotated[:, j], sample.names[j // fit.terms.width]
            step[j], influence[:, j] = _correction(column, rotated[:, others], residuals, name)
    coefficients, df = solution.coefficients + rotation @ step, sample.n - int(always.sum())
    covariance = sample.design.covariance_of_sums(influence @ rotation.T)
    estimate = robust_estimate(coefficients, covariance, sample.design, df)
    return AfterSelection(estimate, *everything)


def _leading_columns(fit: Fit) -> Array:
    """The unpenalised terms, and the largest selected ones up to a quarter of the rows."""
    penalty, solution = _penalty_and_solution(fit)
    sizes = np.linalg.norm(solution.coefficients.reshape(-1, fit.terms.width), axis=1)
    leading = np.zeros(len(sizes), dtype=bool)
    leading[np.argsort(-sizes)[: fit.sample.n // (4 * fit.terms.width)]] = True
    leading &= sizes > 0
    leading[list(penalty.free)] = True
    return np.repeat(leading, fit.terms.width)


def _correction(column: Array, others: Array, residuals: Array, name: str) -> tuple[float, Array]:
    """The step for one coefficient, and each row's HC3 contribution to its error."""
    basis = others
    if others.shape[1]:
        basis, triangle, _ = scipy.linalg.qr(others, mode="economic", pivoting=True)
        basis = basis[:, abs(np.diag(triangle)) > 1e-9 * abs(triangle[0, 0])]
    leftover = column - basis @ (column @ basis)
    length = np.linalg.norm(leftover)
    if length <= 1e-6 * np.linalg.norm(column):
        raise InputError(
            f"The column {name!r} is collinear with others, at least within an arm, so its "
            "coefficient has no interval. Remove it, or merge rare levels."
        )
    basis = np.column_stack([basis, leftover / length])
    unexplained = residuals - basis @ (residuals @ basis)
    inflation = 1 / np.maximum(1 - (basis**2).sum(axis=1), 1e-3)
    direction = leftover / length**2
    return direction @ residuals, direction * unexplained * inflation


def _nodewise_supports(matrix: Array) -> Array:
    """Row j marks the columns that a LASSO of column j on the others selects."""
    n, width = matrix.shape
    unit = np.asfortranarray(matrix / (np.sqrt((matrix**2).mean(axis=0)) + 1e-300))
    gram, alphas = unit.T @ unit, np.sqrt([np.log(max(width, 2)) / n / 2])
    supports = np.zeros((width, width), dtype=bool)
    with ignoring_convergence():
        for j in range(width):
            row = gram[j].copy()
            gram[j] = gram[:, j] = 0  # the solver skips a column with no norm
            products = {"precompute": gram, "Xy": np.where(np.arange(width) == j, 0, row)}
            slopes = elastic_net_path(unit, unit[:, j].copy(), alphas, tol=1e-7, **products)[:, 0]
            gram[j] = gram[:, j] = row
            supports[j] = abs(slopes) > 1e-6
    return supports


def selective(fit: Fit) -> AfterSelection:
    """Least squares on the selected columns, given the selected set, its signs and the penalty."""
    (penalty, solution), sample = _penalty_and_solution(fit), fit.sample
    if fit.settings.outcome.link is not None:
        raise InputError(
            "method='selective' does not combine with a link, as its exact distribution is for "
            "least squares. Use method='debiased' or method='split'."
        )
    if penalty.grouped or penalty.l1_weight == 0:
        cause = "a group penalty" if penalty.grouped else "ridge, which selects nothing"
        remedy = "group=False" if penalty.grouped else "L1_wt above 0"
        raise InputError(
            f"method='selective' needs an elementwise LASSO or elastic net, but this fit used "
            f"{cause}. Use method='debiased' or method='split', or refit with {remedy}."
        )
    problem = Standardised.of(fit.regression, penalty, sample.scaling.constant)
    matrix, kept = problem.design, solution.selected(penalty, fit.terms.width).ravel()
    gram, scores = matrix.T @ matrix, problem.response @ matrix
    _check_refittable(matrix[:, kept], "selective")
    pick = np.eye(len(gram))[kept]
    # The optimality conditions, as inequalities that are linear in the scores Z'y.
    lasso = sample.n * solution.alpha * penalty.l1_weight
    ridge = sample.n * solution.alpha * (1 - penalty.l1_weight) / problem.spread
    signs = (np.sign(solution.coefficients) * problem.penalised)[kept]
    inverse = np.linalg.inv(gram[np.ix_(kept, kept)] + ridge * np.diag(abs(signs)))
    active, shrinkage = inverse @ pick, lasso * inverse @ signs
    cross = gram[np.ix_(~kept, kept)]
    inactive, offset = np.eye(len(gram))[~kept] - cross @ active, cross @ shrinkage
    signed = (signs != 0) & (lasso > 0)
    constraints = np.vstack([-(signs[:, None] * active)[signed], inactive, -inactive])
    bounds = np.concatenate([-(signs * shrinkage)[signed], lasso - offset, lasso + offset])
    refit = pick.T @ np.linalg.solve(gram[np.ix_(kept, kept)], pick) / problem.scale[:, None]

    df = sample.n - int(kept.sum())
    if fit.weighted and sample.design.groups is None and sample.design.sample_weight is None:
        noise = gram / fit.regression.weights.mean()
        estimate = Estimate(refit @ scores, refit @ noise @ refit.T, "asymptotic", df)
    else:
        noise = _score_covariance(problem, kept, sample.design)
        estimate = robust_estimate(refit @ scores, refit @ noise @ refit.T, sample.design, df)
    event = Polyhedron(bounds - constraints @ scores, constraints @ noise @ refit.T)
    estimate = replace(estimate, use_t=False, selection=event)
    return AfterSelection(estimate, kept, np.arange(sample.n))


def _score_covariance(problem: Standardised, kept: Array, design: StudyDesign) -> Array:
    """From the full model's residuals if it can be fitted, as selection shrinks the others."""
    columns = problem.design if _is_well_posed(problem.design) else problem.design[:, kept]
    basis = np.linalg.qr(columns)[0]
    residuals = problem.response - basis @ (problem.response @ basis)
    residuals /= np.maximum(1 - (basis**2).sum(axis=1), 1e-3)
    return design.covariance_of_sums(problem.design * residuals[:, None])


def _check_refittable(columns: Array, method: str) -> None:
    n, width = columns.shape
    if not width:
        raise InputError("Nothing was selected and the rule has no intercept: there is no table.")
    if width >= n or np.linalg.matrix_rank(columns) < width:
        raise InputError(
            f"method={method!r} cannot refit the {width} selected columns on {n} rows: they are "
            "too many, or collinear there. Raise the penalty (alpha='1se'), or merge rare levels."
        )


def split(fit: Fit) -> AfterSelection:
    """Select with everything relearned on half of the rows; estimate on the other half."""
    sample = fit.sample
    if sample.arm_sizes.min() < 4:
        raise InputError("method='split' needs at least 4 rows in every arm.")
    half = deal(sample, 2, np.random.default_rng([fit.settings.seed, 0x5B]))
    rows = np.flatnonzero(half == 1)
    penalty, solution = _penalty_and_solution(fit.refit(np.flatnonzero(half == 0)))
    terms: Any = solution.selected(penalty, fit.terms.width).any(axis=1)
    part = relaxed(fit, rows, terms).part(rows, fit.regression.exog[rows][:, terms])
    _check_refittable(part.whitened()[0], "split")
    design = sample.design.take(rows)
    if design.n_clusters == 1:
        raise InputError("method='split' needs at least 4 clusters.")
    small = sandwich_estimate(LeastSquares.of(part), design)
    kept = np.repeat(terms, fit.terms.width)
    embed = np.eye(len(kept))[:, kept]
    functionals = fit.terms.modifier_functionals(kept) @ embed
    under_null = score_estimate(part, functionals, design) if design.groups is None else None
    under_null = under_null and in_other_units(under_null, embed)
    return AfterSelection(in_other_units(small, embed), kept, rows, under_null)


METHODS = {"debiased": debiased, "selective": selective, "split": split}
