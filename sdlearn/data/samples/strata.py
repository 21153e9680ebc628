"""The strata within which patients were randomised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.data.columns.labels import plain
from sdlearn.data.columns.limits import check_size
from sdlearn.data.columns.ordering import count_distinct, joint_ranks
from sdlearn.data.columns.status import EVENT
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import BiasWarning, Concern, CovarianceWarning, DesignWarning, InputError
from sdlearn.options import Array, listing

_LEAST_IN_AN_ARM = 2
_DIFFERS = 0.01
_CONFOUNDED = (
    " Their outcomes clearly follow their shares of the arms, so merging confounds the effect: "
    "report only the Mantel-Haenszel estimate or the hazard ratio."
)


def stratum_labels(codes: Array, columns: Sequence[pd.Series]) -> list[str]:
    first = np.unique(codes, return_index=True)[1]
    return [", ".join(str(plain(column.iloc[row])) for column in columns) for row in first]


def with_indicators(sample: Sample, labels: Sequence[str]) -> Sample:
    """With the strata among the controls.

    Mantel-Haenszel and Cox take strata of any size. So that a model of their outcomes can be
    fitted at all, its small strata are merged.
    """
    codes, name, small = np.asarray(sample.design.strata), sample.design.strata_name, _small(sample)
    is_binary = sample.exposure is None and np.isin(sample.outcome, (0, 1)).all()
    if small.any() and (is_binary or sample.follow_up.status is not None):
        units = cell_units(sample)
        if units[small].sum(axis=0).min() < _LEAST_IN_AN_ARM and not small.all():
            totals = np.where(small, np.inf, units.sum(axis=1))
            small |= totals == totals.min()
        sample = sample.with_design(unmerged_strata=codes)
        codes, labels = (
            np.where(small, 0, np.cumsum(~small))[codes],
            ["merged", *compress(labels, ~small)],
        )
    check_size({name: len(labels)}, len(codes), 1)
    return replace(
        sample.with_design(strata=codes),
        controls=np.hstack([sample.controls, codes[:, None] == np.arange(1, len(labels))]),
        control_names=(*sample.control_names, *(f"{name}[T.{label}]" for label in labels[1:])),
    )


def _small(sample: Sample) -> Array:
    return np.asarray(cell_units(sample).min(axis=1) < _LEAST_IN_AN_ARM - 1e-9)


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


def size_concerns(sample: Sample, labels: Sequence[str]) -> list[Concern]:
    """Small strata are refused, unless merging them was enough."""
    small = np.flatnonzero(_small(sample.with_design(strata=sample.design.given_strata)))
    message = (
        f"{len(small)} of the {len(labels)} strata have fewer than {_LEAST_IN_AN_ARM} patients or "
        f"clusters in some arm: {listing((labels[k] for k in small.tolist()), 5)}."
    )
    if _small(sample).any():
        raise InputError(
            f"{message} For matched pairs or many small centres, pass that column as groups and "
            "not as strata. Otherwise merge each with a similar stratum, or stratify by fewer "
            "columns and put the others in controls."
        )
    if not len(small):
        return []
    rows = np.flatnonzero(np.asarray(sample.design.strata) == 0)
    joined = [labels[k] for k in np.setdiff1d(sample.design.given_strata[rows], small).tolist()]
    message += (
        " Mantel-Haenszel estimates and hazard ratios take them as they are. For all else they are "
        f"merged into one{f', with {listing(joined)}' * bool(joined)}."
    )
    if _merging_confounds(sample.take(rows)):
        return [(message + _CONFOUNDED, BiasWarning)]
    return [(message + " That is biased unless they had one allocation.", DesignWarning)]


def _merging_confounds(merged: Sample) -> bool:
    """Whether the outcome follows a stratum's shares of the arms, given the patient's own arm."""
    arms, status = np.eye(merged.n_arms)[merged.arm], merged.follow_up.status
    shares = pd.DataFrame(arms[:, 1:]).groupby(merged.design.given_strata).transform("mean")
    outcomes = [merged.outcome] if status is None else [merged.outcome, 1.0 * (status == EVENT)]
    (plain, first), (both, second) = (
        _unexplained(one, np.transpose(outcomes)) for one in (arms, np.hstack([arms, shares]))
    )
    gain = merged.n * np.max((plain - both) / (plain + 1e-9))
    return second > first and bool(stats.chi2.sf(gain, second - first) < _DIFFERS)


def _unexplained(columns: Array, outcomes: Array) -> tuple[Array, int]:
    """The sums of squared residuals, and the rank."""
    slopes, _, rank, _ = np.linalg.lstsq(columns, outcomes, rcond=1e-8)
    return np.sum((outcomes - columns @ slopes) ** 2, axis=0), int(rank)


def check_strata_at(sample: Sample, visit: object) -> None:
    """On one visit's rows. A stratum may lack the visit altogether."""
    if sample.design.strata is not None and (
        count := np.count_nonzero(_small(sample) & cell_totals(sample).any(axis=1))
    ):
        raise InputError(
            f"At visit {visit!r}, {count} of the strata of {sample.design.strata_name} have fewer "
            f"than {_LEAST_IN_AN_ARM} outcomes in some arm, so the arms cannot be compared within "
            "them. Keep those who left in with dropout='auto', use method='mmrm', or merge strata."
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
