"""The best linear effect over all patients alike, using the weights as far as the data allow.

The weighted fit is the more precise, but aims elsewhere if the effect is curved. So the unweighted
estimate is shrunk towards it, by Stein's rule, while their gap looks like noise.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.samples.design import StudyDesign
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.exceptions import InputError
from sdlearn.inference.added_terms import average_over_own, corrected_residuals, independent_units
from sdlearn.inference.linearity import linearity
from sdlearn.options import Array

# The most shrinkage that James and Stein's theorem allows, with many coefficients.
_SHRINKAGE = 2.0


@dataclass(frozen=True, eq=False)
class Adaptive:
    """B* in standard units, of which the weighted fit gave this `share`."""

    coefficients: Array
    share: float


def influence_by_unit(fit: Fit, fitted: LeastSquares, design: StudyDesign) -> Array:
    """Independent units × coefficients: each one's part in the error of `fitted`."""
    return fitted.influences(corrected_residuals(fitted, design), independent_units(fit, design))


def evening_by_unit(fit: Fit, design: StudyDesign) -> Array:
    """Factors that give each unit's influence the size that it has on average over the arms.

    Where an arm is rare, most samples hold none of the heavy rows that make the unweighted fit
    noisy, and their own sizes say that it is precise.
    """
    units = independent_units(fit, design)
    squares = np.bincount(units, average_over_own(fit.unweighted) ** 2) / np.bincount(units)
    return np.sqrt(squares)[:, None]


def _adjusted(fit: Fit, design: StudyDesign) -> tuple[Array, Array]:
    """The unweighted coefficients and their influences, with the terms as main effects too.

    The main effect was learned under the weights, and can be far out among the noisy patients.
    Least squares with interactions never leaves such an error in, if it is linear in the terms.
    """
    fitted, regression = fit.unweighted.least_squares, fit.unweighted.regression
    wider = replace(regression, codes=np.column_stack([regression.codes, np.ones(fit.sample.n)]))
    if fit.sample.arm_sizes.min() <= 2 * regression.exog.shape[1]:
        return fitted.coefficients, influence_by_unit(fit, fitted, design)
    fitted = LeastSquares.of(wider)
    effects = np.arange(wider.n_coefficients) % fit.sample.n_arms < fit.terms.width
    return fitted.coefficients[effects], influence_by_unit(fit, fitted, design)[:, effects]


def _curvature(fit: Fit, design: StudyDesign) -> float:
    """The statistic of the test of linearity over its expected value, or 1 if that is more."""
    with suppress(InputError):
        test = linearity(fit, design)
        return max(test.statistic / test.df, 1.0)
    return 1.0


def adaptive_coefficients(fit: Fit, design: StudyDesign) -> Adaptive:
    """Distances are mean squared gaps between the patients' predicted effects."""
    sample, unweighted = fit.sample, fit.unweighted
    if unweighted.nuisance.fault is not None:
        raise InputError(unweighted.nuisance.fault)
    if not fit.is_reweighted:
        return Adaptive(unweighted.coefficients, 0.0)
    moments = (sample.standard_exog.T * sample.design.weights) @ sample.standard_exog
    metric = np.kron(moments, np.eye(fit.terms.width))
    start, influence = _adjusted(fit, design)
    gap = start - fit.coefficients
    of_gap = influence - influence_by_unit(fit, fit.least_squares, design)
    noises, distance = influence @ metric * of_gap, gap @ metric @ gap
    noise = max(noises.sum(), np.sum(noises * evening_by_unit(fit, design) ** 2))
    # The gap has few dimensions in which to show a bias. The quiet patients may show the curve.
    distance *= _curvature(fit, design)
    share = float(np.clip(_SHRINKAGE * noise / distance, 0, 1)) if distance > 0 else 1.0
    return Adaptive(start - share * gap, share)
