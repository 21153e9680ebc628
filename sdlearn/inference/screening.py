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
from sdlearn.data.samples.sample import Sample, cluster_sums, is_flat, recode, standardise
from sdlearn.data.samples.variables import numbers_of
from sdlearn.estimation.fit import Fit, fit_rule
from sdlearn.estimation.settings import Settings
from sdlearn.exceptions import InputError
from sdlearn.inference.added_terms import average_over_own
from sdlearn.options import Array
from sdlearn.runtime import single_threaded

_DRAWS, _MOST_UNITS, _FEWEST_UNITS = 4_000, 2_000, 6
_STEPS = np.arange(1, 8) / 8
_MOST_LEVELS = 100
# The prior: of each shape, of many weak modifiers, and the variance of a z-score under each.
_SLOPE, _RANKS, _U, _STEP = 0.2, 0.3, 0.15, 0.35
_MANY = 0.2
_STRONG, _WEAK = 9.0, 0.5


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
    controls = sample.control_names or [f"control{k + 1}" for k in range(sample.controls.shape[1])]
    names = (*np.array(sample.names)[varying].tolist(), *controls)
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
        return (
            1.0 * (axis.codes[:, None] == common),
            np.full(len(common), 1 / len(common)),
            ["levels"] * len(common),
        )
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
    return columns, priors, ["slope", "slope", "U", *["step"] * len(cuts)]


def _log_bayes_factor(squares: Array, width: int, variance: float) -> Array:
    return (squares * variance / (1 + variance) - width * np.log1p(variance)) / 2


class _NullScores:
    """Each row's score for a constant effect, and random signs for the independent units."""

    def __init__(self, null: Fit, groups: Array | None) -> None:
        fitted, sample = null.least_squares, null.sample
        self.design, self.bread = null.regression.whitened()[0], fitted.bread
        self.scores = self.design * fitted.residuals[:, None]
        order, unit = (
            sample.shuffled_rows(fitted.residuals),
            np.arange(sample.n) if groups is None else groups,
        )
        count, self.units = int(unit.max()) + 1, np.empty_like(unit)
        if count < _FEWEST_UNITS:
            raise InputError(
                f"screen_modifiers needs at least {_FEWEST_UNITS} independent rows or clusters, "
                f"and there are {count}."
            )
        self.units[order] = recode(unit[order]) * min(count, _MOST_UNITS) // count
        self.evening = average_over_own(null) if groups is None else None
        signs = np.random.default_rng(0).integers(0, 2, (_DRAWS + 1, self.units.max() + 1))
        signs[0] = 1  # the data themselves
        self.signs = (2 * signs - 1).astype(np.float32)

    def squares(self, column: Array) -> Array:
        """The score statistic of one more column: for the data, and then for each draw."""
        along = self.bread @ (self.design.T * column) @ self.design
        parts = self.scores * column[:, None] - self.scores @ along
        sums = cluster_sums(parts, self.units)
        values, vectors = np.linalg.eigh(sums.T @ sums)
        real = values > 1e-10 * np.sum(self.scores**2) / len(values)
        whiten = vectors[:, real] / np.sqrt(values[real])
        found = np.sum((self.signs @ (sums @ whiten).astype(np.float32)) ** 2, axis=1, dtype=float)
        if self.evening is not None and real.any():
            # A skewed outcome in unequal arms can make the rows' own sizes too small.
            own, evened = (
                np.sum((one @ whiten) ** 2) for one in (parts, parts * self.evening[:, None])
            )
            found[0] *= min(own / evened, 1)
        return found


def _pvalue(draws: Array) -> Array:
    return np.mean(draws >= draws[..., :1] - 1e-6, axis=-1)


def screen(
    sample: Sample, settings: Settings, axes: Sequence[Axis], groups: Array | None
) -> Screening:
    if not axes:
        raise InputError(
            "There is nothing to screen: the model has no covariate. Name some in controls."
        )
    null, width = _NullScores(_constant_effect(sample, settings), groups), sample.n_arms - 1
    evidence, weak, shapes = np.empty((len(axes), _DRAWS + 1)), np.zeros(_DRAWS + 1), []
    with single_threaded():
        for k, axis in enumerate(axes):
            columns, priors, names = _shapes(axis)
            varies = ~is_flat(columns)
            squares = np.array([null.squares(one) for one in standardise(columns).T])
            priors = priors[varies, None] / priors[varies].sum()
            each = _log_bayes_factor(squares, width, _STRONG)
            evidence[k] = special.logsumexp(each, axis=0, b=priors)
            weak += special.logsumexp(_log_bayes_factor(squares, width, _WEAK), axis=0, b=priors)
            shapes.append(
                np.array(names)[varies][np.argmax(each[:, 0] + np.log(priors[:, 0]))].item()
            )
    one_strong = special.logsumexp(evidence, axis=0) - np.log(len(axes))
    overall = np.logaddexp(one_strong + np.log1p(-_MANY), weak + np.log(_MANY))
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
