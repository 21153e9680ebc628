"""How strong a confounder each measured variable would be, had it been left out.

The outcome and the arm are regressed on the variables with and without it. Both regressions get the
curves, steps and products that the data call for, as the fit's own learners do.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from sdlearn.data.samples.conditions import Axis
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import standardise
from sdlearn.data.samples.variables import axes_of, linear_columns
from sdlearn.evaluation.effects import Effects
from sdlearn.evaluation.scores import Scores
from sdlearn.nuisance.propensity import floors_of, logistic
from sdlearn.options import Array
from sdlearn.runtime import ignoring_convergence, single_threaded

_MOST_ROWS = 10_000
_KNOTS = np.arange(1, 25) / 25
_MOST_PRODUCTS, _MOST_ADDED, _ROWS_PER_ADDED = 60, 40, 20
_CLEAR = 11.0  # the squared z-score with which a term enters

# A column, and the positions of the variables in it.
Term = tuple[Array, set[int]]


def _curves(axes: Sequence[Axis], blocks: Sequence[Array]) -> Iterator[Term]:
    for k, (axis, block) in enumerate(zip(axes, blocks, strict=True)):
        if axis.kind == "number":
            values = block[:, 0]
            yield np.clip(values, -3, 3) ** 2, {k}
            for knot in np.unique(np.quantile(values, _KNOTS)):
                yield np.maximum(values - knot, 0), {k}
                yield 1.0 * (values > knot), {k}


def _products(terms: Sequence[Term], residuals: Array) -> Iterator[Term]:
    """The most promising ones, of terms in different variables."""
    columns = np.column_stack([column for column, _ in terms])
    promise = (columns.T * residuals @ columns) ** 2 / ((columns**2).T @ columns**2 + 1)
    first, second = np.nonzero(np.triu([[not a & b for _, b in terms] for _, a in terms], 1))
    for k in np.argsort(-promise[first, second], kind="stable")[:_MOST_PRODUCTS]:
        (one, own), (other, others) = terms[first[k]], terms[second[k]]
        yield one * other, own | others


def _selected(
    terms: Sequence[Term], offered: Sequence[Term], target: Array, root: Array
) -> list[Term]:
    """Those that forward selection adds to the `terms`, under weights with this `root`."""
    basis = linalg.orth(np.column_stack([root, *(root * column for column, _ in terms)]), 1e-8)
    residuals = root * target - basis @ (root * target @ basis)
    offered = [*offered, *_products(terms, root * residuals)]
    if not offered:
        return []
    columns = np.column_stack([root * column for column, _ in offered])
    least = 1e-8 * np.sum(columns**2, axis=0) + 1e-300
    columns, chosen = columns - basis @ (basis.T @ columns), []
    for _ in range(min(_MOST_ADDED, len(target) // _ROWS_PER_ADDED)):
        sizes = np.einsum("ij,ij->j", columns, columns)
        gains = np.where(sizes > least, (residuals @ columns) ** 2 / np.maximum(sizes, least), 0)
        best = int(gains.argmax())
        if gains[best] <= _CLEAR * np.mean(residuals**2) + 1e-300:
            break
        unit = columns[:, best] / np.sqrt(sizes[best])
        residuals = residuals - unit * (unit @ residuals)
        columns -= np.outer(unit, unit @ columns)
        chosen.append(offered[best])
    return chosen


def _without(terms: Sequence[Term], variable: int | None, n: int) -> Array:
    kept = [column for column, own in terms if variable not in own]
    return standardise(np.column_stack([np.zeros(n), *kept]))


def yardsticks(
    data: Data, scores: Scores, effects: Effects, target: str
) -> tuple[tuple[str, ...], Array]:
    """The variables, and for each effect and variable its cf_y and cf_d."""
    axes, sample = axes_of(data), scores.sample
    rows = sample.shuffled_rows()[:_MOST_ROWS]
    blocks, n = [linear_columns(axis)[rows] for axis in axes], len(rows)
    if not blocks or 2 * sum(one.shape[1] for one in blocks) > n:
        return (), np.zeros((len(effects.others), 0, 2))
    arm, weights, outcome = sample.arm[rows], sample.design.weights[rows], sample.outcome[rows]
    root, indicators = np.sqrt(weights), np.eye(sample.n_arms)[arm].T[1:]
    lines: list[Term] = [(column, {k}) for k, block in enumerate(blocks) for column in block.T]
    arms: list[Term] = [(one - one.mean(), {-1}) for one in indicators]

    def variance(terms: Sequence[Term], variable: int | None) -> float:
        design = np.column_stack([np.ones(n), _without(terms, variable, n)]) * root[:, None]
        slopes = np.linalg.lstsq(design.T @ design, root * outcome @ design, rcond=1e-10)[0]
        return float(np.sum((root * outcome - design @ slopes) ** 2) / (n - design.shape[1]))

    def weight_variances(terms: Sequence[Term], variable: int | None) -> list[float]:
        features = np.column_stack([np.zeros(n), _without(terms, variable, n)])
        fitted = logistic(1.0).fit(features, arm, sample_weight=weights)
        chances, variances = np.maximum(fitted.predict_proba(features), floors_of(sample)), []
        for k in effects.others:
            tilts = {
                "all": np.ones(n),
                "treated": chances[:, k],
                "overlap": 1 / (1 / chances).sum(1),
            }
            squares = tilts[target] ** 2 * (1 / chances[:, [k, effects.versus]]).sum(axis=1)
            variances.append(weights @ squares / (weights @ tilts[target]) ** 2)
        return variances

    with single_threaded(), ignoring_convergence():
        curves = list(_curves(axes, blocks))
        of_outcome, of_arm = lines + arms, list(lines)
        for _ in range(2):  # the second round may cross the curves that the first one found
            of_outcome += _selected(of_outcome, curves, outcome, root)
            for one in indicators:
                of_arm += _selected(of_arm, curves, one, root)
        full, *without = np.array(
            [
                [variance(of_outcome, one), *weight_variances(of_arm, one)]
                for one in (None, *range(len(axes)))
            ]
        )
    shorter = np.array(without)
    cf_y, cf_d = 1 - full[0] / shorter[:, 0], 1 - shorter[:, 1:] / full[1:]
    shares = np.stack([np.broadcast_to(cf_y, cf_d.T.shape), cf_d.T], axis=2)
    return tuple(str(axis.variable) for axis in axes), np.clip(shares, 0, [1, 0.99])
