"""A kernel rule's coefficients and their covariance, averaged over a few priors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdlearn.estimation.fit import Fit
from sdlearn.estimation.kernel.basis import Basis, KernelTerms, chunks
from sdlearn.estimation.kernel.evidence import Posterior, Whitened
from sdlearn.estimation.simplex import row_kron
from sdlearn.options import Array

_ALONE = 1e-6


def whitened(fit: Fit, noise: float) -> Whitened:
    regression = fit.regression
    root = np.sqrt(regression.weights) / noise
    return Whitened(fit.sample.exog, regression.codes * root[:, None], regression.response * root)


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Leave-one-out predictions.

    Each row's f(x) as fitted without it; its whitened residual and leverage with it.
    """

    decision: Array
    residuals: Array
    leverage: Array


@dataclass(frozen=True, eq=False)
class KernelFit:
    """A kernel rule with its posterior.

    `fit` has the nuisance models and the centred regression, on the rule's linear columns. Each of
    `priors` is a probability and the columns' standard deviations. `noise` is the standard
    deviation of the weighted rows.
    """

    fit: Fit
    basis: Basis
    priors: list[tuple[float, Array]]
    noise: float

    @cached_property
    def rows(self) -> Whitened:
        return whitened(self.fit, self.noise)

    @cached_property
    def terms(self) -> KernelTerms:
        plain = self.fit.terms
        return KernelTerms(plain.arms, plain.names, plain.terms, plain.scaling, basis=self.basis)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self.rows.moments(self.basis)

    @cached_property
    def _posteriors(self) -> list[tuple[float, Array, Array, Array]]:
        """For each prior: its probability, the coefficients' scales, their mean and covariance."""
        posteriors = []
        for weight, scales in (prior for prior in self.priors if prior[0]):
            posterior = Posterior.of(*self._moments, scales)
            each = np.repeat(scales, self.rows.width)
            covariance = posterior.covariance * each * each[:, None]
            posteriors.append((weight, each, posterior.mean * each, covariance))
        return posteriors

    @cached_property
    def _mean(self) -> Array:
        return np.sum([weight * mean for weight, _, mean, _ in self._posteriors], axis=0)

    @cached_property
    def _smoother(self) -> Array:
        """This times Zᵀy is the mean."""
        return np.sum([weight * one for weight, _, _, one in self._posteriors], axis=0)

    @property
    def coefficients(self) -> Array:
        """For the features of `terms`."""
        return np.append(self._mean, np.zeros(self.rows.width * (1 + len(self.basis.boxes))))

    @property
    def degrees_of_freedom(self) -> float:
        return float(np.sum(self._smoother * self._moments[0]))

    @cached_property
    def left_out(self) -> LeftOut:
        blocks, width = [], self.rows.width
        for rows in chunks(self.fit.sample.n):
            columns, codes = self.basis.at(self.rows.exog[rows]), self.rows.codes[rows]
            decision = columns @ self._mean.reshape(-1, width)
            smoothed = row_kron(columns, codes) @ self._smoother
            influence = np.einsum("ij,ija->ia", columns, smoothed.reshape(len(codes), -1, width))
            leverage = np.minimum(np.sum(influence * codes, axis=1), 1 - _ALONE)
            residuals = self.rows.response[rows] - np.sum(decision * codes, axis=1)
            decision -= influence * (residuals / (1 - leverage))[:, None]
            blocks.append((decision, residuals, leverage))
        return LeftOut(*map(np.concatenate, zip(*blocks, strict=True)))

    @cached_property
    def covariance(self) -> Array:
        """The smoothing bias that the prior expects, and a sandwich for the noise.

        If the weights are right, their sum is the posterior covariance.
        """
        # The covariance of Zᵀy from the rows' own residuals, as in HC2.
        errors = self.left_out.residuals / np.sqrt(1 - self.left_out.leverage)
        meat = replace(self.rows, codes=self.rows.codes * errors[:, None]).moments(self.basis)[0]
        size, width = len(self._mean), self.rows.width
        total, missed = np.zeros((len(self.coefficients),) * 2), slice(size, size + width)
        for weight, scales, mean, covariance in self._posteriors:
            bias, gap = covariance / scales, mean - self._mean
            own = covariance @ meat @ covariance + bias @ bias.T
            total[:size, :size] += weight * (own + np.outer(gap, gap))
            if self.basis.joint is not None:
                total[missed, missed] += weight * scales[-1] ** 2 * np.eye(width)
            for k, jump in enumerate(mean.reshape(-1, width)[self.basis.box_columns], 1):
                doubt = slice(size + k * width, size + (k + 1) * width)
                total[doubt, doubt] += weight * np.outer(jump, jump)
        return total
