"""A score test of a linear effect, against curves in each column and products of two.

The scores of the added columns are summed in squares, as in a kernel's variance-component test.
Their law is that under random signs of the rows' or clusters' contributions, so it asks nothing of
the variance model, and no one row can reject on its own. Signs are a poor model of a skewed outcome
in unequal arms, so the sum must also be large when no row's size depends on the arm that it drew.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from sdlearn.data.sample import is_flat
from sdlearn.estimation import schemes
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.exceptions import InputError
from sdlearn.options import Array

_MOST_IN_PRODUCTS, _MOST_IN_CURVED_PRODUCTS = 25, 8
_MOST_UNITS = 10_000  # more rows or clusters are pooled, which leaves them independent
_RANKED_ROWS = 20_000
_KNOTS = 20
_CELLS = 500_000
_FEWEST_UNITS = 6
_SMALL_LEVERAGE = 0.01
_ALONE = 1e-8
_CLEAR_EVIDENCE = 0.001


@dataclass(frozen=True)
class Linearity:
    """`statistic` is scaled to the chi-squared law that has its first three moments."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.df))


@dataclass(frozen=True, eq=False)
class _Departures:
    """Polynomials in the columns' ranks, which an outlying value cannot stretch."""

    columns: Array
    knots: list[tuple[Array, Array]]
    curved: Array
    pairs: tuple[Array, Array]
    curved_pairs: tuple[Array, Array]  # a place among `curved`, and another column

    @classmethod
    def of(cls, fitted: LeastSquares, exog: Array) -> _Departures:
        columns = np.flatnonzero(~is_flat(exog))
        knots = [_rank_knots(exog[:, column]) for column in columns]
        curved = np.flatnonzero([len(values) > 2 for values, _ in knots])
        strength = (fitted.coefficients**2).reshape(exog.shape[1], -1).sum(axis=1)[columns]
        chosen = np.sort(np.argsort(-strength)[:_MOST_IN_PRODUCTS])
        first, second = np.triu_indices(len(chosen), 1)
        few = np.argsort(np.argsort(-strength)) < _MOST_IN_CURVED_PRODUCTS
        bent, other = np.nonzero(few[curved, None] & few & (curved[:, None] != np.arange(len(few))))
        return cls(columns, knots, curved, (chosen[first], chosen[second]), (bent, other))

    @property
    def count(self) -> int:
        return 4 * len(self.curved) + len(self.pairs[0]) + len(self.curved_pairs[0])

    def at(self, exog: Array) -> Array:
        ranks = np.array(
            [np.interp(exog[:, j], *one) for j, one in zip(self.columns, self.knots, strict=True)]
        )
        t = ranks[self.curved]
        square = t * t
        # Legendre's, with standard deviations 1, 1, 0.7 and 0.4; products have 0.6 and 0.5.
        curves = [
            1.73 * t,
            1.12 * (3 * square - 1),
            0.93 * t * (5 * square - 3),
            0.15 * (square * (35 * square - 30) + 3),
        ]
        products = [
            1.8 * ranks[self.pairs[0]] * ranks[self.pairs[1]],
            0.87 * curves[1][self.curved_pairs[0]] * ranks[self.curved_pairs[1]],
        ]
        return np.vstack([*curves, *products]).T


def _rank_knots(column: Array) -> tuple[Array, Array]:
    """Some of a column's values, and their mid-ranks on (-1, 1)."""
    some = np.sort(column[:: -(-len(column) // _RANKED_ROWS)])
    places = np.arange(_KNOTS // 2 + 1) * (len(some) - 1) // _KNOTS
    values = np.unique([column.min(), *some[places], *some[::-1][places], column.max()])
    below, up_to = np.searchsorted(some, values), np.searchsorted(some, values, side="right")
    return values, (below + up_to) / len(some) - 1


def _corrected_residuals(fitted: LeastSquares, groups: Array | None) -> Array:
    """(I - H)^-½ on the residuals of each row or cluster, as in HC2 and CR2."""
    errors = fitted.residuals / np.sqrt(np.maximum(1 - fitted.leverage, _ALONE))
    if groups is None:
        return errors
    values, vectors = np.linalg.eigh(fitted.bread)
    root = vectors * np.sqrt(np.maximum(values, 0))
    order = np.argsort(groups, kind="stable")
    edges = np.append(0, np.bincount(groups).cumsum())
    for cluster in np.flatnonzero(np.bincount(groups, fitted.leverage) > _SMALL_LEVERAGE):
        rows = order[edges[cluster] : edges[cluster + 1]]
        design, own = fitted.regression.whitened(rows)[0] @ root, fitted.residuals[rows]
        left, singular, _ = np.linalg.svd(design, full_matrices=False)
        stretch = np.maximum(1 - singular**2, _ALONE) ** -0.5 - 1
        errors[rows] = own + left @ (stretch * (own @ left))
    return errors


def _scores(
    fitted: LeastSquares, departures: _Departures, exog: Array, groups: Array | None
) -> tuple[Array, Array]:
    """The added columns' scores net of the rule's own: in all, and from each row or cluster."""
    regression, errors = fitted.regression, _corrected_residuals(fitted, groups)
    n, width = len(errors), departures.count * regression.codes.shape[1]
    unit = np.arange(n) if groups is None else groups
    unit = unit * min(unit.max() + 1, _MOST_UNITS) // (unit.max() + 1)
    added, own = np.zeros((unit.max() + 1, width)), np.zeros((unit.max() + 1, len(fitted.bread)))
    total, cross, size = np.zeros(width), np.zeros((len(fitted.bread), width)), 0.0
    order = np.argsort(unit, kind="stable")
    count = min(n, 1 + n * width // _CELLS)
    cuts = np.arange(1, count) * n // count
    if regression.mixes_rows:  # then a cluster is whitened as a whole
        cuts = np.setdiff1d(np.searchsorted(unit[order], unit[order[cuts]]), 0)
    for rows in np.split(order, cuts):
        design = regression.whitened(rows)[0]
        columns = regression.part(rows, departures.at(exog[rows])).whitened()[0]
        total += fitted.residuals[rows] @ columns
        cross += design.T @ columns
        size += np.einsum("ij,ij", columns, columns)
        first, last = unit[rows[0]], unit[rows[-1]]
        summing = sparse.csr_array((errors[rows], (unit[rows] - first, np.arange(len(rows)))))
        added[first : last + 1] += summing @ columns
        own[first : last + 1] += summing @ design
    projection = fitted.bread @ cross
    if size - np.sum(cross * projection) <= 1e-9 * size:
        raise InputError(_NOTHING_TO_TEST)
    return total, added - own @ projection


def _against_random_signs(total: Array, parts: Array) -> Linearity:
    """The cumulants of |Σ ±part|² are traces of powers of the Gram matrix off its diagonal."""
    lengths = np.einsum("ij,ij->i", parts, parts)
    if len(parts) <= parts.shape[1]:
        between = parts @ parts.T - np.diag(lengths)
        second, third = np.sum(between**2), np.sum(between @ between * between)
    else:
        gram = parts.T @ parts
        second = np.sum(gram**2) - lengths @ lengths
        mixed = np.sum((parts.T * lengths) @ parts * gram)
        third = np.sum(gram @ gram * gram) - 3 * mixed + 2 * np.sum(lengths**3)
    if not second > 1e-12 * lengths.sum() ** 2:
        return Linearity(0.0, 1)
    most = min(parts.shape)
    df = int(np.clip(second**3 / third**2, 1, most)) if third > 0 else most
    excess = (total @ total - lengths.sum()) / np.sqrt(second)
    return Linearity(max(float(df + excess * np.sqrt(df)), 0.0), df)


def _average_over_own(fit: Fit) -> Array:
    """The size of each row's score if it were averaged over the arms, over its size in its own."""
    by_arm = schemes.information_by_arm(fit.sample, fit.settings.outcome, fit.nuisance)
    average = np.sum(fit.nuisance.propensity.by_arm * by_arm, axis=1)
    return np.sqrt(average / np.maximum(fit.sample.observed(by_arm), _ALONE * average))


def linearity(fit: Fit, groups: Array | None) -> Linearity:
    fitted, exog = fit.least_squares, fit.sample.standard_exog
    departures = _Departures.of(fitted, exog)
    if not departures.count:
        raise InputError(_NOTHING_TO_TEST)
    units = fit.sample.n if groups is None else groups.max() + 1
    if units < _FEWEST_UNITS:
        raise InputError(
            f"The test of linearity needs at least {_FEWEST_UNITS} independent rows or clusters, "
            f"and there are {units}. Judge the rule's form from what is known of the treatment."
        )
    response = fitted.regression.whitened_residuals(np.zeros_like(fitted.coefficients))
    if np.linalg.norm(fitted.residuals) <= 1e-10 * np.linalg.norm(response):
        return Linearity(0.0, 1)  # an exact fit leaves only rounding
    total, parts = _scores(fitted, departures, exog, groups)
    scale = np.linalg.norm(parts) or 1.0
    total, parts = total / scale, parts / scale
    found = _against_random_signs(total, parts)
    if groups is not None or units > _MOST_UNITS:
        return found  # each part is a sum of rows
    evened = _against_random_signs(total, parts * _average_over_own(fit)[:, None])
    return max(found, evened, key=lambda one: one.pvalue)


def linearity_advice(fit: Fit, n_clusters: int | None) -> list[str]:
    """For the summary of an estimate with so many clusters."""
    if n_clusters is not None and fit.sample.groups is None:
        return []  # they were given to the covariance alone, and the test would ignore them
    try:
        clear = linearity(fit, fit.sample.groups).pvalue < _CLEAR_EVIDENCE
    except InputError:
        return []
    return [_NOT_LINEAR] * clear


_NOT_LINEAR = (
    f"The effect is clearly not linear in these terms (test_linearity: p < {_CLEAR_EVIDENCE}), so "
    "this table is only a linear approximation, and the intervals of predictions will often miss. "
    "Add terms, or use model.fit_kernel()."
)
_NOTHING_TO_TEST = (
    "There is no linearity to test: the rule's terms already give each kind of patient an effect "
    "of its own. Add a continuous covariate, or a second factor, to the formula."
)
