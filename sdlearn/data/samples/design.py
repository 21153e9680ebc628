"""How the rows were sampled and randomised: their weights, clusters and strata."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sdlearn.data.columns.weights import effective_size
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """Every model and every variance takes this whole, so that none can forget a part.

    `groups` and `strata` are codes from 0 for each of the `n` rows. With `one_allocation` the
    strata are known to share one allocation, from the dropped rows too. Where small strata were
    merged, `unmerged_strata` are those that the user gave.
    """

    n: int
    groups: Array | None = None
    sample_weight: Array | None = None
    strata: Array | None = None
    strata_name: str = ""
    one_allocation: bool = False
    unmerged_strata: Array | None = None

    @property
    def weights(self) -> Array:
        """The sampling weights, or ones."""
        return np.ones(self.n) if self.sample_weight is None else self.sample_weight

    @property
    def shares(self) -> Array:
        """Each row's part in a mean."""
        return self.weights / self.weights.sum()

    @property
    def weights_differ(self) -> bool:
        return self.sample_weight is not None and bool(np.ptp(self.sample_weight))

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent, and count alike."""
        return self.groups is None and not self.weights_differ

    @property
    def given_strata(self) -> Array:
        """For the methods that need no least size. Without strata all rows are in one."""
        strata = self.strata if self.unmerged_strata is None else self.unmerged_strata
        return np.zeros(self.n, dtype=int) if strata is None else strata

    @property
    def units(self) -> Array:
        """Each row's independent unit: its cluster, or else itself."""
        return np.arange(self.n) if self.groups is None else self.groups

    @property
    def n_clusters(self) -> int | None:
        return None if self.groups is None else int(self.groups.max()) + 1

    @property
    def n_units(self) -> int:
        return self.n_clusters or self.n

    @property
    def effective_units(self) -> float | None:
        """Kish's number of units, where their sampling weights differ."""
        if not self.weights_differ:
            return None
        # Unequal sizes alone are left to the covariance.
        means = np.bincount(self.units, self.weights) / np.bincount(self.units)
        return max(effective_size(means), 2.0)

    def sums(self, values: Array) -> Array:
        """Rows summed within the independent units."""
        return values if self.groups is None else cluster_sums(values, self.groups)

    def covariance_of_sums(self, influence: Array) -> Array:
        """The covariance of the column sums of centred, per-row contributions."""
        sums = self.sums(influence)
        return sums.T @ sums * len(sums) / (len(sums) - 1)

    def take(self, rows: Array) -> StudyDesign:
        return replace(
            self,
            n=len(self.units[rows]),
            groups=None if self.groups is None else recode(self.groups[rows]),
            sample_weight=None if self.sample_weight is None else self.sample_weight[rows],
            strata=None if self.strata is None else self.strata[rows],
            unmerged_strata=None if self.unmerged_strata is None else self.given_strata[rows],
        )


def recode(labels: Array) -> Array:
    """Labels as 0, 1, ... in order of first appearance."""
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def cluster_sums(values: Array, groups: Array) -> Array:
    n = len(groups)
    return np.asarray(sparse.csc_matrix((np.ones(n), groups, np.arange(n + 1))) @ values)
