"""Scores from a regression that a trial's plan can name. They use no folds and no seed.

Each arm's mean is that of the model's predictions for all patients. Its variance is a sandwich that
does not assume the model right (Ye, Shao, Yi and Zhao 2023), with HC2's correction.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdlearn.data.samples.design import cluster_sums
from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.strata import allocation_differs, arm_shares
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.means import ArmMeans, arm_means
from sdlearn.evaluation.scores import OutcomeModel, Scores
from sdlearn.nuisance.links import Link, shortened
from sdlearn.nuisance.propensity import Propensity
from sdlearn.options import Array

_RANK = 1e-13
_MOST_STEPS = 60


def _cluster_leverage(whitened: Array, inverse: Array, contrasts: Array, groups: Array) -> Array:
    """For each row, the part of its cluster's influence on the contrasts that the fit has absorbed.

    A cluster's own intercept takes nothing from a comparison within that cluster.
    """
    influence, absorbed = whitened @ inverse @ contrasts, np.zeros(groups.max() + 1)
    for one in influence.T:
        sums = cluster_sums(whitened * one[:, None], groups)
        absorbed += np.einsum("ij,ij->i", sums @ inverse, sums)
    sizes = np.bincount(groups, np.sum(influence**2, axis=1))
    return np.asarray(absorbed / np.maximum(sizes, 1e-12 * sizes.max() + 1e-300))[groups]


@dataclass(frozen=True, eq=False)
class OutcomeRegression:
    """The arms and some `covariates`, whose slopes are shared unless they are `by_arm`."""

    sample: Sample
    covariates: Array
    by_arm: bool
    link: Link | None
    weights: Array

    def _under(self, arm: Array) -> Array:
        indicators = np.eye(self.sample.n_arms)[arm]
        if not self.by_arm:
            return np.hstack([indicators, self.covariates])
        # Centred in the arm, a level that the arm lacks gets no slope, and moves no intercept.
        own = np.eye(self.sample.n_arms)[self.sample.arm]
        centres = own.T @ self.covariates / np.maximum(own.sum(axis=0), 1)[:, None]
        crossed = indicators[:, :, None] * (self.covariates - centres[arm])[:, None, :]
        return np.hstack([indicators, crossed.reshape(len(arm), -1)])

    @cached_property
    def _design(self) -> Array:
        return self._under(self.sample.arm)

    def _mean_and_slope(self, linear: Array) -> tuple[Array, Array]:
        if self.link is None:
            return linear, np.ones(len(linear))
        mean = self.link.mean(linear) * (
            1 if self.sample.exposure is None else self.sample.exposure
        )
        return mean, self.link.slope(mean)

    def _solved(self) -> Array:
        design, sample, link = self._design, self.sample, self.link
        if link is None:
            root = np.sqrt(self.weights)
            return np.linalg.lstsq(design * root[:, None], root * sample.outcome, _RANK**0.5)[0]
        time = np.ones(sample.n) if sample.exposure is None else sample.exposure
        rate = (sample.outcome.sum() + link.unit(sample.outcome) / 2) / (time.sum() + time.mean())
        coefficients = link.of(np.array(rate)) * (np.arange(design.shape[1]) < sample.n_arms)
        # Not `newton`: under separation its slight ridge hides the leverage that widens intervals.
        for _ in range(_MOST_STEPS):
            mean, slope = self._mean_and_slope(design @ coefficients)
            information = (design.T * (self.weights * slope)) @ design
            score = (self.weights * (sample.outcome - mean)) @ design
            step = np.linalg.pinv(information, _RANK, hermitian=True) @ score
            coefficients += shortened(move := design @ step) * step
            if abs(move * slope).max() < 1e-12 * slope.max():
                break
        return coefficients

    def model(self) -> OutcomeModel:
        sample, coefficients = self.sample, self._solved()
        expected, slopes, gradients = [], [], []
        for arm in range(sample.n_arms):
            design = self._under(np.full(sample.n, arm))
            mean, slope = self._mean_and_slope(design @ coefficients)
            expected.append(mean)
            slopes.append(slope)
            gradients.append((sample.design.weights * slope) @ design)
        root = np.sqrt(self.weights * sample.observed(np.transpose(slopes)))
        whitened = self._design * root[:, None]
        inverse = np.linalg.pinv(whitened.T @ whitened, _RANK, hermitian=True)
        residual_weights = self._design @ (inverse @ np.transpose(gradients))
        residual_weights *= (self.weights / sample.design.weights)[:, None]
        if sample.design.groups is None:
            leverage = np.einsum("ij,ij->i", whitened @ inverse, whitened)
        else:
            contrasts = np.transpose(gradients - np.mean(gradients, axis=0))
            leverage = _cluster_leverage(whitened, inverse, contrasts, sample.design.groups)
        return OutcomeModel(
            np.transpose(expected), "", False, residual_weights, leverage, has_df=True
        )


class RegressionEstimator(Estimator):
    """One of these regressions, which is fitted anew within each subgroup."""

    def check(self) -> None:
        super().check()
        if self.trial.sample.missing.has_outcome is not None:
            self.refuse(
                "dropout",
                "Its models use folds and a seed. For the rows that have an outcome, fit without "
                "dropout.",
            )

    @abstractmethod
    def _fitted(self, sample: Sample, weights: Array) -> tuple[Sample, OutcomeModel]:
        """The rows with their response, and its model."""

    @cached_property
    def _chances(self) -> Array | None:
        """n×K, where patients had different chances of the arms, which must then be weighed.

        Without covariates any difference between the strata's shares would confound. A regression
        adjusts for the strata, and needs weights only to keep counting all patients alike.
        """
        sample = self.trial.sample
        chances = sample.propensity.known
        if chances is None and (not self.is_adjusted or allocation_differs(sample)):
            chances = arm_shares(sample)
        return chances if chances is not None and np.ptp(chances, axis=0).max() > 1e-12 else None

    @property
    def _weighting(self) -> str:
        if self._chances is None:
            return ""
        known = self.trial.sample.propensity.known is not None
        source = "the design's probabilities" if known else "each stratum's shares of the arms"
        return f"; weighted by {source}"

    def _scores(self, rows: Array | None = None) -> Scores:
        sample, chances = self.trial.sample, self._chances
        if rows is not None:
            sample, chances = sample.take(rows), None if chances is None else chances[rows]
        weights = sample.design.weights / (1 if chances is None else sample.observed(chances))
        shares = arm_shares(sample.with_design(strata=None)) if chances is None else chances
        sample, model = self._fitted(sample, weights)
        return Scores(sample, self.trial.kind, Propensity(shares), lambda: model)

    @cached_property
    def _of_all_rows(self) -> Scores:
        return self._scores()

    def scores_for(self, arm: int) -> Scores:
        return self._of_all_rows

    @cached_property
    def means(self) -> ArmMeans:
        if self.sets is None:
            return arm_means([self._of_all_rows])
        return arm_means(
            [replace(self.trial.scores, sample=self.trial.sample, refit=self._scores)], self.sets
        )
