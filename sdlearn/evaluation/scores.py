"""Doubly robust scores: each row's stand-in for its outcome under every arm."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdlearn.data.sample import Sample
from sdlearn.estimation.settings import Settings
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.main_effect import learn_outcome
from sdlearn.nuisance.propensity import Propensity, learn_propensity
from sdlearn.options import Array
from sdlearn.runtime import one_job, single_threaded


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
    def scores(self) -> Array:
        sample = self.sample
        with single_threaded(), one_job():
            expected, _ = learn_outcome(
                sample, self.folds, sample.main_effect.candidates or ["auto"]
            )
        return doubly_robust(sample, expected, self.propensity.by_arm)
