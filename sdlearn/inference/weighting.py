"""What the variance weights changed, against the same fit with weights 1/π."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from sdlearn.estimation.fit import Fit
from sdlearn.estimation.simplex import contrast_vector
from sdlearn.inference.covariance import (
    CovarianceChoice,
    covariance_of_sums,
    estimate_from,
    one_row_decides,
)
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

_LEVEL = 0.01
_CLEAR_LOSS = 0.8


@dataclass(frozen=True)
class Weighting:
    """What the variance weights gained, and whether they moved the estimates.

    `precision` is None where the sandwich is singular.
    """

    precision: float | None = None
    moves_the_target: bool = False


def _both_estimates(fit: Fit) -> tuple[Estimate, Estimate] | None:
    """Without the variance weights and with them, by a sandwich; None if there is no such pair."""
    if fit.settings.outcome.for_learning(fit.sample).variance.absent:
        return None
    fits, groups = (fit.unweighted.least_squares, fit.least_squares), fit.sample.groups
    if any(map(one_row_decides, fits)):
        return None
    # CR2 is slow with many columns, and its correction is much the same on both sides.
    choice = (
        CovarianceChoice("HC3") if groups is None else CovarianceChoice("cluster", True, groups)
    )
    return estimate_from(fits[0], choice), estimate_from(fits[1], choice)


def precision_advice(fit: Fit) -> list[str]:
    estimates = _both_estimates(fit)
    precision = estimates and _precision(estimates[0].covariance, estimates[1].covariance)
    if not precision or precision >= _CLEAR_LOSS:
        return []
    return [
        f"The variance weights lose precision here: this fit has {precision:.2f} times that of the "
        "unweighted one. Check the variance model with plot_variance(), or pass variance=None."
    ]


def assess_weighting(fit: Fit) -> Weighting:
    estimates = _both_estimates(fit)
    if estimates is None:
        return Weighting()
    sample, weighted, unweighted = fit.sample, fit.least_squares, fit.unweighted.least_squares
    before, after = estimates
    # Hausman's idea: both fits estimate the same thing only if the effect is linear in the terms.
    contrasts = [contrast_vector(sample.n_arms, k, 0) for k in range(1, sample.n_arms)]
    functionals = np.kron(np.eye(len(sample.names)), contrasts)
    gaps = abs(functionals @ (after.coefficients - before.coefficients))
    threshold = stats.t.isf(_LEVEL / 2 / len(gaps), after.df)
    moved = False
    matters = gaps > after.standard_errors(functionals)
    for functional, gap in zip(functionals[matters], gaps[matters], strict=True):
        influence = weighted.influence(functional) * weighted.residuals
        influence -= unweighted.influence(functional) * unweighted.residuals
        error = np.sqrt(covariance_of_sums(influence[:, None], sample.groups).item())
        moved |= bool(gap > threshold * error)
    return Weighting(_precision(before.covariance, after.covariance), moved)


def _precision(before: Array, after: Array) -> float | None:
    """The ratio of generalised variances per coefficient, which no recoding can change."""
    spectra = np.linalg.eigvalsh([before, after])
    if (spectra[:, 0] <= 1e-13 * spectra[:, -1]).any():
        return None
    return float(np.exp(np.log(spectra[0] / spectra[1]).mean()))
