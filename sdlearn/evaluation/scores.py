"""Doubly robust scores: each row's stand-in for its outcome under every arm."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdlearn.data.sample import Sample
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.settings import Settings
from sdlearn.exceptions import InputError
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.main_effect import PILOT, learn_outcome
from sdlearn.nuisance.propensity import Propensity, learn_propensity
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.survival import Survival
from sdlearn.runtime import one_job, single_threaded

# For a fit that learned no main effect: quick enough for every summary.
_QUICK, _QUICK_SPLITS = ("lasso",), 3


def doubly_robust(sample: Sample, expected: Array, propensity: Array) -> Array:
    """μ̂_a + 1{A = a}(R - μ̂_a)/π_a, n×K: unbiased if either μ̂ or π is right."""
    correction = (sample.outcome - sample.observed(expected)) / sample.observed(propensity)
    return expected + np.eye(sample.n_arms)[sample.arm] * correction[:, None]


@dataclass(frozen=True, eq=False)
class Scoring:
    """The rows on which rules are judged, with nuisance models cross-fitted among them."""

    given: Sample
    settings: Settings

    @cached_property
    def folds(self) -> Folds:
        return self.settings.folds(self.given)

    @cached_property
    def sample(self) -> Sample:
        return self.settings.outcome.prepared(self.given, lambda: self.folds)

    @cached_property
    def propensity(self) -> Propensity:
        with single_threaded(), one_job():
            return learn_propensity(self.sample, lambda: self.folds)

    @cached_property
    def expected(self) -> Array:
        sample, link = self.sample, self.settings.outcome.link
        candidates = sample.main_effect.candidates or ["auto"]
        with single_threaded(), one_job():
            return learn_outcome(sample, self.folds, candidates, link=link)[0]

    @cached_property
    def scores(self) -> Array:
        return doubly_robust(self.sample, self.expected, self.propensity.by_arm)

    def in_outcome_units(self, effects: Array) -> Array:
        """A rule's n×K effects, such that their differences compare with those of the scores."""
        scale = self.settings.outcome.scale(self.sample, self.propensity.by_arm)
        return scale.in_outcome_units(effects, self.expected)


@dataclass(frozen=True, eq=False)
class Scores:
    """A fit's own rows, with E(R | x, a) and π, both n×K.

    `held_out` is False if a row's own outcome helped to predict it. `source` names the model.
    """

    sample: Sample
    kind: Outcome
    expected: Array
    by_arm: Array
    held_out: bool = True
    source: str = "the fit's own"

    @classmethod
    def of(cls, fit: Fit, clusters: Array | None = None) -> Scores:
        """`clusters` are for a covariance that was given other clusters than the model's."""
        sample, kind, expected = fit.sample, fit.settings.outcome, fit.nuisance.expected
        propensity, known = fit.nuisance.propensity.by_arm, fit.sample.main_effect.known
        if clusters is not None:
            sample = replace(sample, groups=clusters)
        if known is not None:
            if expected is None:
                effects = fit.terms.arm_effects(fit.coefficients, sample.exog)
                expected = fit.settings.outcome.scale(sample, propensity).expected(known, effects)
            return cls(sample, kind, expected, propensity, False, "known main effect, and the rule")
        # Folds that split the clusters give residuals that can hide the clusters' effects.
        if expected is not None and clusters is None:
            return cls(sample, kind, expected, propensity)
        return cls._learned(sample, fit.settings, propensity)

    @classmethod
    def _learned(cls, sample: Sample, settings: Settings, propensity: Array) -> Scores:
        try:
            folds = settings.for_rows(sample).folds(sample).first(_QUICK_SPLITS)
        except InputError:  # an arm has a single cluster or row
            time = np.ones(sample.n) if sample.exposure is None else sample.exposure
            rates = np.bincount(sample.arm, sample.outcome) / np.bincount(sample.arm, time)
            expected = np.outer(time, rates)
            return cls(sample, settings.outcome, expected, propensity, False, "the arms' means")
        default = PILOT if sample.propensity.candidates else _QUICK
        with single_threaded(), one_job():
            candidates = sample.main_effect.candidates or default
            expected, found = learn_outcome(sample, folds, candidates, link=settings.outcome.link)
        return cls(sample, settings.outcome, expected, propensity, source=", ".join(found.names))

    @cached_property
    def _shares(self) -> Array:
        """Each arm's share of the exposure: π, unless an arm is followed for longer."""
        sample = self.sample
        if sample.exposure is None:
            return self.by_arm
        weights = 1 / sample.observed(self.by_arm)
        means = np.bincount(sample.arm, weights * sample.exposure) / np.bincount(
            sample.arm, weights
        )
        return self.by_arm * means / sample.exposure.mean()

    @cached_property
    def values(self) -> Array:
        return doubly_robust(self.sample, self.expected, self._shares)

    @cached_property
    def residuals(self) -> Array:
        return self.sample.outcome - self.sample.observed(self.expected)

    @cached_property
    def propensity(self) -> Array:
        """Of the arm that each row received."""
        return self.sample.observed(self._shares)

    @cached_property
    def exposure(self) -> Array:
        return np.ones(self.sample.n) if self.sample.exposure is None else self.sample.exposure

    @cached_property
    def is_risk(self) -> bool:
        """Whether a mean is a chance, and so has odds."""
        if isinstance(self.kind, Survival):
            return self.kind.estimand == "survival"
        outcome = self.sample.outcome
        return self.sample.exposure is None and bool(outcome.min() >= 0 and outcome.max() <= 1)

    @cached_property
    def events(self) -> Array | None:
        """1 for a row with an event, where the outcome is an event or a time to one."""
        if isinstance(self.kind, Survival):
            return self.kind.timeline(self.sample).event.astype(float)
        outcome = self.sample.outcome
        return outcome if self.is_risk and np.isin(outcome, (0, 1)).all() else None

    @property
    def event_size(self) -> float:
        """How far one event moves a row's outcome: for a restricted mean, one at a uniform time."""
        if isinstance(self.kind, Survival) and not self.is_risk:
            return float(self.kind.horizon or 0) / 3**0.5
        return 1.0
