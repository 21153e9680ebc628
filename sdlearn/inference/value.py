"""The value of a rule: the mean outcome if everyone were treated as it says."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdlearn.data.sample import Sample
from sdlearn.estimation.settings import Settings
from sdlearn.exceptions import InputError
from sdlearn.inference.covariance import covariance_of_sums
from sdlearn.inference.estimate import Estimate
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.main_effect import learn_outcome
from sdlearn.nuisance.propensity import Propensity, learn_propensity
from sdlearn.options import Array
from sdlearn.runtime import single_threaded


@dataclass(frozen=True, eq=False)
class Judge:
    """The rows on which rules are judged, with nuisance models cross-fitted among them."""

    sample: Sample
    settings: Settings

    @cached_property
    def folds(self) -> Folds:
        return self.settings.folds(self.sample)

    @cached_property
    def propensity(self) -> Propensity:
        with single_threaded():
            return learn_propensity(self.sample, lambda: self.folds)

    @cached_property
    def scores(self) -> Array:
        """Doubly robust scores, n×K: each is unbiased for the row's outcome under that arm."""
        from sklearn.exceptions import ConvergenceWarning

        sample = self.sample
        with single_threaded(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            expected, _ = learn_outcome(
                sample, self.folds, sample.main_effect.candidates or ["auto"]
            )
        residuals = sample.outcome - sample.observed(expected)
        correction = residuals / sample.observed(self.propensity.by_arm)
        return expected + np.eye(sample.n_arms)[sample.arm] * correction[:, None]

    def value(self, choice: Array, method: str, name: str) -> tuple[float, Array]:
        """The value of giving each row the arm in `choice`, and each row's influence on it."""
        sample = self.sample
        if method == "aipw":
            scores = self.scores[np.arange(sample.n), choice]
            return scores.mean(), (scores - scores.mean()) / sample.n
        weights = (sample.arm == choice) / sample.observed(self.propensity.by_arm)
        if np.count_nonzero(weights) < 2:
            raise InputError(
                f"Fewer than two rows received the arm that {name} gives them, so its "
                "inverse-probability value is undefined. Use more rows."
            )
        weights /= weights.sum()
        value = weights @ sample.outcome
        return value, weights * (sample.outcome - value)

    def values(self, choices: dict[str, Array], method: str) -> Estimate:
        """The rules' values and then each single arm's, with their joint covariance."""
        sample = self.sample
        named = [(repr(name), choice) for name, choice in choices.items()]
        named += [(f"all {arm!r}", np.full(sample.n, k)) for k, arm in enumerate(sample.arms)]
        values, influences = zip(*(self.value(c, method, name) for name, c in named), strict=True)
        covariance = covariance_of_sums(np.column_stack(influences), sample.groups)
        if sample.groups is None:
            return Estimate(np.array(values), covariance, "sandwich", sample.n - 1)
        clusters = int(sample.groups.max()) + 1
        return Estimate(np.array(values), covariance, "cluster", clusters - 1, True, clusters)
