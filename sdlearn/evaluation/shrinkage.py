"""Subgroup effects shrunk towards the overall one, under a horseshoe prior on the modifiers.

The effect is a sum over the variables of a coefficient for each level. A level's effect is the mean
of that over its patients. The plain estimates and their covariance are the likelihood. What
that sum cannot express, as with odds ratios, which do not average, is kept as far as it is clear.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse, stats

from sdlearn.data.samples.subgroups import Partition
from sdlearn.evaluation.effects import Effects, Estimates
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.scores import Scores
from sdlearn.options import Array
from sdlearn.runtime import single_threaded

_PROBABILITIES = stats.norm.cdf(np.linspace(-3.5, 3.5, 141))
_WARM_UP, _STEPS = 100, 300
# Past this many levels in all, and per variable, they are drawn a variable at a time.
_MOST_AT_ONCE, _FEW_LEVELS, _CHAINS = 100, 5, 4
_EXPECTED_MODIFIERS = 1.5
_LEAST_SPREAD = 0.01  # of the largest p(1 - p): an additive model can leave the range


@dataclass(frozen=True, eq=False)
class Shrunken:
    """Posterior means, standard deviations and `quantiles`. Ratios are logs."""

    values: Array
    std_err: Array
    quantiles: Array

    def table(self, alpha: float) -> pd.DataFrame:
        ends = np.array(
            [np.interp([alpha / 2, 1 - alpha / 2], _PROBABILITIES, one) for one in self.quantiles]
        )
        return pd.DataFrame(
            {
                "coef": self.values,
                "std_err": self.std_err,
                "ci_lower": ends[:, 0],
                "ci_upper": ends[:, 1],
            }
        )


def _horseshoe(
    gram: Array, cross: Array, block: Array, scale: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The coefficients' posterior mean, and draws, by Makalic and Schmidt's Gibbs sampler.

    Those in one `block` share a local scale. The global one is half-Cauchy with this `scale`.
    """
    size, members = len(cross), np.eye(block.max() + 1)[block]
    chains = int(np.clip(40_000 // size**2, 2, 48))
    local = np.ones((chains, members.shape[1]))
    overall = np.full((chains, 1), scale**2)
    means = []
    draws = []

    def inverse_gamma(shape: Array | float, rate: Array) -> Array:
        return np.clip(rate / rng.standard_gamma(shape, rate.shape), 1e-10, 1e10)

    for _ in range(_WARM_UP + _STEPS):
        spread = np.sqrt(np.minimum(local * overall, 1e8))[:, block]
        precision = gram * spread[:, :, None] * spread[:, None, :] + np.eye(size)
        noise = np.linalg.cholesky(precision) @ rng.normal(size=(chains, size, 1))
        solved = spread[:, :, None] * np.linalg.solve(
            precision, np.concatenate([(spread * cross)[:, :, None], noise], axis=2)
        )
        means.append(solved[:, :, 0])
        draws.append(solved.sum(axis=2))
        squares = draws[-1] ** 2 @ members / 2
        local = inverse_gamma(
            (members.sum(axis=0) + 1) / 2, 1 / inverse_gamma(1, 1 + 1 / local) + squares / overall
        )
        rate = 1 / inverse_gamma(1, scale**-2 + 1 / overall) + np.sum(
            squares / local, axis=1, keepdims=True
        )
        overall = inverse_gamma((size + 1) / 2, rate)
    return np.mean(means[_WARM_UP:], axis=(0, 1)), np.vstack(draws[_WARM_UP:])


def _horseshoe_by_variable(
    gram: Array, cross: Array, levels: _Levels, scale: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The same posterior, a variable at a time, with no matrix to solve.

    Latent noise tops a variable's part of `gram` up to a diagonal. Its coefficients are then
    independent normal means, which can be integrated out of a Metropolis step for their scales.
    """
    parts, block = [], levels.block
    for variable in np.unique(levels.variable):
        own = np.flatnonzero(levels.variable == variable)
        square, unit = gram[np.ix_(own, own)], np.sqrt(np.maximum(gram[own, own], 1e-12))
        values, vectors = np.linalg.eigh(square / np.outer(unit, unit))
        top = max(values[-1], 1)
        shared, index = np.unique(block[own], return_inverse=True)
        root = (vectors * np.sqrt(top - values)).T * unit
        parts.append((own, gram[:, own], top * unit**2, root, shared, np.eye(len(shared))[index]))
    local = np.ones((_CHAINS, block.max() + 1))
    overall = np.geomspace(scale**2, 1, _CHAINS)[:, None]
    means, draws = np.zeros((2, _WARM_UP + _STEPS, _CHAINS, len(cross)))
    coefs = np.zeros((_CHAINS, len(cross)))
    for step in range(_WARM_UP + _STEPS):
        for own, columns, precision, root, shared, members in parts:
            latent, noise = rng.normal(size=(2, _CHAINS, len(own)))
            score = cross[own] - coefs @ columns + precision * coefs[:, own] + latent @ root
            # Long jumps let a level that stands apart leave a tiny scale.
            now = local[:, shared]
            both = np.array([now, now * np.exp(rng.laplace(0, 4, now.shape))])
            variance = 1 / (precision + 1 / (overall * both @ members.T))
            density = (score**2 * variance + np.log(variance)) @ members / 2
            density += np.log(both) * (1 - members.sum(axis=0)) / 2 - np.log1p(both)
            moves = density[1] - density[0] > -rng.exponential(size=now.shape)
            local[:, shared] = np.where(moves, both[1], now)
            variance = np.where(moves @ members.T, variance[1], variance[0])
            means[step][:, own] = variance * score
            coefs[:, own] = variance * score + np.sqrt(variance) * noise
        draws[step] = coefs
        # The global scale, given the coefficients and then given their ratios to it (Yu and Meng).
        rate = rng.exponential(size=overall.shape) / (scale**-2 + 1 / overall)
        rate += np.sum(coefs**2 / local[:, block], axis=1, keepdims=True) / 2
        overall = rate / rng.standard_gamma((len(cross) + 1) / 2, rate.shape)
        prior = 2 * rng.exponential(size=overall.shape) / (1 + scale**2 / overall)
        total = prior + np.sum(coefs @ gram * coefs, axis=1, keepdims=True)
        factor = (coefs @ cross)[:, None] / total + rng.normal(size=total.shape) / np.sqrt(total)
        coefs, overall = coefs * factor, overall * factor**2
    return means[_WARM_UP:].mean(axis=(0, 1)), draws[_WARM_UP:].reshape(-1, len(cross))


@dataclass(frozen=True, eq=False)
class _Levels:
    """The `design` gives each level's departure from the overall effect, from the coefficients.

    Those in one `block` share a scale. `sizes` are the levels' shares of all patients.
    `variable` is that of each coefficient.
    """

    design: Array
    block: Array
    sizes: Array
    variable: Array

    @classmethod
    def of(cls, sets: Sequence[Array], variable: Array, weights: Array) -> _Levels:
        """The rows in none of a variable's `sets` have a coefficient, but no estimate."""
        count, columns, owner = len(sets), list(sets), list(variable)
        for one in np.unique(variable):
            covered = np.concatenate(list(compress(sets, variable == one)))
            if len(rest := np.setdiff1d(np.arange(len(weights)), covered)):
                columns.append(rest)
                owner.append(one)
        members = _members(columns, weights)
        together = (members @ members.T).toarray() / weights.sum()
        shares, same = together.diagonal(), np.equal.outer(owner, owner)
        # Two levels are one contrast. With more, any one level may stand apart.
        first = np.where(same.sum(axis=1) == 2, same.argmax(axis=1), np.arange(len(columns)))
        design = together[:count] / np.maximum(shares[:count, None], 1e-300) - shares
        block = np.unique(first, return_inverse=True)[1]
        return cls(design, block, shares[:count], np.array(owner))


def _departures(values: Array, joint: Array, levels: _Levels) -> tuple[Array, Array, Array]:
    """The levels' departures from the overall effect: their posterior mean, and draws.

    Third is the variance that the draws still lack, which is mostly that of the overall effect.
    `joint` is the covariance of the levels' estimates and then the overall one.
    """
    with_joint = joint[:-1] - joint[-1]
    covariance = with_joint[:, :-1] - with_joint[:, -1:]
    design, root = levels.design, np.sqrt(levels.sizes)
    projection = design @ np.linalg.pinv(design * root[:, None], 1e-9) * root
    weight = np.linalg.pinv(projection @ covariance @ projection.T, 1e-9, hermitian=True)
    others = max(levels.block.max() + 1 - _EXPECTED_MODIFIERS, _EXPECTED_MODIFIERS)
    scale = np.sqrt(2) * _EXPECTED_MODIFIERS / others  # after Piironen and Vehtari
    weighted, rng = design.T @ weight, np.random.default_rng(0)
    gram, cross = weighted @ design, weighted @ (projection @ values)
    if len(cross) <= max(_MOST_AT_ONCE, _FEW_LEVELS * len(set(levels.variable))):
        mean, draws = _horseshoe(gram, cross, levels.block, scale, rng)
    else:
        mean, draws = _horseshoe_by_variable(gram, cross, levels, scale, rng)
    outside = np.eye(len(values)) - projection
    rest = outside @ values
    kept = rest**2 / (
        rest**2 + covariance.diagonal() + np.sum(outside @ covariance * outside, axis=1) + 1e-300
    )
    # What is not shrunk errs with the departures, as far as those are not shrunk either.
    unshrunken = np.column_stack([kept[:, None] * outside, 1 - kept * outside.sum(axis=1)])
    shared = (draws - mean) @ (weighted @ projection @ with_joint @ unshrunken.T)
    free = np.sum(unshrunken @ joint * unshrunken, axis=1) - shared.var(axis=0)
    return design @ mean + kept * rest, draws @ design.T + kept * rest + shared, np.maximum(free, 0)


def _members(sets: Sequence[Array], weights: Array) -> sparse.csr_matrix:
    """Sets × rows, with the root of each member's weight."""
    rows, owners = np.concatenate(sets), np.repeat(np.arange(len(sets)), list(map(len, sets)))
    return sparse.csr_matrix((np.sqrt(weights[rows]), (owners, rows)), (len(sets), len(weights)))


def _row_weights(own: Scores, scale: str, sets: Sequence[Array]) -> Array:
    """By which the patients' effects come nearest to averaging to the overall one.

    For a ratio that is their outcome. For an odds ratio it is p(1 - p), by an additive model of p.
    """
    sample, sizes = own.sample, own.row_weights
    if scale == "ratio":
        sizes = own.tilt_weights * np.maximum(sample.outcome, 0)
    elif scale == "odds_ratio":
        members = _members([*sets, np.arange(sample.n)], np.ones(sample.n))
        gram = (members @ members.T).toarray()
        risks = members.T @ np.linalg.lstsq(gram, members @ sample.outcome, rcond=1e-10)[0]
        spread = risks * (1 - risks)
        sizes = own.tilt_weights * np.maximum(spread, _LEAST_SPREAD * spread.max())
    return np.asarray(sample.design.weights * sizes)


def shrink(
    estimator: Estimator, estimates: Estimates, overall: Effects, partitions: Sequence[Partition]
) -> Shrunken:
    """Each arm is shrunk by itself. The `estimates` are those of the levels, and then of all rows.

    A level with no interval gets no estimate.
    """
    sets = [estimator.own_rows(rows) for one in partitions for rows in one.rows]
    variable = np.repeat(np.arange(len(partitions)), [len(one.rows) for one in partitions])
    n_others = len(overall.others)
    values, errors = np.full((2, len(sets) * n_others), np.nan)
    quantiles = np.full((len(values), len(_PROBABILITIES)), np.nan)
    for k, arm in enumerate(overall.others):
        used = np.flatnonzero(~np.isnan(estimates.df[k::n_others][:-1]))
        level, unit = overall.estimates.values[k], overall.estimates.std_err[k]
        if not len(used) or np.isnan(unit):
            continue
        cells, whole = used * n_others + k, len(values) + k
        levels = _Levels.of(
            [sets[j] for j in used.tolist()],
            variable[used],
            _row_weights(estimator.scores_for(arm), overall.scale, sets),
        )
        # The unit is the overall standard error.
        joint = estimates.covariance[np.ix_([*cells, whole], [*cells, whole])] / unit**2
        with single_threaded():
            mean, draws, free = _departures((estimates.values[cells] - level) / unit, joint, levels)
        order = np.random.default_rng(1).permutation(len(draws))
        own = stats.t.ppf((order + 0.5) / len(draws), overall.estimates.df[k])
        values[cells], errors[cells] = level + unit * mean, unit * np.sqrt(free + draws.var(axis=0))
        draws = draws + np.sqrt(free) * own[:, None]
        quantiles[cells] = level + unit * np.quantile(draws, _PROBABILITIES, axis=0).T
    return Shrunken(values, errors, np.clip(quantiles, *estimates.limits))
