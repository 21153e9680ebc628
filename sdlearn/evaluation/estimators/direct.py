"""Estimators whose effects are no function of the arms' means, as a hazard ratio is not."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sdlearn.evaluation.effects import Effects, Estimates, mean_estimates, too_small
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Each other arm against `versus` in one set of rows; a `reason` says why one has no estimate.

    `influence` is units × arms, and has their covariance as its cross-products.
    """

    values: Array
    influence: Array
    reasons: Sequence[str]


class DirectEstimator(Estimator):
    """Its effects have a normal distribution. It is fitted anew within each subgroup."""

    needs_full_strata = False

    @abstractmethod
    def contrasts(self, rows: Array, scale: str) -> Contrasts:
        """The units of the influence are those of these rows, in order of first appearance."""

    def check_scale(self, scale: str) -> None:
        pass

    def joint_df(self, scale: str, contrasts: Array) -> float:
        return np.inf

    @property
    def _rows(self) -> list[Array]:
        return self.sets or [np.arange(self.trial.sample.n)]

    @property
    def _others(self) -> list[int]:
        return [arm for arm in range(self.trial.sample.n_arms) if arm != self.versus]

    def effects(self, scale: str) -> Effects:
        design, by_arm, subgroups = self.trial.design, self.means, self.sets is not None
        values = np.full((len(self._rows), len(self._others)), np.nan)
        reasons = (
            too_small(by_arm.counts, self.versus, subgroups=subgroups)
            .astype(object)
            .reshape(values.shape)
        )
        influence = np.zeros((design.n_units, *values.shape))
        for k, rows in enumerate(self._rows):
            if not all(reasons[k]):
                own = self.contrasts(rows, scale)
                influence[pd.unique(design.units[rows]), k], values[k] = own.influence, own.values
                reasons[k] = [
                    first or second for first, second in zip(reasons[k], own.reasons, strict=True)
                ]
        flat, lacking = influence.reshape(design.n_units, -1), reasons.ravel() != ""
        estimates = Estimates(
            np.where(lacking, np.nan, values.ravel()),
            flat.T @ flat,
            np.where(lacking, np.nan, np.inf),
            (-1.0, 1.0) if scale == "difference" else (-np.inf, np.inf),
        )
        means, arms = mean_estimates(by_arm, subgroups=subgroups), self.trial.sample.arms
        return Effects(
            scale, arms, self.versus, estimates, tuple(reasons.ravel()), means, by_arm.counts
        )
