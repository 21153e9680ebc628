"""Scores from a regression that a trial's plan can name. They use no folds and no seed.

Each arm's mean is that of the model's predictions for all patients. Its variance is a sandwich that
does not assume the model right (Ye, Shao, Yi and Zhao 2023), with HC2's correction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdlearn.data.samples.design import cluster_sums
from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.strata import allocation_differs, arm_shares
from sdlearn.evaluation.scores import OutcomeModel, Scores
from sdlearn.exceptions import InputError
from sdlearn.nuisance.links import Link, shortened
from sdlearn.nuisance.propensity import Propensity
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome

_ROWS_PER_COEFFICIENT = 2
_MOST_STEPS = 60


def _independent(columns: Array) -> Array:
    """An orthogonal basis of centred columns, each with variance 1."""
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    real = values > 1e-10
    return columns @ (vectors[:, real] / np.sqrt(values[real]))


def _cluster_leverage(whitened: Array, inverse: Array, contrasts: Array, groups: Array) -> Array:
    """For each row, the part of its cluster's pull on the contrasts that the fit has absorbed.

    A cluster's own intercept takes nothing from a comparison within that cluster.
    """
    pulls, absorbed = whitened @ inverse @ contrasts, np.zeros(groups.max() + 1)
    for one in pulls.T:
        sums = cluster_sums(whitened * one[:, None], groups)
        absorbed += np.einsum("ij,ij->i", sums @ inverse, sums)
    sizes = np.bincount(groups, np.sum(pulls**2, axis=1))
    return np.asarray(absorbed / np.maximum(sizes, 1e-12 * sizes.max() + 1e-300))[groups]


@dataclass(frozen=True, eq=False)
class _Regression:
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

    def _solved(self) -> tuple[Array, Array]:
        """The coefficients, and the inverse of their information."""
        design, sample = self._design, self.sample
        coefficients = np.zeros(design.shape[1])
        if self.link is not None:
            total = sample.n if sample.exposure is None else sample.exposure.sum()
            unit = self.link.unit(sample.outcome)
            coefficients[: sample.n_arms] = self.link.of(
                np.array((sample.outcome.sum() + unit / 2) / (total + total / sample.n))
            )
        for _ in range(2 if self.link is None else _MOST_STEPS):
            mean, slope = self._mean_and_slope(design @ coefficients)
            inverse = np.linalg.pinv(
                (design.T * (self.weights * slope)) @ design, 1e-13, hermitian=True
            )
            step = inverse @ ((self.weights * (sample.outcome - mean)) @ design)
            move = design @ step
            coefficients += step if self.link is None else shortened(move) * step
            if self.link is not None and abs(move * slope).max() < 1e-12 * slope.max():
                break
        return coefficients, inverse

    def model(self, name: str) -> OutcomeModel:
        sample, (coefficients, inverse) = self.sample, self._solved()
        expected, slopes, gradients = [], [], []
        for arm in range(sample.n_arms):
            design = self._under(np.full(sample.n, arm))
            mean, slope = self._mean_and_slope(design @ coefficients)
            expected.append(mean)
            slopes.append(slope)
            gradients.append((sample.design.weights * slope) @ design)
        pulls = (
            self._design
            @ (inverse @ np.transpose(gradients))
            * (self.weights / sample.design.weights)[:, None]
        )
        root = np.sqrt(self.weights * sample.observed(np.transpose(slopes)))
        whitened = self._design * root[:, None]
        if sample.design.groups is None:
            leverage = np.einsum("ij,ij->i", whitened @ inverse, whitened)
        else:
            contrasts = np.transpose(gradients - np.mean(gradients, axis=0))
            leverage = _cluster_leverage(whitened, inverse, contrasts, sample.design.groups)
        return OutcomeModel(np.transpose(expected), name, False, pulls, leverage)


def design_probabilities(sample: Sample, method: str) -> Array | None:
    """n×K, where patients had different chances of the arms, which must then be weighed.

    Without covariates any difference between the strata's shares would confound. A regression
    adjusts for the strata, and needs weights only to keep counting all patients alike.
    """
    chances = sample.propensity.known
    if chances is None and (method == "unadjusted" or allocation_differs(sample)):
        chances = arm_shares(sample)
    return chances if chances is not None and np.ptp(chances, axis=0).max() > 1e-12 else None


def _covariates(sample: Sample, method: str) -> Array | None:
    """None if the rows are too few for them."""
    copies = sample.n_arms if method == "lin" else 1
    if method == "unadjusted" or sample.n < 2:
        return np.empty((sample.n, 0))
    if sample.covariates.shape[1] > sample.n:
        return None
    columns = _independent(sample.covariates)
    needed = _ROWS_PER_COEFFICIENT * (columns.shape[1] + 1)
    enough = (
        sample.arm_sizes.min() >= needed if copies > 1 else sample.n >= needed + 2 * sample.n_arms
    )
    return columns if enough or not columns.shape[1] else None


def can_adjust(sample: Sample, method: str) -> bool:
    return _covariates(sample, method) is not None


def _scores(given: Sample, kind: Outcome, method: str, chances: Array | None) -> Scores:
    sample, covariates = given, _covariates(given, method)
    if covariates is None:  # a small subgroup
        covariates = np.empty((sample.n, 0))
    weights = sample.design.weights / (1 if chances is None else sample.observed(chances))
    sample = replace(sample, outcome=kind.unadjusted_response(sample, weights))
    link = kind.working_link(sample) if covariates.shape[1] or sample.exposure is not None else None
    model = _Regression(sample, covariates, method == "lin", link, weights).model(method)
    if method == "unadjusted" and sample.design.sample_weight is not None:  # as in R's survey
        model = replace(model, leverage=np.full(sample.n, 1 / sample.design.n_units))
    elif kind.curve_name(sample) and sample.design.groups is None:  # as in Greenwood's formula
        model = replace(model, leverage=np.zeros(sample.n))
    shares = Propensity(arm_shares(sample.with_design(strata=None)) if chances is None else chances)

    def within(rows: Array) -> Scores:
        return _scores(given.take(rows), kind, method, None if chances is None else chances[rows])

    return Scores(sample, kind, shares, lambda: model, refit=within)


def refusal(sample: Sample, kind: Outcome, method: str) -> str | None:
    if sample.missing.has_outcome is not None:
        return (
            f"method={method!r} does not combine with dropout, whose models use folds and a seed. "
            "For the rows that have an outcome, fit without dropout."
        )
    if kind.curve_name(sample) and method != "unadjusted":
        return (
            f"method={method!r} does not combine with status. Use 'unadjusted', which is "
            "Kaplan-Meier, or 'aipw', which adjusts for the covariates."
        )
    if not can_adjust(sample, method):
        return (
            f"method={method!r} needs {_ROWS_PER_COEFFICIENT} rows for each coefficient"
            f"{' in every arm' if method == 'lin' else ''}, and the terms, controls and strata "
            f"have {sample.covariates.shape[1]} columns. Use fewer, or method='aipw'."
        )
    return None


def prespecified_scores(sample: Sample, kind: Outcome, method: str) -> Scores:
    if (reason := refusal(sample, kind, method)) is not None:
        raise InputError(reason)
    return _scores(sample, kind, method, design_probabilities(sample, method))
