"""Which clusters the nuisance models give a level of their own, as ``C(centre)`` does.

A model can learn that level only from the cluster's other rows, so the folds must divide it.
"""

from __future__ import annotations

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.options import Array

_EXACT = 1 - 1e-8


def _cluster_profiles(matrix: Array, groups: Array) -> Array:
    """Clusters × columns, from the columns that say which cluster a row is in.

    Those are constant within every cluster, or are the indicators of one cluster's parts.
    """
    first = np.unique(groups, return_index=True)[1]
    constant = (matrix == matrix[first][groups]).all(axis=0)
    parts = np.zeros(len(groups), dtype=bool)
    for column in matrix[:, ~constant].T:
        inside = groups[column != 0]
        if len(inside) and not np.ptp(inside):
            parts |= column != 0
    whole = np.flatnonzero(np.bincount(groups, parts) == np.bincount(groups))
    indicators = np.arange(len(first))[:, None] == whole
    return np.hstack([matrix[first][:, constant], indicators])


def _named_by(matrices: list[Array], groups: Array) -> Array:
    """The clusters with a leverage of 1 among the clusters."""
    ones = np.ones((int(groups.max()) + 1, 1))
    profiles = np.hstack([ones, *(_cluster_profiles(one, groups) for one in matrices)])
    profiles[:, 1:] -= profiles[:, 1:].mean(axis=0)
    profiles /= np.linalg.norm(profiles, axis=0) + 1e-300
    left, singular, _ = np.linalg.svd(profiles, full_matrices=False)
    return np.sum(left[:, singular > 1e-9 * singular[0]] ** 2, axis=1) > _EXACT


def named_clusters(sample: Sample) -> Array:
    """For each cluster of several rows, whether the covariates or a formula single it out."""
    groups, designs = sample.design.units, [one.matrix for one in sample.nuisance_designs]
    own = [one if one.ndim == 2 else one[:, 0] for one in designs]
    return _named_by([sample.exog, sample.controls, *own], groups) & (np.bincount(groups) > 1)


def mixes_arms(sample: Sample) -> Array:
    """For each cluster, whether its rows had more than one arm."""
    cells = np.unique(sample.design.units * sample.n_arms + sample.arm)
    return np.bincount(cells // sample.n_arms) > 1


def clusters_to_divide(sample: Sample, *, for_hazards: bool = False) -> Array | None:
    """Those that are named, unless each has one arm: its own level would then absorb the effect.

    That cannot happen to a hazard model, which only fills in what censoring hides.
    """
    if sample.design.groups is None or not (named := named_clusters(sample)).any():
        return None
    mixed = np.average(mixes_arms(sample)[named], weights=np.bincount(sample.design.groups)[named])
    return named if for_hazards or mixed > 0.5 else None
