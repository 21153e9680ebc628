"""Who was randomised in the data, and how another allocation would change each row's part."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.arms import arm_position
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Sample
from sdlearn.evaluation.planning.power import Enrolment, welch_df
from sdlearn.exceptions import InputError
from sdlearn.nuisance.named_clusters import mixes_arms
from sdlearn.nuisance.propensity import Propensity
from sdlearn.options import Array, is_number, listing


def read_allocation(given: Any, arms: Sequence[Any]) -> Array | None:
    """Each arm's share."""
    if given is None:
        return None
    values: list[Any] = []
    if isinstance(given, Mapping | pd.Series):
        by_arm = {arm_position(arm, arms, "A key of allocation"): one for arm, one in given.items()}
        values = [by_arm.get(k) for k in range(len(arms))]
    elif isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1:
        values = list(given)
    elif is_number(given) and len(arms) == 2:
        values = [1 - given, given]
    if len(values) != len(arms) or not all(is_number(one) and 0 < one < np.inf for one in values):
        example = {arm: 2 if k else 1 for k, arm in enumerate(arms)}
        raise InputError(
            f"allocation={given!r:.60} must give a positive share to each of the arms "
            f"{listing(arms)}. Use a dict, such as {example}."
        )
    return np.array(values, dtype=float) / sum(values)


@dataclass(frozen=True, eq=False)
class Pilot:
    """The data of a fit, with the `allocation` of the new trial if that is another.

    The `sample` has the clusters of the fit's covariance.
    """

    data: Data
    sample: Sample
    propensity: Propensity
    allocation: Array | None

    def check(self) -> None:
        if self.sample.design.sample_weight is not None:
            raise InputError(
                "sample_size does not combine with sample_weight: the precision would depend on "
                "how the new patients are sampled. Fit without the weights."
            )
        if self.allocation is not None and self._is_mixed:
            raise InputError(
                "allocation does not combine with groups that have rows in several arms, as "
                "centres and crossovers do. Leave it out; or give the centres as strata."
            )

    @cached_property
    def _is_mixed(self) -> bool:
        return bool(mixes_arms(self.sample).any())

    @cached_property
    def by_cluster(self) -> bool:
        """Whether it is clusters that are randomised: sites, or patients with several visits."""
        if self.sample.design.groups is None:
            return False
        return not self._is_mixed or self.sample.visits.time is not None

    @cached_property
    def unit_arms(self) -> Array:
        """Each independent unit's arm; 0 for all if clusters have several."""
        arms = np.zeros(self.sample.design.n_units, dtype=int)
        arms[self.sample.design.units] = 0 if self._is_mixed else self.sample.arm
        return arms

    @cached_property
    def _analysed_units(self) -> Array:
        if self._is_mixed:
            return np.full(self.sample.n_arms, float(self.sample.design.n_units))
        return 1.0 * np.bincount(self.unit_arms)

    @cached_property
    def _lost_rows(self) -> Array:
        return np.array(self.data.dropped_by_arm or np.zeros(self.sample.n_arms), dtype=int)

    @cached_property
    def _lost_clusters(self) -> Array:
        """In each arm, those that have no row left."""
        dropped, design = self.data.dropped, self.sample.design
        if not self._lost_rows.any():
            return self._lost_rows
        own = design.groups is self.data.sample.design.groups
        if dropped is None or dropped.cluster is None or not own:
            raise InputError(
                "sample_size must know the clusters of the dropped rows. Fit the model again, "
                "with the clusters as its groups."
            )
        lost = (dropped.cluster >= design.n_units) & (dropped.arm >= 0)
        first = np.unique(dropped.cluster[lost], return_index=True)[1]
        return np.bincount(dropped.arm[lost][first], minlength=self.sample.n_arms)

    @cached_property
    def _randomised(self) -> Array:
        if self.by_cluster:
            return np.bincount(self.unit_arms, minlength=self.sample.n_arms) + self._lost_clusters
        return self.sample.arm_sizes + self._lost_rows

    @property
    def size(self) -> int:
        return int(self._randomised.sum())

    @cached_property
    def growth(self) -> Array:
        """The factor by which each arm changes, in a trial of the same size."""
        if self.allocation is None:
            return np.ones(self.sample.n_arms)
        return self.allocation * self.size / self._randomised

    def row_factors(self, *, normalised: bool = False) -> Array:
        """What multiplies each row's squared residual, if that has the weight 1/π.

        The rows then stand for all patients, of whom the arm has its new number. A regression in
        each arm has `normalised` those weights already.
        """
        sample = self.sample
        if self.allocation is None:
            return np.ones(sample.n)
        chances = sample.observed(self.propensity.clipped)
        totals = np.bincount(sample.arm, 1 / chances)
        scale = (totals if normalised else sample.n**2 / totals) / sample.arm_sizes
        return chances * (scale / self.growth)[sample.arm]

    @property
    def _known_shares(self) -> Array | None:
        known = self.sample.propensity.known
        return None if known is None or np.ptp(known, axis=0).any() else known[0]

    def as_designed(self) -> Pilot:
        """Known shares are an allocation too: the rows that are left may not have them."""
        if self.allocation is not None or self._is_mixed:
            return self
        return replace(self, allocation=self._known_shares)

    @property
    def chances(self) -> Array:
        """n×K: those of the new trial, among the rows that it will analyse."""
        return np.tile(self.growth * self.sample.arm_sizes / self.sample.n, (self.sample.n, 1))

    def relative_df(self, df: float, arm: int) -> float:
        """With clusters, a test's degrees of freedom keep their ratio to Welch's."""
        if self.sample.design.groups is None:
            return 1.0
        return min(df / welch_df(self._analysed_units, arm), 1e6)

    @property
    def enrolment(self) -> Enrolment:
        sample = self.sample
        shares: Any = self._randomised / self.size
        if self.allocation is not None:
            shares = self.allocation
        elif self.by_cluster and self._is_mixed:
            shares = None
        elif self._known_shares is not None:
            shares = self._known_shares
        clusters = sample.design.n_clusters
        return Enrolment(
            self.size,
            int(sample.n + self._lost_rows.sum()),
            sample.n,
            self.size if self.by_cluster else clusters,
            self.by_cluster,
            shares,
            self._analysed_units * self.growth / self.size,
        )
