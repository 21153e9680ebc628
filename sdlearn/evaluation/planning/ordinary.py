"""The same precision for ordinary regression, with a robust variance, on the fit's response."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.simplex import Regression, row_kron
from sdlearn.evaluation.conventional.panel import orthogonal_basis
from sdlearn.evaluation.effects import compare_arms
from sdlearn.evaluation.estimators.regression import OutcomeRegression
from sdlearn.evaluation.means import arm_means
from sdlearn.evaluation.planning.allocation import Pilot
from sdlearn.evaluation.planning.coefficient import PlannedCoefficient, coefficient_precision
from sdlearn.evaluation.planning.power import Precision
from sdlearn.evaluation.planning.precision import PlannedAverage
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.inference.covariance import choose_covariance, estimate_from
from sdlearn.inference.estimate import Estimate
from sdlearn.nuisance.links import newton
from sdlearn.options import Array

_ROWS_PER_COEFFICIENT = 3


@dataclass(frozen=True, eq=False)
class OrdinaryRegression:
    """Least squares, or under a link the GLM. It gives None where the rows are too few for it.

    `scores` are the fit's, on all the pilot's `rows` or on one visit's.
    """

    pilot: Pilot
    scores: Scores
    rows: Array | slice = field(default_factory=lambda: slice(None))

    @cached_property
    def _covariates(self) -> Array:
        covariates = self.scores.sample.all_covariates
        return covariates @ orthogonal_basis(covariates) if covariates.shape[1] else covariates

    @property
    def _weights(self) -> Array:
        """For another allocation, each arm must first stand for all patients."""
        pilot = self.pilot
        if pilot.allocation is None:
            return np.ones(self.scores.sample.n)
        return 1 / pilot.sample.observed(pilot.propensity.clipped)[self.rows]

    @cached_property
    def _by_arm(self) -> Scores | None:
        """Of a regression in each arm."""
        sample, kind, covariates = self.scores.sample, self.scores.kind, self._covariates
        if sample.arm_sizes.min() < _ROWS_PER_COEFFICIENT * (covariates.shape[1] + 1):
            return None
        link = kind.working_link(sample) if sample.missing.has_outcome is None else None
        model = OutcomeRegression(sample, covariates, True, link, self._weights).model()
        return Scores(sample, kind, self.scores.propensity, lambda: model)

    def average(self, planned: PlannedAverage, margin: float | None) -> Precision | None:
        if (scores := self._by_arm) is None:
            return None
        effects = compare_arms(arm_means([scores]), scores.sample.arms, planned.effects.scale)
        if effects.reasons[planned.arm - 1]:
            return None
        return planned.precision(scores, effects, margin)

    @cached_property
    def _interactions(self) -> tuple[LeastSquares, Estimate] | None:
        """The terms crossed with each arm but the reference come first; then the main effects."""
        sample, link, weights = self.pilot.sample, self.scores.kind.link, self._weights
        crossed = row_kron(sample.standard_exog, np.eye(sample.n_arms)[sample.arm, 1:])
        design, response = np.c_[crossed, np.ones(sample.n), self._covariates], sample.outcome
        if sample.n < _ROWS_PER_COEFFICIENT * design.shape[1]:
            return None
        if link is not None:
            time = np.ones(sample.n) if sample.exposure is None else sample.exposure
            offset = np.log(time) + link.of(np.array(response.sum() / time.sum()))
            zeros = np.zeros(design.shape[1])
            slopes = newton(link, design.T, response, weights, offset, zeros, zeros, 25, 1e-10)
            mean = link.mean(offset + design @ slopes)
            weights, response = weights * link.slope(mean), (response - mean) / link.slope(mean)
        fitted = LeastSquares.of(Regression(design, np.ones((sample.n, 1)), response, weights))
        cov_type = "HC2" if sample.design.groups is None else None
        with suppress(InputError):  # one row alone decides a coefficient
            return fitted, estimate_from(fitted, choose_covariance(sample.design, cov_type))
        return None

    def coefficient(self, planned: PlannedCoefficient) -> Precision | None:
        if self._interactions is None:
            return None
        (fitted, estimate), sample = self._interactions, self.pilot.sample
        arm, factors = planned.arm, self.pilot.row_factors(normalised=True)
        own = np.kron(sample.scaling.to_original[planned.column], np.eye(sample.n_arms)[arm, 1:])
        functional = np.append(own, np.zeros(len(estimate.coefficients) - len(own)))
        change = planned.change_by_effect(ordinary=True)
        return coefficient_precision(self.pilot, fitted, estimate, functional, arm, factors, change)
