"""What the variance weights changed, against the same fit with weights 1/π."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from sdlearn.estimation.fit import Fit
from sdlearn.estimation.simplex import contrast_vector
from sdlearn.inference.covariance import (
    covariance_of_sums,
    estimate_from,
    one_row_decides,
    robust_choice,
)
from sdlearn.options import Array

_LEVEL = 0.01


@dataclass(frozen=True)
class Weighting:
    """`precision` is None where the sandwich is singular."""

    precision: float | None = None
    moves_the_target: bool = False


def assess_weighting(fit: Fit) -> Weighting:
    if fit.settings.outcome.for_learning(fit.sample).variance.absent:
        return Weighting()
    sample, weighted, unweighted = fit.sample, fit.least_squares, fit.unweighted().least_squares
    if one_row_decides(weighted) or one_row_decides(unweighted):
        return Weighting()
    choice = robust_choice(sample.groups)
    before, after = estimate_from(unweighted, choice), estimate_from(weighted, choice)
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
