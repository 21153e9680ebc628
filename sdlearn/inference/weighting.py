"""What the variance weights changed, against the same fit with weights 1/π."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.samples.design import StudyDesign
from sdlearn.estimation.fit import Fit, once_per_fit
from sdlearn.estimation.least_squares import inverse_root
from sdlearn.inference.adaptive import evening_by_unit, influence_by_unit
from sdlearn.inference.added_terms import against_random_signs
from sdlearn.inference.covariance import choose_covariance, estimate_from, one_row_decides
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

_LEVEL = 0.025
_MATTERS = 2.0  # the squared length of the gap, in standard errors of the weighted fit
_CLEAR_LOSS = 0.8


@dataclass(frozen=True)
class Weighting:
    """What the variance weights gained, and whether they moved the estimates.

    `precision` is None where the sandwich is singular. If they did, the effect may be one that
    `is_proportional` to the outcome's level.
    """

    precision: float | None = None
    moves_the_target: bool = False
    is_proportional: bool = False


@once_per_fit
def _both_estimates(fit: Fit, design: StudyDesign) -> tuple[Estimate, Estimate] | None:
    """Without the variance weights and with them, by a sandwich; None if there is no such pair."""
    if not fit.has_variance_model:
        return None
    fits = fit.unweighted.least_squares, fit.least_squares
    if any(map(one_row_decides, fits)):
        return None
    # CR2 is slow with many columns, and its correction is much the same on both sides.
    choice = choose_covariance(design, "HC3" if design.groups is None else "cluster")
    return estimate_from(fits[0], choice), estimate_from(fits[1], choice)


def precision_advice(fit: Fit) -> list[str]:
    estimates = _both_estimates(fit, fit.sample.design)
    precision = estimates and _precision(estimates[0].covariance, estimates[1].covariance)
    if not precision or precision >= _CLEAR_LOSS:
        return []
    return [
        f"The variance weights lose precision here: this fit has {precision:.2f} times that of the "
        "unweighted one. Check the variance model with plot_variance(), or pass variance=None."
    ]


def _moves_the_target(fit: Fit, weighted: Estimate, design: StudyDesign) -> bool:
    """Hausman's test: both fits estimate the same thing only if the effect is linear."""
    gap = fit.unweighted.coefficients - fit.coefficients
    if np.sum((gap @ inverse_root(weighted.covariance)) ** 2) <= _MATTERS:
        return False
    parts = influence_by_unit(fit, fit.unweighted.least_squares, design)
    parts -= influence_by_unit(fit, fit.least_squares, design)

    def rejects(parts: Array) -> bool:
        root = inverse_root(parts.T @ parts)
        return against_random_signs(gap @ root, parts @ root).pvalue < _LEVEL

    return rejects(parts) and rejects(parts * evening_by_unit(fit, design))


def _is_proportional(fit: Fit) -> bool:
    """Whether one ratio for all fits better than one difference, where link='log' is allowed."""
    sample, settings, outcome = fit.sample, fit.settings, fit.settings.outcome
    if settings.cov_struct or settings.scheme != "efficient" or not outcome.is_amount(sample):
        return False
    if (expected := fit.nuisance.expected) is None:
        columns = np.column_stack([np.ones(sample.n), sample.covariates])
        level = columns @ np.linalg.lstsq(columns, sample.outcome, rcond=None)[0]
    else:
        level = np.sum(fit.nuisance.propensity.by_arm * expected, axis=1)

    def error(column: Array) -> float:
        regression = replace(fit.regression, exog=column[:, None])
        return float(np.sum(regression.whitened_residuals(regression.solve()) ** 2))

    return error(level) < error(np.ones(sample.n))


def assess_weighting(fit: Fit, design: StudyDesign) -> Weighting:
    if (estimates := _both_estimates(fit, design)) is None:
        return Weighting()
    before, after = estimates
    moved = _moves_the_target(fit, after, design)
    precision = _precision(before.covariance, after.covariance)
    return Weighting(precision, moved, moved and _is_proportional(fit))


def _precision(before: Array, after: Array) -> float | None:
    """The ratio of generalised variances per coefficient, which no recoding can change."""
    spectra = np.linalg.eigvalsh([before, after])
    if (spectra[:, 0] <= 1e-13 * spectra[:, -1]).any():
        return None
    return float(np.exp(np.log(spectra[0] / spectra[1]).mean()))
