"""The effect if those who leave then fare as the reference arm does."""

from __future__ import annotations

import numpy as np

from sdlearn.data.columns.labels import are_numbered
from sdlearn.evaluation.conventional.imputation import cannot_impute
from sdlearn.evaluation.estimators.mixed import Level, MixedModel
from sdlearn.exceptions import InputError
from sdlearn.nuisance.named_clusters import mixes_arms
from sdlearn.options import Array, listing


class JumpToReference(MixedModel):
    """Conditional means under the mixed model stand in for the missing outcomes."""

    name, label, jumps = "jump_to_reference", "", True

    def check(self) -> None:
        super().check()
        sample = self.whole.sample
        if mixes_arms(sample).any():
            self.refuse("patients who change arm between visits", "Use method='mmrm'.")
        if not sample.visits.ordered and not are_numbered(sample.visits.labels):
            raise InputError(
                f"method={self.name!r} needs the order of the visits, and the labels of time do "
                f"not give it: {listing(sample.visits.labels)}. Give numbers, or an ordered "
                "categorical."
            )

    @property
    def assumption(self) -> str:
        reference = self.whole.sample.arms[0]
        return f"after their last outcome, patients fare as the reference arm, {reference}, does"

    @property
    def description(self) -> str:
        return (
            "jump to reference: conditional means under the mixed model for repeated measures, "
            "then ANCOVA, with the jackknife's variance"
        )

    @property
    def cautions(self) -> list[str]:
        arms = self.whole.sample.arms
        elsewhere = (
            f"Those who leave jump to {arms[0]}, the model's reference, and not to "
            f"{arms[self.versus]}. To change that, build the model with reference=."
        )
        return [elsewhere] * (self.versus != 0) + super().cautions

    def _level(self, rows: Array) -> Level | str:
        level = super()._level(rows)
        if isinstance(level, Level) and level.fit.panel.unknown:
            return cannot_impute(level.fit.panel)
        return level

    def _estimated(self, level: Level) -> tuple[Array, Array]:
        completed = self._completed(level)
        influence = completed.influence[:, : len(completed.means)] + completed.sampling
        return completed.means, influence[:, None]

    def _covariance_errors(self) -> None:
        return None

    def joint_df(self, scale: str, contrasts: Array) -> float:
        return np.inf
