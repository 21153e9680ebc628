"""The mean of the doubly robust scores: over all patients, the treated, or those who overlap."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sdlearn.data.samples.sample import Source
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.evaluation.effects import Effects
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.means import ArmMeans, arm_means
from sdlearn.evaluation.scores import OutcomeModel, Scores
from sdlearn.evaluation.tipping import Shiftable
from sdlearn.exceptions import InputError
from sdlearn.options import Array


class DoublyRobust(Estimator):
    """Under "treated", each arm is compared with `versus` among its own patients."""

    name, uses_seed, uses_propensities = "aipw", True, True
    targets = ("all", "treated", "overlap")

    @property
    def description(self) -> str:
        return f"doubly robust (AIPW); outcome model: {self.trial.variance_scores.model.name}"

    @property
    def adjusted_for(self) -> str:
        main_effect, *others = self.trial.sample.adjusting_models
        learned = Source(candidates=("lasso",)) if main_effect.absent else main_effect
        return adjusted_for(self.trial.sample, [learned, *others])

    @property
    def _populations(self) -> list[int]:
        others = [arm for arm in range(self.trial.sample.n_arms) if arm != self.versus]
        return others if self.target == "treated" else others[:1]

    @cached_property
    def means(self) -> ArmMeans:
        """Within each set, for each of the populations in turn."""

        def means_of(scores: Scores) -> ArmMeans:
            return arm_means([scores.tilted(self.target, k) for k in self._populations], self.sets)

        means, varied = means_of(self.trial.scores), self.trial.variance_scores
        return (
            means if varied is self.trial.scores else replace(means_of(varied), means=means.means)
        )

    @property
    def _own(self) -> Array:
        """Among all populations' effects, those of each arm in its own."""
        count = len(self._populations)
        total = len(self.means.means) * (self.trial.sample.n_arms - 1)
        places = np.arange(total)
        return places if count == 1 else places.reshape(-1, count**2)[:, :: count + 1].ravel()

    def _functionals(self, scale: str) -> sparse.csr_array:
        return super()._functionals(scale)[self._own]

    def effects(self, scale: str) -> Effects:
        effects, count = super().effects(scale), len(self._populations)
        if count == 1:
            return effects
        arms, first = np.arange(count + 1), np.arange(0, len(self.means.means), count)[:, None]
        among = np.insert(np.arange(count), self.versus, 0)
        means = effects.means.take(((first + among) * len(arms) + arms).ravel())
        # That arm has another mean in each comparison.
        blank = np.tile(np.where(arms == self.versus, np.nan, 0), len(first))
        return replace(
            effects,
            estimates=effects.estimates.take(self._own),
            reasons=tuple(effects.reasons[k] for k in self._own),
            means=replace(means, values=means.values + blank, df=means.df + blank),
            counts=effects.counts.take(first.ravel()),
        )

    def shiftable(self, scale: str) -> Shiftable:
        scores, varied, sample = self.trial.scores, self.trial.variance_scores, self.trial.sample
        self.trial.kind.refuse(
            "tipping_point",
            status="To see how much the censoring could matter, recode an arm's early losses as "
            "events at their last contact, and fit again. Name what predicts leaving in "
            "censoring=.",
        )
        if sample.missing.has_outcome is None:
            raise InputError(
                "tipping_point shifts the missing outcomes that dropout keeps in the analysis. "
                "Build the model with dropout='auto', or for repeated measures pass method='mmrm'."
            )
        absent, arm = 1.0 - sample.missing.has_outcome, sample.arm
        weights = scores.inverse_probability * sample.design.weights
        totals = np.bincount(arm, weights * absent)
        shares = totals / np.bincount(arm, weights)
        model = OutcomeModel(np.tile(shares, (sample.n, 1)))
        of_missing = replace(
            varied, sample=replace(varied.sample, outcome=absent), learn_model=lambda: model
        )
        imputed = np.bincount(arm, weights * absent * sample.outcome) / np.where(
            totals > 0, totals, np.nan
        )
        covariance = arm_means([varied, of_missing]).covariance
        return Shiftable.of(self.means, shares, covariance, imputed, sample, scale, self.versus)
