"""The test that no term changes the effect, made to hold its level with many terms.

Wald's statistic grows with the number of terms for two reasons. The residuals of a rich fit are too
small. And a variance calibrated on those residuals gives more weight to the rows that agree with
the fit. So with many terms both are taken from the fit with one effect for all: a score test.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.linalg import null_space

from sdlearn.data.samples.design import StudyDesign
from sdlearn.estimation import scoring
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.regressions import final_regression
from sdlearn.estimation.simplex import Regression
from sdlearn.estimation.solver import Solver
from sdlearn.exceptions import InputError
from sdlearn.inference.added_terms import average_over_own
from sdlearn.inference.estimate import Estimate
from sdlearn.nuisance.calibration import along_terms
from sdlearn.options import Array

# Times the number of constraints to the power 1.5. With more, Wald's level errs by under a point.
_UNITS_FOR_WALD = 35
_MOST_LOST, _MOST_STRETCH = 0.9, 3.0  # the Beta distribution ends, and the true one may not


def _wald_holds(units: int, count: int) -> bool:
    return bool(units >= _UNITS_FOR_WALD * count**1.5)


def _null_fit(regression: Regression, functionals: Array) -> tuple[Array, Array]:
    """The coefficients under the constraints, and each whitened row's leverage there."""
    free = null_space(functionals)
    matrix, response = regression.whitened()
    matrix = matrix @ free
    inverse = np.linalg.pinv(matrix)
    return free @ (inverse @ response), np.einsum("ij,ji->i", matrix, inverse)


def _linear_at_the_null(fit: Fit) -> Fit | None:
    """A link's regression is made linear at the full fit, which would inflate the statistic."""
    sample, outcome = fit.sample, fit.settings.outcome
    if outcome.link is None or sample.scaling.constant is None:
        return None
    constant = np.arange(len(sample.names)) == sample.scaling.constant
    solve = Solver(rows=np.arange(sample.n), columns=constant)
    nuisance = scoring.converged(sample, outcome, fit.nuisance, solve)
    if nuisance.fault is not None:
        return None
    return Fit(sample, fit.settings, nuisance, final_regression(sample, outcome, nuisance))


def _recalibrated(fit: Fit, regression: Regression, null: Array) -> Regression:
    """With the variance calibrated on the `null` residuals in place of the fit's."""
    learners = fit.settings.outcome.for_learning(fit.sample).variance.candidates
    ours = learners and all(isinstance(one, str) for one in learners)
    if not ours or not fit.settings.variance.calibrated or regression.mixes_rows:
        return regression
    flat = np.ones((fit.sample.n, fit.sample.n_arms))
    before, after = (
        along_terms(fit.sample, squares / squares.mean(), flat)[:, 0]
        for squares in (regression.whitened_residuals(one) ** 2 for one in (fit.coefficients, null))
    )
    return replace(regression, weights=regression.weights * before / after)


def _as_chi_squared(statistic: float, parts: Array) -> float:
    """From the sandwich's statistic, which is less variable where a few units' `parts` rule it.

    Under random signs its variance is 2(q - Σh²), with h their leverages. That is the variance of N
    times a Beta(q/2, (N - q)/2), which gives the p-value.
    """
    count, leverage = parts.shape[1], np.sum(np.linalg.qr(parts)[0] ** 2, axis=1)
    lost = min(leverage @ leverage / count, _MOST_LOST)
    room = (count + 2 * (1 - lost)) / lost
    pvalue = stats.beta.sf(statistic / room, count / 2, (room - count) / 2)
    return float(min(stats.chi2.isf(pvalue, count), _MOST_STRETCH * statistic))


def score_estimate(
    regression: Regression, functionals: Array, design: StudyDesign, evening: Array | None = None
) -> Estimate | None:
    """An estimate whose Wald test of the `functionals` is the score test; None if none is needed.

    `evening` gives independent rows the sizes that they would have on average over the arms. The
    smaller statistic counts, as a skewed outcome in unequal arms inflates the plain one.
    """
    count, width = len(functionals), regression.n_coefficients
    units = design.n_units
    if units <= width + 1 or _wald_holds(units, count):
        return None
    fitted, (null, leverage) = LeastSquares.of(regression), _null_fit(regression, functionals)
    errors = regression.whitened_residuals(null) / np.sqrt(np.maximum(1 - leverage, 1e-8))
    sizes = [errors] if evening is None or design.groups is not None else [errors, errors * evening]
    candidates = []
    for one in sizes:
        covariance = fitted.sandwich(one, design.groups)
        estimate = Estimate(fitted.coefficients, covariance, "sandwich", units - width)
        try:
            statistic = estimate.wald(functionals, np.zeros(count))[0]
        except InputError:
            return None
        parts = fitted.scores(one, design.units) @ fitted.bread @ functionals.T
        stretched = _as_chi_squared(statistic, parts)
        scale = statistic / stretched if stretched else 1
        candidates.append((stretched, replace(estimate, covariance=covariance * scale)))
    return min(candidates, key=lambda one: one[0])[1]


def heterogeneity_estimate(
    fit: Fit, estimate: Estimate, design: StudyDesign, regression: Regression | None = None
) -> Estimate | None:
    """What stands in for `estimate` in the test, if anything. CR2's own test holds its level."""
    functionals = fit.terms.modifier_functionals(np.ones(len(estimate.coefficients), dtype=bool))
    if estimate.cov_type == "CR2" or _wald_holds(design.n_units, len(functionals)):
        return None
    null = _linear_at_the_null(fit)
    regression = null.regression if null else regression or fit.regression
    regression = _recalibrated(fit, regression, _null_fit(regression, functionals)[0])
    return score_estimate(regression, functionals, design, average_over_own(null or fit))
