"""How the arms were dealt among and within clusters, which decides how the design is centred.

Once a correlation mixes a cluster's rows, a row's probabilities must hold given the covariates of
the whole cluster, and not only its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from sdlearn.data.samples.design import cluster_sums
from sdlearn.data.samples.sample import FormulaMatrix, Sample, Source
from sdlearn.data.samples.strata import arm_shares
from sdlearn.estimation.settings import Settings
from sdlearn.nuisance.propensity import learn_propensity
from sdlearn.options import Array
from sdlearn.runtime import one_job, single_threaded

ONE_ARM = ("cluster-randomised", "repeated measures")
_MOST_PERIODS = 8
_ROWS_FOR_OWN_SHARES = 10
_CLEAR_EVIDENCE = 0.001


@dataclass(frozen=True, eq=False)
class Allocation:
    """The kind of clustered trial, and its probabilities of the arms.

    `trial` is one of `ONE_ARM`, "crossover" or "multi-centre". `propensity` is n×K.
    """

    trial: str
    propensity: Array
    differs_by_visit: bool = False


def find_allocation(
    sample: Sample, groups: Array, settings: Settings, propensity: Array
) -> Allocation:
    """`propensity` is that of the row-wise fit."""
    counts = cluster_sums(np.eye(sample.n_arms)[sample.arm], groups)
    if (np.count_nonzero(counts, axis=1) == 1).all():
        trial = "cluster-randomised" if sample.visits.time is None else "repeated measures"
        return Allocation(trial, _of_clusters(sample, groups, settings, propensity)[groups])
    crossover = _is_crossover(counts)
    trial = "crossover" if crossover else "multi-centre"
    if sample.propensity.absent and sample.visits.time is not None:
        # Sequences dealt unequally make the arm go with the period.
        shares, differ = _shares_by_visit(sample, sample.visits.time)
        if crossover or differ:
            return Allocation(trial, shares, differ)
    return Allocation(trial, propensity)


def _is_crossover(counts: Array) -> bool:
    """Small clusters, in which two rows share an arm clearly less often than by chance."""
    sizes = counts.sum(axis=1)
    if sizes.max() > max(_MOST_PERIODS, 2 * counts.shape[1]):
        return False
    chance = np.sum((counts.sum(axis=0) / sizes.sum()) ** 2)
    excess = (counts * (counts - 1)).sum(axis=1) - chance * sizes * (sizes - 1)
    return bool(excess.sum() < -stats.norm.isf(_CLEAR_EVIDENCE) * excess.std() * len(sizes) ** 0.5)


def _shares_by_visit(sample: Sample, visit: Array) -> tuple[Array, bool]:
    """Each row's arm shares at its visit, and whether they clearly differ between visits."""
    which = np.unique(visit, return_inverse=True)[1]
    counts = cluster_sums(np.eye(sample.n_arms)[sample.arm], which)
    sizes, overall = counts.sum(axis=1, keepdims=True), sample.arm_sizes / sample.n
    common = sizes >= _ROWS_FOR_OWN_SHARES
    shares = np.where(common, counts / sizes, overall)
    # In a crossover one period's imbalance comes back in the next, which up to doubles this.
    statistic = np.sum(sizes * (shares - overall) ** 2 / overall) / 2
    df = max(common.sum() - 1, 1) * (sample.n_arms - 1)
    return shares[which], bool(stats.chi2.sf(statistic, df) < _CLEAR_EVIDENCE)


def _cluster_means(values: Array, groups: Array) -> Array:
    """A column with the same mean everywhere, but for rounding, is made exactly constant."""
    means = cluster_sums(values, groups) / np.bincount(groups)[:, None]
    return np.where(means.std(axis=0) <= 1e-9 * values.std(axis=0), means.mean(axis=0), means)


def _of_clusters(sample: Sample, groups: Array, settings: Settings, propensity: Array) -> Array:
    """The probability of each arm for each cluster."""
    first = np.unique(groups, return_index=True)[1]
    if sample.propensity.absent:
        return arm_shares(sample.take(first))
    means, candidates = _cluster_means(propensity, groups), sample.propensity.candidates
    # A user's own classifier may rely on columns that do not vary between clusters.
    ours = bool(candidates) and all(isinstance(one, str | FormulaMatrix) for one in candidates)
    if not ours or np.allclose(means[groups], propensity):
        return means
    # One row says less about the arm than its cluster does, so a mean of rows would be too flat.
    averaged = [
        FormulaMatrix(one.text, _cluster_means(one.matrix, groups))
        if isinstance(one, FormulaMatrix)
        else one
        for one in candidates
    ]
    clusters = replace(
        sample.take(first),
        exog=_cluster_means(sample.exog, groups),
        controls=_cluster_means(sample.controls, groups),
        outcome=np.bincount(groups, sample.outcome),
        propensity=Source(candidates=tuple(averaged)),
    ).with_design(groups=None)
    order = clusters.shuffled_rows()
    clusters = clusters.take(order)
    folds = replace(settings.for_rows(clusters), repeats=1).folds(clusters)
    with single_threaded(), one_job():
        return learn_propensity(clusters, lambda: folds).by_arm[np.argsort(order)]
