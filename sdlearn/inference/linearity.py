"""A score test of a linear effect, against curves in each column and products of two."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.sample import is_flat
from sdlearn.estimation.fit import Fit, once_per_fit
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.exceptions import InputError
from sdlearn.inference.added_terms import AddedScores, ChiSquared
from sdlearn.options import Array

_MOST_IN_PRODUCTS, _MOST_IN_CURVED_PRODUCTS = 25, 8
_KNOTS = 20
_FEWEST_UNITS = 6
_CLEAR_EVIDENCE = 0.001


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
    some = np.sort(column)
    places = np.arange(_KNOTS // 2 + 1) * (len(some) - 1) // _KNOTS
    values = np.unique([column.min(), *some[places], *some[::-1][places], column.max()])
    below, up_to = np.searchsorted(some, values), np.searchsorted(some, values, side="right")
    return values, (below + up_to) / len(some) - 1


@once_per_fit
def linearity(fit: Fit, design: StudyDesign) -> ChiSquared:
    fitted, exog = fit.least_squares, fit.sample.standard_exog
    departures = _Departures.of(fitted, exog)
    if not departures.count:
        raise InputError(_NOTHING_TO_TEST)
    if (units := design.n_units) < _FEWEST_UNITS:
        raise InputError(
            f"The test of linearity needs at least {_FEWEST_UNITS} independent rows or clusters, "
            f"and there are {units}. Judge the rule's form from what is known of the treatment."
        )
    response = fitted.regression.whitened_residuals(np.zeros_like(fitted.coefficients))
    if np.linalg.norm(fitted.residuals) <= 1e-10 * np.linalg.norm(response):
        return ChiSquared(0.0, 1)  # an exact fit leaves only rounding
    scores = AddedScores.of(fit, lambda rows: departures.at(exog[rows]), departures.count, design)
    if not scores.is_new.any():
        raise InputError(_NOTHING_TO_TEST)
    return scores.test()


def linearity_pvalue(fit: Fit, design: StudyDesign) -> float:
    """NaN where there is no test."""
    try:
        return linearity(fit, design).pvalue
    except InputError:
        return np.nan


def linearity_advice(fit: Fit, design: StudyDesign) -> list[str]:
    return [_NOT_LINEAR] * (linearity_pvalue(fit, design) < _CLEAR_EVIDENCE)


_NOT_LINEAR = (
    f"The effect is clearly not linear in these terms (test_linearity: p < {_CLEAR_EVIDENCE}), so "
    "this table is only a linear approximation, and the intervals of predictions will often miss. "
    "Add terms, or use model.fit_kernel()."
)
_NOTHING_TO_TEST = (
    "There is no linearity to test: the rule's terms already give each kind of patient an effect "
    "of its own. Add a continuous covariate, or a second factor, to the formula."
)
