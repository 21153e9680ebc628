"""The mixed model for repeated measures: one unstructured covariance, by REML.

Newton's method runs on the covariance's own entries, in which the derivatives are plain traces.
Arrays by patient are 0 at the visits that the patient missed.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from sdlearn.evaluation.conventional.panel import Panel
from sdlearn.exceptions import InputError
from sdlearn.options import Array
from sdlearn.runtime import single_threaded

_MOST_STEPS, _MOST_HALVINGS = 100, 30
_SINGULAR = 1e-8  # the least eigenvalue of the correlation matrix


class MixedFit:
    """Generalised least squares under the covariance `sigma`. `bread` is (XᵀV⁻¹X)⁻¹.

    The `deviance` is -2 times the restricted log likelihood, but for a constant.
    """

    def __init__(self, panel: Panel, sigma: Array) -> None:
        self.panel, self.sigma, columns = panel, sigma, panel.columns
        both = panel.seen[:, :, None] & panel.seen[:, None, :]
        padded = np.where(both, sigma, np.eye(len(sigma)))
        self.precision = np.linalg.inv(padded) * both
        # V⁻¹X: patients × visits × coefficients.
        self.weighted = self.precision[:, :, panel.visit] * columns[:, None, :]
        information = np.vstack(
            [columns[:, panel.visit == t].T @ self.weighted[:, t] for t in range(len(sigma))]
        )
        self.bread = np.linalg.inv(information)
        self.coefficients = self.bread @ np.tensordot(panel.outcome, self.weighted)
        self.residuals = (panel.outcome - panel.by_visit(columns * self.coefficients)) * panel.seen
        self.scaled_residuals = np.einsum("ist,it->is", self.precision, self.residuals)
        self.deviance = (
            np.linalg.slogdet(padded)[1].sum()
            + np.linalg.slogdet(information)[1]
            + np.sum(self.residuals * self.scaled_residuals)
        )

    @cached_property
    def duplication(self) -> Array:
        """From the parameters, which are in standard units, to the entries of `sigma`."""
        first, second = np.triu_indices(len(self.sigma))
        matrix, each = np.zeros((*self.sigma.shape, len(first))), np.arange(len(first))
        sizes = np.sqrt(self.panel.variances[first] * self.panel.variances[second])
        matrix[first, second, each] = matrix[second, first, each] = sizes
        return matrix

    @cached_property
    def _whitened(self) -> Array:
        return self.weighted @ np.linalg.cholesky(self.bread)

    @cached_property
    def absorbed(self) -> Array:
        """V⁻¹X·bread·XᵀV⁻¹, by patient."""
        return self._whitened @ self._whitened.transpose(0, 2, 1)

    @cached_property
    def _squares(self) -> Array:
        return self.scaled_residuals[:, :, None] * self.scaled_residuals[:, None, :]

    @cached_property
    def scores(self) -> Array:
        """Patients × parameters: the gradient of the `deviance`."""
        return np.tensordot(self.precision - self.absorbed - self._squares, self.duplication)

    def _traces(self, left: Array, right: Array) -> Array:
        """Σ tr(left·∂V·right·∂V) over the patients, for each pair of parameters."""
        products = np.tensordot(left, right, (0, 0)).transpose(0, 2, 1, 3)
        return np.tensordot(
            np.tensordot(self.duplication, products, ((0, 1), (0, 1))), self.duplication
        )

    def _along_parameters(self, left: Array, right: Array) -> Array:
        """Σ leftᵀ·∂V·right over the patients, for each parameter."""
        return np.tensordot(self.duplication, np.tensordot(left, right, (0, 0)), ((0, 1), (0, 2)))

    @cached_property
    def expected_hessian(self) -> Array:
        shared = self._along_parameters(self._whitened, self._whitened)
        shared = shared.reshape(len(shared), -1)
        traces = self._traces(self.precision - 2 * self.absorbed, self.precision)
        return (traces + traces.T) / 2 + shared @ shared.T

    @cached_property
    def coefficient_gradient(self) -> Array:
        """Parameters × coefficients."""
        pushes = self._along_parameters(self.weighted, self.scaled_residuals[:, :, None])
        return -pushes[:, :, 0] @ self.bread

    @cached_property
    def hessian(self) -> Array:
        moved = self.coefficient_gradient
        observed = self._traces(self._squares, self.precision) - moved @ np.linalg.solve(
            self.bread, moved.T
        )
        return observed + observed.T - self.expected_hessian

    def covariance_errors(self, functionals: Array) -> Array:
        """How the covariance of these functions of the coefficients errs, for Satterthwaite.

        It has a matrix for each parameter: the change along one of as many independent errors.
        """
        loadings = self.weighted @ (self.bread @ functionals.T)
        root = np.linalg.inv(np.linalg.cholesky(self.hessian / 2))
        return np.tensordot(root, self._along_parameters(loadings, loadings), 1)

    def loadings(self, functionals: Array) -> Array:
        """Patients × visits × functions: each one's error, from independent standard errors."""
        values, vectors = np.linalg.eigh(self.precision)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.transpose(0, 2, 1)
        design = (root[:, :, self.panel.visit] * self.panel.columns[:, None, :]) * self.panel.seen[
            :, :, None
        ]
        return design @ (self.bread @ functionals.T)


def _is_regular(matrix: Array) -> bool:
    sizes = matrix.diagonal()
    if not (sizes > 0).all():
        return False
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(sizes, sizes)))[0] > _SINGULAR)


def _improved(fit: MixedFit, step: Array) -> MixedFit | None:
    for halvings in range(_MOST_HALVINGS):
        sigma = fit.sigma - fit.duplication @ step / 2**halvings
        if (
            _is_regular(sigma)
            and (moved := MixedFit(fit.panel, sigma)).deviance < fit.deviance + 1e-9
        ):
            return moved
    return None


def fit_mixed_model(panel: Panel, start: Array | None = None) -> MixedFit:
    fit: MixedFit | None = MixedFit(panel, np.diag(panel.variances) if start is None else start)
    with suppress(np.linalg.LinAlgError), single_threaded():
        for number in range(_MOST_STEPS):
            if fit is None:
                break
            # Fisher's scoring is the steadier from afar.
            is_near = (number > 1 or start is not None) and _is_regular(fit.hessian)
            gradient = fit.scores.sum(axis=0)
            step = np.linalg.solve(fit.hessian if is_near else fit.expected_hessian, gradient)
            if is_near and gradient @ step < 1e-11:
                return fit
            fit = _improved(fit, step)
    raise InputError(
        "The mixed model did not converge: its unstructured covariance becomes singular. There are "
        f"too few patients for {len(panel.variances)} visits, or one visit's outcome follows from "
        "others', as when it is carried forward. Use fewer visits or covariates, or method='aipw'."
    )
