"""The test that no term changes the effect, made to hold its level with many terms.

Wald's statistic grows with the number of terms for two reasons. The residuals of a rich fit are too
small. And a variance calibrated on those residuals gives more weight to the rows that agree with
the fit. So with many terms both are taken from the fit with one effect for all: a score test.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from sdlearn.estimation.fit import Fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.simplex import Regression
from sdlearn.exceptions import InputError
from sdlearn.inference.added_terms import average_over_own
from sdlearn.inference.estimate import Estimate
from sdlearn.nuisance.calibration import along_terms
from sdlearn.options import Array

# Times the number of constraints to the power 1.5. With more, Wald's level errs by under a point.
_UNITS_FOR_WALD = 35


def _n_units(regression: Regression, groups: Array | None) -> int:
    return len(regression.response) if groups is None else int(groups.max()) + 1


def _wald_holds(units: int, count: int) -> bool:
    return bool(units >= _UNITS_FOR_WALD * count**1.5)


def _null_fit(regression: Regression, functionals: Array) -> tuple[Array, Array]:
    """The coefficients under the constraints, and each whitened row's leverage there."""
    free = null_space(functionals)
    design, response = regression.whitened()
    design = design @ free
    inverse = np.linalg.pinv(design)
    return free @ (inverse @ response), np.einsum("ij,ji->i", design, inverse)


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


def score_estimate(
    regression: Regression, functionals: Array, groups: Array | None, evening: Array | None = None
) -> Estimate | None:
    """An estimate whose Wald test of the `functionals` is the score test; None if none is needed.

    `evening` gives independent rows the sizes that they would have on average over the arms. The
    smaller statistic counts, as a skewed outcome in unequal arms inflates the plain one.
    """
    count, width = len(functionals), regression.n_coefficients
    units = _n_units(regression, groups)
    if units <= width + 1 or _wald_holds(units, count):
        return None
    fitted, (null, leverage) = LeastSquares.of(regression), _null_fit(regression, functionals)
    errors = regression.whitened_residuals(null) / np.sqrt(np.maximum(1 - leverage, 1e-8))
    sizes = [errors] if evening is None or groups is not None else [errors, errors * evening]
    estimates = [
        Estimate(fitted.coefficients, fitted.sandwich(one, groups), "sandwich", units - width)
        for one in sizes
    ]
    try:
        statistics = [one.wald(functionals, np.zeros(count))[0] for one in estimates]
    except InputError:
        return None
    statistic, found = min(statistics), estimates[int(np.argmin(statistics))]
    # The statistic cannot pass the number of units. Bartlett's transform makes it chi-squared.
    room = units - (width - count)
    stretched = -(room - count / 2 - 1) * np.log1p(-min(statistic / room, 1 - 1e-12))
    return replace(found, covariance=found.covariance * (statistic / stretched if stretched else 1))


def heterogeneity_estimate(
    fit: Fit, estimate: Estimate, groups: Array | None, regression: Regression | None = None
) -> Estimate | None:
    """What stands in for `estimate` in the test, if anything. CR2's own test holds its level."""
    regression = regression or fit.regression
    functionals = fit.terms.modifier_functionals(np.ones(regression.n_coefficients, dtype=bool))
    if estimate.cov_type == "CR2" or _wald_holds(_n_units(regression, groups), len(functionals)):
        return None
    regression = _recalibrated(fit, regression, _null_fit(regression, functionals)[0])
    found = score_estimate(regression, functionals, groups, average_over_own(fit))
    if found is None or not fit.settings.outcome.ratio:
        return found
    # A link's regression is made linear at the full fit, which inflates the score statistic.
    fitted = fit.least_squares
    wald = replace(found, coefficients=fitted.coefficients, covariance=fitted.bread)
    return min(found, wald, key=lambda one: one.wald(functionals, np.zeros(len(functionals)))[0])
