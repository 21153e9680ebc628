"""The strata within which patients were randomised."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.data.columns.labels import plain
from sdlearn.data.columns.limits import check_size
from sdlearn.data.columns.ordering import count_distinct, joint_ranks
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import Concern, CovarianceWarning, InputError
from sdlearn.options import Array, listing

_LEAST_IN_AN_ARM = 2
_DIFFERS = 0.01


def stratum_labels(codes: Array, columns: Sequence[pd.Series]) -> list[str]:
    first = np.unique(codes, return_index=True)[1]
    return [", ".join(str(plain(column.iloc[row])) for column in columns) for row in first]


def indicators(codes: Array, labels: Sequence[str], name: str) -> tuple[Array, list[str]]:
    """The strata as controls, with their names."""
    check_size({name: len(labels)}, len(codes), 1)
    columns = (codes[:, None] == np.arange(1, len(labels))).astype(float)
    return columns, [f"{name}[T.{label}]" for label in labels[1:]]


def cell_totals(sample: Sample, values: Array | None = None) -> Array:
    """Strata × arms: the sum of the values, or else the number of rows."""
    assert sample.design.strata is not None
    size = (int(sample.design.strata.max()) + 1) * sample.n_arms
    cells = sample.design.strata * sample.n_arms + sample.arm
    return np.bincount(cells, values, size).reshape(-1, sample.n_arms).astype(float)


def cell_units(sample: Sample) -> Array:
    """Strata × arms: the number of patients, or of clusters where each has one arm."""
    groups = sample.design.groups
    if groups is None or count_distinct(groups, sample.arm) > count_distinct(groups):
        return cell_totals(sample)
    cells = joint_ranks([groups, np.asarray(sample.design.strata)], sample.n)
    return cell_totals(sample, 1 / np.bincount(cells)[cells])


def nesting_concerns(sample: Sample) -> list[Concern]:
    """A cluster that was given one arm lies in one stratum, unless its label was used again."""
    groups, strata = sample.design.groups, sample.design.strata
    if groups is None or strata is None:
        return []
    cells = count_distinct(groups, strata)
    has_one_arm = count_distinct(groups, strata, sample.arm) == cells
    if cells == sample.design.n_units or 2 * cells > sample.n or not has_one_arm:
        return []
    message = (
        f"The {sample.design.n_units} labels of groups occur in {cells} combinations with the "
        "strata, each of which has one arm. If the labels start again in each stratum, distinct "
        "clusters have been merged: give groups both columns, as in "
        f"groups=[{sample.design.strata_name!r}, ...]."
    )
    return [(message, CovarianceWarning)]


def check_strata(sample: Sample, labels: Sequence[str]) -> None:
    small = np.flatnonzero(cell_units(sample).min(axis=1) < _LEAST_IN_AN_ARM - 1e-9)
    if len(small):
        raise InputError(
            f"{len(small)} of the {len(labels)} strata have fewer than {_LEAST_IN_AN_ARM} patients "
            f"or clusters in some arm: {listing((labels[k] for k in small.tolist()), 5)}. For "
            "matched pairs or many small centres, pass that column as groups and not as strata. "
            "Otherwise merge each with a similar stratum, or stratify by fewer columns and put the "
            "others in controls."
        )


def imbalance(sample: Sample) -> tuple[float, int]:
    """Pearson's statistic for one allocation in all strata, and its degrees of freedom."""
    return _pearson(cell_units(sample))


def is_one_allocation(strata: Array, arm: Array) -> bool:
    """Whether chance explains how these rows' shares of the arms differ by stratum."""
    return not stats.chi2.sf(*_pearson(pd.crosstab(strata, arm).to_numpy())) < _DIFFERS


def _pearson(counts: Array) -> tuple[float, int]:
    counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return float(np.sum((counts - expected) ** 2 / expected)), df


def allocation_differs(sample: Sample) -> bool:
    if sample.design.strata is None or sample.design.one_allocation:
        return False
    return bool(stats.chi2.sf(*imbalance(sample)) < _DIFFERS)


def arm_shares(sample: Sample) -> Array:
    """n×K: the observed shares of the arms, within each row's stratum if there are any."""
    overall = np.bincount(sample.arm, sample.design.sample_weight, sample.n_arms)
    overall = overall / overall.sum()
    if sample.design.strata is None:
        return np.tile(overall, (sample.n, 1))
    totals = cell_totals(sample, sample.design.sample_weight)[sample.design.strata]
    # Some of the rows, as a fold has, may leave a stratum without an arm.
    totals = np.where(totals.all(axis=1, keepdims=True), totals, overall)
    return totals / totals.sum(axis=1, keepdims=True)
