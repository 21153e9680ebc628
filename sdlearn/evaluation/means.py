"""Each arm's mean within sets of rows, from the doubly robust scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from sdlearn.data.samples import strata
from sdlearn.evaluation.counts import Counts, varies_by_arm
from sdlearn.evaluation.kurtosis import KurtosisCorrection
from sdlearn.evaluation.scores import Scores
from sdlearn.nuisance.named_clusters import mixes_arms
from sdlearn.options import Array

_TINY = 1e-300
_MOST_LEVERAGE = 0.9
_MORE_THAN_BLOCKS = 0.35  # of the imbalance that simple randomisation would leave


@dataclass(frozen=True, eq=False)
class ArmMeans:
    """Each arm's adjusted mean within sets of rows, with their covariance.

    `means` is sets × arms, and the matrices follow its cells row by row. It holds no patient.
    `noise` is each cell's variance from its own residuals. Relative to their sizes, the estimates
    of two cells' `noise` have the covariance 2·`overlap`: for one cell, 2 over its degrees of
    freedom. Without `overlap` the distribution is normal. `proportions` is "plain" if the means
    are those of independent 0/1 outcomes, and "weighted" if they are unadjusted in another design.
    A likelihood gives `covariance_errors` in the place of `overlap`: for each set, how its arms'
    covariance moves with each of some independent errors.
    """

    means: Array
    covariance: Array
    noise: Array
    overlap: Array | None
    counts: Counts
    is_risk: bool
    kurtosis: KurtosisCorrection | None = None
    proportions: str = ""
    covariance_errors: Array | None = None

    @classmethod
    def of_model(
        cls, means: Array, covariance: Array, counts: Counts, errors: Array | None = None
    ) -> ArmMeans:
        """With a normal distribution, or else Satterthwaite's t."""
        noise = covariance.diagonal().reshape(means.shape)
        return cls(means, covariance, noise, None, counts, False, covariance_errors=errors)

    def on(self, scale: str) -> ArmMeans:
        """For ratios, with the fewer degrees of freedom that long tails leave."""
        if self.kurtosis is None or scale != "ratio":
            return self
        excess = np.diag(self.kurtosis.excess)
        return replace(self, overlap=excess if self.overlap is None else self.overlap + excess)

    def repeated(self, count: int) -> ArmMeans:
        """One set of rows so many times, for other means and covariances to be put in."""
        cells, errors = np.tile(np.arange(self.means.size), count), self.covariance_errors
        kurtosis = self.kurtosis and KurtosisCorrection.joined([self.kurtosis] * count)
        return replace(
            self,
            noise=self.noise.repeat(count, axis=0),
            overlap=None if self.overlap is None else self.overlap[np.ix_(cells, cells)],
            counts=self.counts.take([0] * count),
            kurtosis=kurtosis,
            covariance_errors=None if errors is None else errors.repeat(count, axis=0),
        )

    def each_df(self, functionals: sparse.csr_array) -> Array:
        """`df` of each row alone. Under `covariance_errors` a row must lie within one set."""
        if self.covariance_errors is not None:
            rows = functionals.toarray()
            by_set = rows.reshape(len(rows), *self.means.shape)
            own, errors = (
                by_set.sum(axis=1),
                self.covariance_errors[abs(by_set).sum(axis=2).argmax(axis=1)],
            )
            noise = np.sum(np.einsum("ia,imab,ib->im", own, errors, own) ** 2, axis=1)
            return 2 * np.sum(rows @ self.covariance * rows, axis=1) ** 2 / np.maximum(noise, _TINY)
        if self.overlap is None:
            return np.full(functionals.shape[0], np.inf)
        parts = functionals.power(2) * (self.noise.ravel() + _TINY)
        shares = sparse.csr_array(parts * (1 / np.maximum(parts.sum(axis=1), _TINY))[:, None])
        with np.errstate(divide="ignore"):
            return np.maximum(1 / (shares * (shares @ self.overlap)).sum(axis=1), 1.0)

    def df(self, functionals: Array) -> float:
        """The degrees of freedom of a Wishart as variable as these functions' covariance.

        For one difference between independent arms this is Welch's number.
        """
        if self.overlap is None:
            return np.inf
        used = functionals.any(axis=0)
        parts = functionals[:, used] * np.sqrt(self.noise.ravel()[used] + _TINY)
        _, singular, basis = np.linalg.svd(parts, full_matrices=False)
        basis = basis[singular > 1e-10 * singular[0]]
        shares, count = basis.T @ basis, len(basis)
        spread = shares**2 + np.outer(shares.diagonal(), shares.diagonal())
        total = np.sum(spread * self.overlap[np.ix_(used, used)])
        return max(count * (count + 1) / float(total), 1.0) if total > 0 else np.inf


@dataclass(frozen=True, eq=False)
class _Part:
    """One set of rows. `influence` and `shares` are clusters × arms."""

    means: Array
    clusters: Array
    influence: Array
    noise: Array
    shares: Array
    added_variance: Array
    kurtosis: KurtosisCorrection


def _sums(values: Array, codes: Array) -> Array:
    return np.column_stack([np.bincount(codes, column) for column in values.T])


def _correlation(residuals: Array, weights: Array, codes: Array) -> float:
    """Between two weighted residuals of one cluster and arm, held to 0 to 1."""
    pairs = np.sum(_sums(weights, codes) ** 2) - np.sum(weights**2)
    squares = np.sum(residuals**2)
    if pairs <= 1e-9 * np.sum(weights**2) or not squares:
        return 0.0
    products = np.sum(_sums(residuals, codes) ** 2) - squares
    return float(np.clip(products / pairs * np.sum(weights**2) / squares, 0, 1))


def _one_more_event(scores: Scores, events: Array, precision: Array) -> Array:
    """What an arm's variance gains from one more event and one more non-event.

    Residuals alone would give a risk that was never observed a variance near zero.
    """
    size = scores.sample.arm_sizes
    count = np.bincount(scores.sample.arm, events, len(size))
    seen, smoothed = count / np.maximum(size, 1), (count + 1) / (size + 2)
    return (smoothed * (1 - smoothed) - seen * (1 - seen)) * precision * scores.kind.event_size**2


def _under_blocks(scores: Scores, noise: Array) -> Array:
    """A regression's weighted residuals, less the part that balance within the strata removes.

    That is Bugni, Canay and Shaikh's variance, as far as the arms are in fact balanced.
    """
    sample = scores.sample
    if (
        sample.design.strata is None
        or scores.model.residual_weights is None
        or (sample.design.groups is not None and mixes_arms(sample).any())
    ):
        return noise
    statistic, df = strata.imbalance(sample)
    left = statistic / df if df else 1.0
    if np.ptp(scores.propensity.by_arm, axis=0).any():  # the weights have removed it
        left = 0.0 if sample.propensity.known is None else 1.0
    if left > _MORE_THAN_BLOCKS:
        return noise
    cells, sizes = (sample.design.strata, sample.arm), np.maximum(strata.cell_totals(sample), 1)
    totals = np.stack([strata.cell_totals(sample, one) for one in noise.T], axis=2)
    # A row's part of a mean is in proportion to its sampling weight.
    case = sample.design.weights[:, None]
    weights = np.maximum(strata.cell_totals(sample, sample.design.weights), _TINY)
    in_cell = case * (totals / weights[:, :, None])[cells]
    in_stratum = case * (totals.sum(axis=1) / weights.sum(axis=1)[:, None])[sample.design.strata]
    units = strata.cell_units(sample)[cells]
    share = (sizes / sizes.sum(axis=1, keepdims=True))[cells]
    # The cells' own means took up some of the noise, of which the other two parts give some back.
    kept = np.maximum(units - share - left * (1 - share), 0) / np.maximum(units - 1, 1)
    kept = np.ones(sample.n) if scores.model.is_adjusted else kept
    return (
        (noise - in_cell) * np.sqrt(kept)[:, None]
        + in_stratum
        + np.sqrt(left) * (in_cell - in_stratum)
    )


def _part(scores: Scores, units: Array, events: Array | None, *, corrected: bool) -> _Part:
    """`units` are the rows' clusters, or their own numbers, in the whole sample."""
    sample, model, case = scores.sample, scores.model, scores.sample.design.weights[:, None]
    total = np.sum(case[:, 0] * scores.row_weights) or 1.0  # a level may have nobody of the target
    clusters, codes = np.unique(units, return_inverse=True)
    time, values = case * scores.row_weights[:, None] / total, case * scores.values / total
    means = values.sum(axis=0)
    influence = _sums(values - time * means, codes)
    pulled = case * scores.arm_weights * scores.residuals[:, None] / total
    own_arm = np.eye(sample.n_arms)[sample.arm]
    weights, residuals = own_arm * case * abs(scores.arm_weights), own_arm * pulled
    # Each cluster's share of an arm's variance, if all rows had one variance and one correlation.
    shares = _sums(weights**2, codes)
    if sample.design.groups is not None:
        shares += _correlation(residuals, weights, codes) * (_sums(weights, codes) ** 2 - shares)
    kurtosis = KurtosisCorrection.of(_sums(residuals, codes), shares, means)
    # Under sampling weights, Satterthwaite's degrees of freedom are too few and Kish's effective
    # size too many. Halfway between them, tests hold their level.
    shares /= np.sqrt(np.bincount(codes, case[:, 0]) / np.bincount(codes))[:, None]
    shares /= np.maximum(shares.sum(axis=0), _TINY)
    # A cluster pulls the mean towards itself; and its arm's too, unless it was held out.
    leverage = _sums(time, codes) * corrected
    if model.leverage is not None:
        restored = pulled / np.sqrt(1 - np.minimum(model.leverage, _MOST_LEVERAGE))[:, None]
        influence = (influence - _sums(pulled, codes)) / np.sqrt(np.maximum(1 - leverage, 1e-6))
        influence += _sums(_under_blocks(scores, restored), codes)
    elif corrected:
        if (not model.held_out and sample.design.groups is not None) or sample.exposure is not None:
            own = weights * time
            leverage = _sums(own, codes) / np.maximum(own.sum(axis=0), _TINY)
        influence /= np.sqrt(np.maximum(1 - leverage, 1e-6))
    added = scores.extrapolation_variance(case * scores.tilt_counts[:, None] / total)
    if events is not None:
        precision = np.sum(weights**2, axis=0) / np.maximum(weights.sum(axis=0), 1) ** 2
        needed = corrected | ~varies_by_arm(sample.arm, events, sample.n_arms)
        added += needed * _one_more_event(scores, events, precision)
    noise = np.sum(_sums(residuals, codes) ** 2, axis=0) + added
    return _Part(means, clusters, influence, noise, shares, added, kurtosis)


def _cross_products(blocks: Sequence[Array], parts: Sequence[_Part]) -> Array:
    """BᵀB, for blocks of columns that are zero outside their part's clusters."""
    if len(blocks) == 1:
        return blocks[0].T @ blocks[0]
    width = blocks[0].shape[1]
    rows = np.concatenate([np.repeat(part.clusters, width) for part in parts])
    columns = np.concatenate(
        [np.tile(np.arange(width) + k * width, len(block)) for k, block in enumerate(blocks)]
    )
    matrix = sparse.csc_matrix((np.concatenate([b.ravel() for b in blocks]), (rows, columns)))
    return np.asarray((matrix.T @ matrix).toarray())


def _overlap(parts: Sequence[_Part]) -> Array:
    products = _cross_products([part.shares for part in parts], parts)
    # Estimating a cell's mean costs one of its effective clusters.
    left = np.sqrt(np.maximum(1 - products.diagonal(), 1e-6))
    return products / np.outer(left, left)


def arm_means(versions: Sequence[Scores], sets: Sequence[Array] | None = None) -> ArmMeans:
    """Over all rows or within each of the `sets` in turn, by one or more scores of the same rows.

    Over all of some independent rows of equal weight the variance is the large-sample one, with a
    normal distribution.
    """
    sample, kind, design = versions[0].sample, versions[0].kind, versions[0].sample.design
    corrected = sets is not None or not design.is_simple
    events, is_risk, units = kind.events(sample), kind.is_risk(sample), design.units
    pairs = list(product([np.arange(sample.n)] if sets is None else sets, versions))
    parts = [
        _part(
            scores if sets is None else scores.within(rows),
            units[rows],
            None if events is None else events[rows],
            corrected=corrected,
        )
        for rows, scores in pairs
    ]
    means = np.array([part.means for part in parts])
    covariance = _cross_products([part.influence for part in parts], parts)
    is_amount = events is None and sample.exposure is None
    return ArmMeans(
        np.clip(means, 0, 1) if is_risk else means,
        covariance + np.diag(np.concatenate([part.added_variance for part in parts])),
        np.array([part.noise for part in parts]),
        _overlap(parts) if corrected or versions[0].model.has_df else None,
        Counts.of(sample, kind, [rows for rows, _ in pairs]),
        is_risk,
        KurtosisCorrection.joined([part.kurtosis for part in parts]) if is_amount else None,
    )
