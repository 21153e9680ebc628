"""A regression on the arm, the terms, the controls and the strata; or one in each arm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.subgroups import Partition
from sdlearn.evaluation.conventional.panel import orthogonal_basis
from sdlearn.evaluation.estimators.base import refitted_levels
from sdlearn.evaluation.estimators.regression import OutcomeRegression, RegressionEstimator
from sdlearn.evaluation.scores import OutcomeModel
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_ROWS_PER_COEFFICIENT = 2


class Ancova(RegressionEstimator):
    """The covariates have the same slopes in every arm."""

    name, label = "ancova", "ANCOVA"
    by_arm: ClassVar[bool] = False
    template: ClassVar[str] = "ANCOVA: a {} regression on the arm and the covariates"

    def check(self) -> None:
        super().check()
        self.trial.kind.refuse(
            f"method={self.name!r}",
            status="Use 'unadjusted', which is Kaplan-Meier; 'aipw', which adjusts for the "
            "covariates; or scale='hazard_ratio', which is Cox's model.",
        )
        if self._covariates(sample := self.trial.sample) is None:
            raise InputError(
                f"method={self.name!r} needs {_ROWS_PER_COEFFICIENT} rows for each coefficient"
                f"{' in every arm' * self.by_arm}, and the terms, controls and strata have "
                f"{sample.covariates.shape[1]} columns. Use fewer, or method='aipw'."
            )

    @property
    def description(self) -> str:
        link = self.trial.kind.working_link(self.trial.sample)
        model = self.template.format("linear" if link is None else link.regression)
        return f"{model}, averaged over all patients, with a robust variance{self._weighting}"

    @property
    def cautions(self) -> list[str]:
        confounded = (
            "This regression ignores the estimated propensities, so it removes confounding only if "
            "it is right."
        )
        return [confounded] if self.trial.sample.propensity.candidates else []

    def level_cautions(self, partitions: Sequence[Partition]) -> list[str]:
        def is_small(rows: Array) -> bool:
            return self._covariates(self.trial.sample.take(self.own_rows(rows))) is None

        return refitted_levels(partitions, is_small)

    def _covariates(self, sample: Sample) -> Array | None:
        """None if the rows are too few for them."""
        if sample.n < 2:
            return np.empty((sample.n, 0))
        if sample.covariates.shape[1] > sample.n:
            return None
        columns = sample.covariates @ orthogonal_basis(sample.covariates)
        room = sample.arm_sizes.min() if self.by_arm else sample.n - 2 * sample.n_arms
        enough = room >= _ROWS_PER_COEFFICIENT * (columns.shape[1] + 1)
        return columns if enough or not columns.shape[1] else None

    def _fitted(self, sample: Sample, weights: Array) -> tuple[Sample, OutcomeModel]:
        covariates = self._covariates(sample)
        if covariates is None:  # a small subgroup
            covariates = np.empty((sample.n, 0))
        linked = covariates.shape[1] or sample.exposure is not None
        link = self.trial.kind.working_link(sample) if linked else None
        return sample, OutcomeRegression(sample, covariates, self.by_arm, link, weights).model()


class Lin(Ancova):
    """Each arm has slopes of its own."""

    name, label, by_arm = "lin", "", True
    template = "Lin's: a {} regression in each arm"
