"""When not to trust a fit with a working correlation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from sdlearn.estimation.clustered import ClusteredRegression
from sdlearn.estimation.correlation import WorkingCorrelation
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.exceptions import BiasWarning, Concern, PropensityWarning

_LEVEL = 0.002
_MOST_LEVERAGE = 0.5

TRUSTS_THE_STRUCTURE = (
    "These standard errors hold only if the working correlation and variance are right."
)
_MOVED = (
    "The working correlation moves the estimates by more than chance. A covariate that responds "
    "to earlier treatment or outcomes, or carry-over between periods, would do that and bias "
    "them; so would an effect that differs between and within clusters. Compare the fit with "
    "groups alone."
)
_UNEQUAL_SEQUENCES = (
    "The arms' shares differ between visits, as when a crossover's sequences are unequal. The "
    "coefficients allow for that, but values and average effects take the same shares at every "
    "visit. Give the probabilities by visit, or a propensity formula in the visit."
)


def _correlation_moves_it(fit: Fit, regression: ClusteredRegression) -> bool:
    """Hausman's test against the same weights with no correlation, which needs less to be right."""
    fitted, functionals = fit.least_squares, fit.terms.against_reference()
    apart = replace(regression, correlation=WorkingCorrelation("exchangeable", 0.0))
    response = regression.residuals(fitted.coefficients) + apart.fitted(fitted.coefficients)
    independent = LeastSquares.of(replace(apart, response=response))
    if np.bincount(regression.groups, independent.leverage).max() > _MOST_LEVERAGE:
        return False  # such a cluster hides its own error
    ours, theirs = (  # each cluster's part in the gap from the estimate with no correlation
        one.scores(one.regression.whitened_residuals(independent.coefficients), regression.groups)
        @ one.bread
        @ functionals.T
        for one in (fitted, independent)
    )
    gaps, threshold = abs(ours.sum(axis=0)), stats.norm.isf(_LEVEL / 2 / len(functionals))
    clear = gaps > threshold * np.linalg.norm(ours - theirs, axis=0)
    return bool((clear & (gaps > np.linalg.norm(ours, axis=0))).any())


def correlation_concerns(fit: Fit) -> list[Concern]:
    regression = fit.regression
    if not isinstance(regression, ClusteredRegression):
        return []
    concerns: list[Concern] = []
    if regression.differs_by_visit:
        concerns.append((_UNEQUAL_SEQUENCES, PropensityWarning))
    if fit.penalty is None and _correlation_moves_it(fit, regression):
        concerns.append((_MOVED, BiasWarning))
    return concerns
