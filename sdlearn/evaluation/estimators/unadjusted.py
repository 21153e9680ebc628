"""Each arm's own mean, or that of its Kaplan-Meier curve."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.evaluation.estimators.regression import OutcomeRegression, RegressionEstimator
from sdlearn.evaluation.means import ArmMeans
from sdlearn.evaluation.scores import OutcomeModel
from sdlearn.options import Array


class Unadjusted(RegressionEstimator):
    """A regression on the arm alone."""

    name, label, is_adjusted = "unadjusted", "Unadjusted", False

    @cached_property
    def _curve(self) -> str:
        return self.trial.kind.curve_name(self.trial.sample)

    @property
    def description(self) -> str:
        return f"unadjusted{self._curve and f' ({self._curve})'}{self._weighting}"

    @property
    def adjusted_for(self) -> str:
        return "no covariates" if self.trial.design.strata is None else "the strata alone"

    @property
    def cautions(self) -> list[str]:
        confounded = "This comparison ignores the estimated propensities, so it is confounded."
        return [confounded] if self.trial.sample.propensity.candidates else []

    def _fitted(self, sample: Sample, weights: Array) -> tuple[Sample, OutcomeModel]:
        kind, design = self.trial.kind, sample.design
        sample = replace(sample, outcome=kind.unadjusted_response(sample, weights))
        link = None if sample.exposure is None else kind.working_link(sample)
        model = OutcomeRegression(sample, np.empty((sample.n, 0)), False, link, weights).model()
        if design.sample_weight is not None:  # as in R's survey
            model = replace(model, leverage=np.full(sample.n, 1 / design.n_units))
        elif self._curve and design.groups is None:  # as in Greenwood's formula
            model = replace(model, leverage=np.zeros(sample.n))
        return sample, replace(model, is_adjusted=False, has_df=not self._curve)

    @cached_property
    def means(self) -> ArmMeans:
        means, design = super().means, self.trial.design
        if means.counts.events is None or self._curve:
            return means
        simple = design.is_simple and design.strata is None
        return replace(
            means, proportions="plain" if simple and self._chances is None else "weighted"
        )
