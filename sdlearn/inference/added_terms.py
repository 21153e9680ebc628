"""Score tests of columns that the rule lacks: would they change the effect, if they were added?

The scores of the added columns are summed in squares, as in a kernel's variance-component test.
Their distribution is that under random signs of the rows' or clusters' contributions, so it asks
nothing of the variance model, and no one row can reject on its own. Signs are a poor model of a
skewed outcome in unequal arms, so the sum must also be large when no row's size depends on the arm
that it drew.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats
from statsmodels.stats.contrast import ContrastResults

from sdlearn.data.samples.design import StudyDesign, recode
from sdlearn.estimation import regressions
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.options import Array

_MOST_UNITS = 10_000  # more rows or clusters are pooled, which leaves them independent
_CELLS = 500_000
_SMALL_LEVERAGE = 0.01
_ALONE = 1e-8


@dataclass(frozen=True)
class ChiSquared:
    """A test whose `statistic` is scaled to the chi-squared with the same first three moments."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.df))

    def as_statsmodels(self) -> ContrastResults:
        return ContrastResults(
            statistic=self.statistic, distribution="chi2", df_denom=self.df, chi2=self.statistic
        )


def corrected_residuals(fitted: LeastSquares, design: StudyDesign) -> Array:
    """(I - H)^-½ on the residuals of each row or cluster, as in HC2 and CR2."""
    errors = fitted.residuals / np.sqrt(np.maximum(1 - fitted.leverage, _ALONE))
    if (groups := design.groups) is None:
        return errors

    order = np.argsort(groups, kind="stable")
    edges = np.append(0, np.bincount(groups).cumsum())
    for cluster in np.flatnonzero(np.bincount(groups, fitted.leverage) > _SMALL_LEVERAGE):
        rows = order[edges[cluster] : edges[cluster + 1]]
        matrix, own = fitted.regression.whitened(rows)[0], fitted.residuals[rows]
        left, singular, _ = np.linalg.svd(matrix @ fitted.bread_root, full_matrices=False)
        stretch = np.maximum(1 - singular**2, _ALONE) ** -0.5 - 1
        errors[rows] = own + left @ (stretch * (own @ left))
    return errors


def against_random_signs(total: Array, parts: Array) -> ChiSquared:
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
        return ChiSquared(0.0, 1)
    most = min(parts.shape)
    df = int(np.clip(second**3 / third**2, 1, most)) if third > 0 else most
    excess = (total @ total - lengths.sum()) / np.sqrt(second)
    return ChiSquared(max(float(df + excess * np.sqrt(df)), 0.0), df)


def average_over_own(fit: Fit) -> Array:
    """The size of each row's score if it were averaged over the arms, over its size in its own."""
    by_arm = regressions.information_by_arm(fit.sample, fit.settings.outcome, fit.nuisance)
    average = np.sum(fit.nuisance.propensity.by_arm * by_arm, axis=1)
    return np.sqrt(average / np.maximum(fit.sample.observed(by_arm), _ALONE * average))


def pooled_units(fit: Fit, design: StudyDesign, most: int) -> Array:
    """Each row's unit, of `most` at most. Neighbours are not pooled: the data may be sorted."""
    order, pooled = fit.sample.shuffled_rows(fit.least_squares.residuals), np.empty(design.n, int)
    pooled[order] = recode(design.units[order]) * min(design.n_units, most) // design.n_units
    return pooled


def independent_units(fit: Fit, design: StudyDesign) -> Array:
    return design.units if design.n_units <= _MOST_UNITS else pooled_units(fit, design, _MOST_UNITS)


@dataclass(frozen=True, eq=False)
class AddedScores:
    """The added columns' scores net of the rule's own: in `total`, and in `parts` by unit.

    `is_new` marks those that the rule does not already span. `evening` rescales independent rows.
    """

    total: Array
    parts: Array
    is_new: Array
    evening: Array | None
    width: int

    @classmethod
    def of(
        cls, fit: Fit, columns_at: Callable[[Array], Array], count: int, design: StudyDesign
    ) -> AddedScores:
        """`columns_at` gives the `count` added columns on some rows."""
        fitted, unit = fit.least_squares, independent_units(fit, design)
        regression, errors = fitted.regression, corrected_residuals(fitted, design)
        n, width, k = len(errors), count * fit.terms.width, len(fitted.bread)
        added, own = np.zeros((unit.max() + 1, width)), np.zeros((unit.max() + 1, k))
        total, cross, sizes = np.zeros(width), np.zeros((k, width)), np.zeros(width)
        order = np.argsort(unit, kind="stable")
        n_blocks = min(n, 1 + n * width // _CELLS)
        cuts = np.arange(1, n_blocks) * n // n_blocks
        if regression.mixes_rows:  # then a cluster is whitened as a whole
            cuts = np.setdiff1d(np.searchsorted(unit[order], unit[order[cuts]]), 0)
        for rows in np.split(order, cuts):
            matrix = regression.whitened(rows)[0]
            columns = regression.part(rows, columns_at(rows)).whitened()[0]
            total += fitted.residuals[rows] @ columns
            cross += matrix.T @ columns
            sizes += np.einsum("ij,ij->j", columns, columns)
            first, last = unit[rows[0]], unit[rows[-1]]
            summing = sparse.csr_array((errors[rows], (unit[rows] - first, np.arange(len(rows)))))
            added[first : last + 1] += summing @ columns
            own[first : last + 1] += summing @ matrix
        projection = fitted.bread @ cross
        is_new = sizes - np.sum(cross * projection, axis=0) > 1e-9 * sizes
        evening = average_over_own(fit) if design.groups is None and n <= _MOST_UNITS else None
        return cls(total, added - own @ projection, is_new, evening, fit.terms.width)

    def test(self, start: int = 0, stop: int | None = None) -> ChiSquared:
        """That these of the added columns change no arm's effect."""
        chosen = slice(start * self.width, None if stop is None else stop * self.width)
        if not self.is_new[chosen].any():
            return ChiSquared(0.0, 1)
        scale = np.linalg.norm(self.parts[:, chosen]) or 1.0
        total, parts = self.total[chosen] / scale, self.parts[:, chosen] / scale
        plain = against_random_signs(total, parts)
        if self.evening is None:
            return plain
        evened = against_random_signs(total, parts * self.evening[:, None])
        return max(plain, evened, key=lambda one: one.pvalue)
