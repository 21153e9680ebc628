"""Feasible generalised least squares: the last regression, with each cluster whitened.

A cluster's working covariance is V = S·R·S. Whatever main effect is left in the response cancels
only if (D - D̄)ᵀV⁻¹ has mean zero over the cluster's possible arms, and that fixes the centre D̄.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from sdlearn.data.samples.design import recode
from sdlearn.data.samples.sample import Sample
from sdlearn.estimation.allocation import ONE_ARM, Allocation, find_allocation
from sdlearn.estimation.correlation import WorkingCorrelation, learn_correlation
from sdlearn.estimation.regressions import (
    Nuisance,
    centred,
    centring_effects,
    centring_shares,
    final_regression,
    initial_regression,
    scale_of,
)
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.simplex import Regression, outcome_factor, vertices
from sdlearn.estimation.solver import Solver
from sdlearn.estimation.whitening import Whitening
from sdlearn.options import Array
from sdlearn.outcomes.scales import Scale


@dataclass(frozen=True, eq=False)
class ClusteredRegression(Regression):
    """Generalised least squares, where `weights` are 1/S². A whitened row stays in its cluster.

    Where a cluster has one arm, `mixture` is √π/σ for every row and arm. The `codes` are then the
    plain vertices, as the centre mixes the cluster's rows and is no Kronecker product.
    """

    groups: Array
    visit: Array | None
    correlation: WorkingCorrelation
    trial: str
    mixture: Array | None = None
    differs_by_visit: bool = False

    mixes_rows: ClassVar[bool] = True

    @cached_property
    def _whitening(self) -> Whitening:
        return self.correlation.on(self.groups, self.visit)

    def _centre(self, by_arm: Iterable[Array]) -> Array:
        """(Σ π_a V_a⁻¹)⁻¹ Σ π_a V_a⁻¹ D_a, where `by_arm` yields each D_a."""
        assert self.mixture is not None
        pairs = zip(self.mixture.T[:, :, None], by_arm, strict=True)
        total: Any = sum(scale * self._whitening.precision(scale * one) for scale, one in pairs)
        return self._whitening.solve_mixture(self.mixture, total)

    def _vertices(self) -> Array:
        return vertices(self.codes.shape[1] + 1)

    def central(self, by_arm: Array) -> Array:
        """The centre of n×K effects, where a cluster has one arm."""
        return self._centre(by_arm.T[:, :, None])[:, 0]

    def design(self) -> Array:
        if self.mixture is None:
            return super().design()
        return super().design() - self._centre(np.kron(self.exog, u) for u in self._vertices())

    def fitted(self, coefficients: Array) -> Array:
        if self.mixture is None:
            return super().fitted(coefficients)
        by_arm = self.exog @ coefficients.reshape(self.exog.shape[1], -1) @ self._vertices().T
        return super().fitted(coefficients) - self.central(by_arm)

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        both = np.column_stack([self.design(), self.response]) * np.sqrt(self.weights)[:, None]
        both = self._whitening.whiten(both)
        return both[:, :-1], both[:, -1]

    def whitened(self, rows: Any = slice(None)) -> tuple[Array, Array]:
        design, response = self._whitened
        return design[rows].copy(), response[rows].copy()

    def whitened_residuals(self, coefficients: Array) -> Array:
        design, response = self._whitened
        return response - design @ coefficients

    def part(self, rows: Array, exog: Array) -> ClusteredRegression:
        return replace(
            self,
            exog=exog,
            codes=self.codes[rows],
            response=self.response[rows],
            weights=self.weights[rows],
            groups=recode(self.groups[rows]),
            visit=None if self.visit is None else self.visit[rows],
            mixture=None if self.mixture is None else self.mixture[rows],
        )


def pooled_variance(propensity: Array, variances: Array) -> Array:
    """The arms' variances, each by its share in the variance of the centred score.

    With two arms and no correlation this gives the very score of the row-wise fit.
    """
    u = vertices(propensity.shape[1])
    distances = ((u - (propensity @ u)[:, None]) ** 2).sum(axis=2)
    # Where one arm is certain the row tells only of its cluster, and has that arm's variance.
    shares = propensity * (distances + 1e-12)
    return (shares * variances).sum(axis=1) / shares.sum(axis=1)


def clustered_regression(
    sample: Sample, settings: Settings, nuisance: Nuisance, solve: Solver
) -> tuple[Nuisance, Regression]:
    """The last regression, and the row-wise fit's `nuisance` with the pilot that it used."""
    groups, structure = sample.design.groups, settings.cov_struct
    assert groups is not None and structure is not None
    row_wise = final_regression(sample, settings.outcome, nuisance)
    if groups.max() + 1 == sample.n:
        return nuisance, row_wise
    start = initial_regression(sample, settings.outcome, nuisance)
    allocation = find_allocation(sample, groups, settings, nuisance.propensity.by_arm)
    pilot = solve(row_wise)[0] if nuisance.pilot is None else nuisance.pilot
    scale, nuisance = scale_of(sample, settings.outcome, nuisance), replace(nuisance, pilot=pilot)
    # Large clusters rule the row-wise pilot, and its error would pass for correlation.
    exchangeable = _centred(scale, nuisance, start, allocation, "exchangeable")
    nuisance = replace(nuisance, pilot=solve(exchangeable)[0])
    return nuisance, _centred(scale, nuisance, start, allocation, structure)


def _centred(
    scale: Scale, nuisance: Nuisance, start: Regression, allocation: Allocation, structure: str
) -> ClusteredRegression:
    """`start` centred and whitened, with the correlation of the pilot's residuals."""
    sample, propensity = scale.sample, allocation.propensity
    groups, visit = sample.design.groups, sample.visits.time
    effects = centring_effects(scale, nuisance)
    assert groups is not None and nuisance.pilot is not None
    if nuisance.variance is None:
        variances = nuisance.propensity.clip(propensity)  # which makes the weights 1/π
    else:
        variances = outcome_factor(sample.n_arms) ** 2 * nuisance.variance
    row_wise = centred(start, centring_shares(propensity, variances), effects)
    residuals = row_wise.residuals(nuisance.pilot)
    if nuisance.variance is not None:
        residuals = residuals / np.sqrt(sample.observed(variances))
    correlation = learn_correlation(structure, residuals, groups, visit)
    if correlation.variances is not None and sample.variance.candidates:
        assert visit is not None
        variances = variances * correlation.variances[correlation.positions(visit), None]
    clusters = groups, visit, correlation, allocation.trial

    if allocation.trial in ONE_ARM:
        weights, mixture = 1 / sample.observed(variances), np.sqrt(propensity / variances)
        plain = ClusteredRegression(
            start.exog, start.codes, start.response, weights, *clusters, mixture
        )
        central = plain.central(outcome_factor(sample.n_arms) * effects)
        return replace(plain, response=start.response - central)

    # With a V that ignores the arms, each row's own probabilities suffice: how the arms of a
    # cluster depend on each other, in blocks or in sequences, does not enter.
    row_wise, pooled = centred(start, propensity, effects), pooled_variance(propensity, variances)
    if nuisance.variance is None:  # then no row of a cluster is noisier than another
        pooled = (np.bincount(groups, pooled) / np.bincount(groups))[groups]
    rows = start.exog, row_wise.codes, row_wise.response, 1 / pooled
    return ClusteredRegression(*rows, *clusters, differs_by_visit=allocation.differs_by_visit)
