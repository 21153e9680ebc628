"""Subgroup effects shrunk towards the overall one, under a horseshoe prior on the modifiers.

The effect is a sum over the variables of a coefficient for each level. A level's effect is the mean
of that over its patients. The plain estimates and their covariance are the likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, stats

from sdlearn.data.samples.subgroups import Partition
from sdlearn.evaluation.effects import Effects
from sdlearn.options import Array
from sdlearn.runtime import single_threaded

_PROBABILITIES = stats.norm.cdf(np.linspace(-3.5, 3.5, 141))
_WARM_UP, _STEPS = 100, 300
_EXPECTED_MODIFIERS = 1.5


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
    local, overall, means, draws = (
        np.ones((chains, members.shape[1])),
        np.full((chains, 1), scale**2),
        [],
        [],
    )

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


def _departures(
    values: Array, covariance: Array, together: Array, variable: Array
) -> tuple[Array, Array]:
    """Each level's departure from the overall effect: its posterior mean, and draws.

    `together` counts the rows in each pair of levels. The unit is the overall standard error.
    """
    sizes, same = together.diagonal(), variable[:, None] == variable
    centring = np.eye(len(sizes)) - same * sizes / (same @ sizes)[:, None]
    design = centring @ (together / sizes[:, None])
    weight = np.linalg.pinv(centring @ covariance @ centring.T, 1e-9, hermitian=True)
    # Two levels are one contrast. With more, any one level may stand apart.
    block = np.unique(
        np.where(same.sum(axis=1) == 2, same.argmax(axis=1), np.arange(len(sizes))),
        return_inverse=True,
    )[1]
    others = max(block.max() + 1 - _EXPECTED_MODIFIERS, _EXPECTED_MODIFIERS)
    scale = np.sqrt(2) * _EXPECTED_MODIFIERS / others  # after Piironen and Vehtari
    mean, draws = _horseshoe(
        design.T @ weight @ design,
        design.T @ weight @ centring @ values,
        block,
        scale,
        np.random.default_rng(0),
    )
    return design @ mean, draws @ design.T


def shrink(
    effects: Effects, overall: Effects, partitions: Sequence[Partition], weights: Array
) -> Shrunken:
    """Each arm is shrunk by itself. A level with no interval gets no estimate."""
    sets = [rows for one in partitions for rows in one.rows]
    variable = np.repeat(np.arange(len(partitions)), [len(one.rows) for one in partitions])
    rows = np.concatenate(sets)
    members = sparse.csr_matrix(
        (np.sqrt(weights[rows]), (np.repeat(np.arange(len(sets)), list(map(len, sets))), rows))
    )
    together, estimates, n_others = (
        (members @ members.T).toarray(),
        effects.estimates,
        len(effects.others),
    )
    values, errors = np.full((2, len(estimates.values)), np.nan)
    quantiles = np.full((len(values), len(_PROBABILITIES)), np.nan)
    for k in range(n_others):
        used = np.flatnonzero(~np.isnan(estimates.df[k::n_others]))
        level, unit, df = (
            overall.estimates.values[k],
            overall.estimates.std_err[k],
            overall.estimates.df[k],
        )
        if not len(used) or np.isnan(unit):
            continue
        cells = used * n_others + k
        with single_threaded():
            mean, draws = _departures(
                estimates.values[cells] / unit,
                estimates.covariance[np.ix_(cells, cells)] / unit**2,
                together[np.ix_(used, used)],
                variable[used],
            )
        noise = stats.t.ppf(
            (np.random.default_rng(1).permutation(len(draws)) + 0.5) / len(draws), df
        )
        values[cells], errors[cells] = level + unit * mean, unit * np.sqrt(1 + draws.var(axis=0))
        quantiles[cells] = (
            level + unit * np.quantile(draws + noise[:, None], _PROBABILITIES, axis=0).T
        )
    return Shrunken(values, errors, np.clip(quantiles, *estimates.limits))
