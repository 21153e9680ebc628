"""Conditional mean imputation under the mixed model, and then ANCOVA (Wolbers and others 2022).

The variance is the jackknife's. The patients who matter most, and in a small trial all of them, are
left out in earnest. For the others the covariance between the visits takes one Newton step.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdlearn.evaluation.conventional.panel import Panel
from sdlearn.evaluation.conventional.reml import MixedFit, fit_mixed_model
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_MOST_REFITS = 250
_MOST_WORK = 1e10  # refits × patients × (visits × coefficients + a fixed cost)²
_FIXED_COST = 150


@dataclass(frozen=True, eq=False)
class Completed:
    """The arms' adjusted `means` with the missing outcomes filled in, and their `imputed` mean.

    `slopes` is arms × arms: how a shift in the first's missing outcomes moves the second's mean.
    The cross-products of the `influence` are the covariance of the means and then the slopes.
    `sampling` is what the means' influence gains if the covariates are not taken as fixed.
    """

    means: Array
    slopes: Array
    imputed: Array
    influence: Array
    sampling: Array


def cannot_impute(panel: Panel) -> str:
    return (
        f"The missing outcomes cannot be imputed, as {panel.unknown}. Merge rare levels, and use "
        "covariates from baseline."
    )


@dataclass(frozen=True, eq=False)
class Imputation:
    """If it `jumps`, patients have the reference arm's mean after their last outcome.

    A visit that is missed before a return is always missing at random.
    """

    fit: MixedFit
    jumps: bool

    def _columns(self, panel: Panel) -> Array:
        stayed = np.logical_or.accumulate(panel.seen[:, ::-1], axis=1)[:, ::-1]
        columns = panel.columns.copy()
        for t, left in enumerate(~stayed.T & self.jumps):
            columns[np.ix_(left, panel.arm_columns(t))] = np.eye(panel.n_arms)[0]
        return columns

    def _outcomes(self, fit: MixedFit) -> Array:
        """Patients × visits: as observed, or else their conditional means."""
        expected = fit.panel.by_visit(self._columns(fit.panel) * fit.coefficients)
        return expected + fit.scaled_residuals @ fit.sigma

    @cached_property
    def _unabsorbed(self) -> Array:
        """One less each patient's block of the hat matrix, in standard units."""
        fit, unit = self.fit, np.sqrt(self.fit.sigma.diagonal())
        hat = fit.panel.seen[:, :, None] * (fit.sigma @ fit.absorbed)
        return np.eye(len(unit)) - hat * unit / unit[:, None]

    @cached_property
    def _deletions(self) -> tuple[Array, Array]:
        """How the coefficients, and the covariance's parameters, move without each patient."""
        fit, unit = self.fit, np.sqrt(self.fit.sigma.diagonal())
        deleted = np.einsum(
            "ist,it->is", np.linalg.pinv(self._unabsorbed, 1e-8), fit.residuals / unit
        )
        coefficients = -np.einsum("it,itj->ij", deleted * unit, fit.weighted) @ fit.bread
        return coefficients, np.linalg.solve(fit.hessian, fit.scores.T).T

    @cached_property
    def _refitted(self) -> dict[int, Array]:
        """Without each of some patients, the adjusted means: visits × arms."""
        fit, means = self.fit, {}
        n, n_visits, width = fit.weighted.shape
        count = min(_MOST_REFITS, int(_MOST_WORK / n / (n_visits * width + _FIXED_COST) ** 2))
        sizes = np.sum(self._deletions[1] * fit.scores, axis=1)
        # One who alone decides a coefficient leaves a model that cannot be fitted.
        sizes[abs(np.linalg.det(self._unabsorbed)) < 1e-8] = 0
        for patient in np.argsort(-sizes)[: min(count, np.count_nonzero(sizes))].tolist():
            with suppress(InputError):
                panel = fit.panel.without(patient)
                outcomes = self._outcomes(fit_mixed_model(panel, fit.sigma))
                solvers = (
                    np.linalg.pinv(panel.columns[:, panel.visit == t]) for t in range(n_visits)
                )
                means[patient] = np.array(
                    [one[: panel.n_arms] @ outcomes[:, t] for t, one in enumerate(solvers)]
                )
        return means

    def _at_visit(self, t: int) -> Completed:
        fit, panel, count = self.fit, self.fit.panel, self.fit.panel.n_arms
        own, n, (of_coefficients, of_parameters) = (
            panel.visit == t,
            len(panel.seen),
            self._deletions,
        )
        completed = self._outcomes(fit)[:, t]
        missing = np.eye(count)[panel.arm[:, t]] * ~panel.seen[:, [t]]
        design, targets = panel.columns[:, own], np.column_stack([completed, missing])
        solver = np.linalg.pinv(design)
        estimates, leverage = solver @ targets, np.einsum("ij,ji->i", design, solver)
        # The imputed outcomes are linear in the coefficients, and nearly so in the covariance.
        along = self._columns(panel) * own - fit.sigma[t] @ fit.weighted
        through = solver @ along
        unexplained = np.eye(len(fit.sigma))[t] - fit.sigma[t] @ fit.precision
        direct = np.tensordot(
            unexplained[:, :, None] * fit.scaled_residuals[:, None, :], fit.duplication
        )
        gradient = through @ fit.coefficient_gradient.T + solver @ direct
        residuals = targets - design @ estimates
        residuals[:, 0] += np.sum((along - design @ through) * of_coefficients, axis=1)
        residuals /= np.maximum(1 - leverage, 1e-8)[:, None]
        changes = -residuals[:, :, None] * solver[:count].T[:, None, :]
        changes[:, 0] += (of_coefficients @ through.T + of_parameters @ gradient.T)[:, :count]
        # Without a jump, the means have the mixed model's own variance.
        for patient, means in self._refitted.items() if self.jumps else ():
            changes[patient, 0] = means[t] - estimates[:count, 0]
        recentred = -design[:, count:] @ estimates[count:, :1] / (n - 1)
        scale = np.sqrt((n - 1) / n)
        return Completed(
            estimates[:count, 0],
            estimates[:count, 1:].T,
            np.array([completed @ missing, missing.sum(axis=0)]),
            scale * (changes - changes.mean(axis=0)).reshape(n, -1),
            scale * recentred,
        )

    def completed(self, visits: Array) -> Completed:
        """Averaged over these visits."""
        if self.fit.panel.unknown:
            raise InputError(cannot_impute(self.fit.panel))
        each = [vars(self._at_visit(t)) for t in visits]
        mean = {name: np.mean([one[name] for one in each], axis=0) for name in each[0]}
        totals, counts = mean["imputed"]
        return Completed(**mean | {"imputed": totals / np.where(counts > 0, counts, np.nan)})
