"""Which covariates change the effect: a score test of each alone, with the search allowed for.

The scores come from the weighted fit with one effect for all. Each variable is tried as a slope, a
U and several steps, and random signs on the rows or clusters give the joint null distribution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from sdlearn.data.samples.conditions import Axis
from sdlearn.data.samples.design import StudyDesign, cluster_sums
from sdlearn.data.samples.sample import Sample, is_flat, standardise
from sdlearn.data.samples.variables import numbers_of
from sdlearn.estimation.fit import Fit, fit_rule
from sdlearn.estimation.settings import Settings
from sdlearn.exceptions import InputError
from sdlearn.inference.added_terms import average_over_own, pooled_units
from sdlearn.options import Array
from sdlearn.runtime import single_threaded

_DRAWS, _MOST_UNITS, _FEWEST_UNITS = 4_000, 2_000, 6
_STEPS = np.arange(1, 8) / 8
_MOST_LEVELS = 100
# The prior of each shape, and the variance of a true modifier's z-score.
_SLOPE, _RANKS, _U, _STEP = 0.2, 0.3, 0.15, 0.35
_MISSING = 0.3
_STRONG = 9.0
_UNWEIGHTED = 0.2  # the share of the prior for the scores without the variance weights


@dataclass(frozen=True, eq=False)
class Screening:
    """The `variables`, strongest first. A `statistic` is twice the log of a Bayes factor.

    `overall` is the p-value that none of them modifies the effect.
    """

    variables: tuple[str, ...]
    statistic: Array
    pvalue: Array
    adjusted: Array
    shapes: tuple[str, ...]
    overall: float


def _constant_effect(sample: Sample, settings: Settings) -> Fit:
    """The rule's terms become controls, so that nothing is learned along them."""
    varying = ~is_flat(sample.exog)
    names = (*np.array(sample.names)[varying].tolist(), *sample.control_labels)
    null = replace(
        sample,
        exog=np.ones((sample.n, 1)),
        names=("Intercept",),
        terms=("Intercept",),
        controls=np.hstack([sample.exog[:, varying], sample.controls]),
        control_names=names,
    )
    return fit_rule(null, replace(settings, scheme="efficient", cov_struct=None))


def _shapes(axis: Axis) -> tuple[Array, Array, list[str]]:
    """Columns for the ways in which the effect may follow a variable, their priors and names."""
    if axis.kind == "levels":
        common = np.argsort(-np.bincount(axis.codes), kind="stable")
        common = common[: 1 if len(common) == 2 else _MOST_LEVELS]
        priors = np.full(len(common), 1 / len(common))
        return 1.0 * (axis.codes[:, None] == common), priors, ["levels"] * len(common)
    known = axis.codes < len(axis.values)
    ranks = np.zeros(len(known))
    ranks[known] = (2 * stats.rankdata(axis.codes[known]) - 1) / known.sum() - 1
    values = numbers_of(axis) if axis.kind == "number" else np.where(known, axis.codes, np.nan)
    slope = np.clip(np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values)), -3, 3)
    cuts = np.unique(
        np.minimum(np.quantile(axis.codes[known], _STEPS, method="lower"), len(axis.values) - 2)
    )
    columns = np.column_stack([slope, ranks, ranks**2, axis.codes[:, None] <= cuts])
    priors = np.array([_SLOPE, _RANKS, _U, *[_STEP / len(cuts)] * len(cuts)])
    names = ["slope", "slope", "U", *["step"] * len(cuts), "missing"]
    return np.column_stack([columns, axis.is_missing]), np.append(priors, _MISSING), names


def _log_bayes_factor(squares: Array, width: int) -> Array:
    return (squares * _STRONG / (1 + _STRONG) - width * np.log1p(_STRONG)) / 2


def _random_signs(null: Fit, design: StudyDesign) -> tuple[Array, Array]:
    """Each row's independent unit, and draws × units of signs. The first draw is the data."""
    if (count := design.n_units) < _FEWEST_UNITS:
        raise InputError(
            f"screen_modifiers needs at least {_FEWEST_UNITS} independent rows or clusters, and "
            f"there are {count}."
        )
    units = pooled_units(null, design, _MOST_UNITS)
    signs = np.random.default_rng(0).integers(0, 2, (_DRAWS + 1, units.max() + 1))
    signs[0] = 1
    return units, (2 * signs - 1).astype(np.float32)


class _NullScores:
    """Each row's score for a constant effect."""

    def __init__(self, null: Fit, units: Array, signs: Array, *, clustered: bool) -> None:
        fitted, self.units, self.signs = null.least_squares, units, signs
        self.design, self.bread = null.regression.whitened()[0], fitted.bread
        self.scores = self.design * fitted.residuals[:, None]
        self.evening = None if clustered else average_over_own(null)

    def squares(self, columns: Array) -> Array:
        """The score statistic of each column: for the data, and then for each draw."""
        whitened, shrinkage = [], np.ones(columns.shape[1])
        for k, column in enumerate(columns.T):
            along = self.bread @ (self.design.T * column) @ self.design
            parts = self.scores * column[:, None] - self.scores @ along
            sums = cluster_sums(parts, self.units)
            values, vectors = np.linalg.eigh(sums.T @ sums)
            whiten = vectors / np.sqrt(
                np.where(values > 1e-10 * np.sum(self.scores**2) / len(values), values, np.inf)
            )
            whitened.append(sums @ whiten)
            if self.evening is not None and whiten.any():
                # A skewed outcome in unequal arms can make the rows' own sizes too small.
                evened = np.sum((parts * self.evening[:, None] @ whiten) ** 2)
                shrinkage[k] = min(np.sum((parts @ whiten) ** 2) / evened, 1)
        drawn = np.hstack(whitened).T.astype(np.float32) @ self.signs.T
        by_axis = drawn.reshape(len(whitened), -1, len(self.signs))
        statistics = np.sum(by_axis**2, axis=1, dtype=float)
        statistics[:, 0] *= shrinkage
        return statistics


def _pvalue(draws: Array) -> Array:
    return np.mean(draws >= draws[..., :1] - 1e-6, axis=-1)


def screen(
    sample: Sample, settings: Settings, axes: Sequence[Axis], design: StudyDesign
) -> Screening:
    if not axes:
        raise InputError(
            "There is nothing to screen: the model has no covariate. Name some in controls."
        )
    fit, width = _constant_effect(sample, settings), sample.n_arms - 1
    # The variance model takes a large effect in a few patients for noise, and weighs them down.
    fits = {fit: 1 - _UNWEIGHTED, fit.unweighted: _UNWEIGHTED} if fit.weighted else {fit: 1.0}
    signs, clustered = _random_signs(fit, design), design.groups is not None
    nulls = [(_NullScores(one, *signs, clustered=clustered), share) for one, share in fits.items()]
    evidence, shapes = np.empty((len(axes), _DRAWS + 1)), []
    with single_threaded():
        for k, axis in enumerate(axes):
            columns, priors, names = _shapes(axis)
            varies, columns = ~is_flat(columns), standardise(columns)
            factors = [
                _log_bayes_factor(null.squares(columns), width) + np.log(share)
                for null, share in nulls
            ]
            each = np.logaddexp.reduce(factors)
            priors = priors[varies, None] / priors[varies].sum()
            evidence[k] = special.logsumexp(each, axis=0, b=priors)
            shapes.append(
                np.array(names)[varies][np.argmax(each[:, 0] + np.log(priors[:, 0]))].item()
            )
    # Every variable has the same prior. One that follows the outcome would follow the scores too.
    overall = special.logsumexp(evidence, axis=0)
    order = np.argsort(-evidence[:, 0], kind="stable")
    evidence = evidence[order]
    # Westfall and Young's step-down: each against the largest of itself and all weaker ones.
    adjusted = np.maximum.accumulate(_pvalue(np.maximum.accumulate(evidence[::-1])[::-1]))
    return Screening(
        tuple(str(axes[k].variable) for k in order),
        2 * evidence[:, 0],
        _pvalue(evidence),
        adjusted,
        tuple(shapes[k] for k in order),
        float(_pvalue(overall)),
    )
