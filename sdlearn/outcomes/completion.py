"""A response for every row, from held-out models of the outcome and of its being observed.

With O marking an observed outcome, q its chance and μ its mean, both given the covariates, the arm
and the auxiliary values, R* = μ + O·(R - μ)/q. Over visits it is Bang and Robins's sum of such
steps, whether the earlier visits are rows or auxiliary columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import FormulaMatrix, Sample, Source, standardise
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.links import LINKS
from sdlearn.nuisance.main_effect import PILOT, learn_outcome
from sdlearn.options import Array
from sdlearn.outcomes.censored import least_chance

_LEAST_TO_LEARN = 8  # observed in every arm, or missing in all; with fewer each arm has a constant
_MANY_VISITS = 5
_LEFT_BY_THEN = 0.75  # the share with an outcome among rows that lack a value, over the others'


def _filled(values: Array, base: Array) -> Array:
    """Missing values by their regression on the `base` columns, and a column that marks them."""
    absent, values = np.isnan(values), values.copy()
    incomplete = absent.any(axis=0)
    if not incomplete.any():
        return values
    for k in np.flatnonzero(incomplete):
        known, gaps = ~absent[:, k], absent[:, k]
        level = values[known, k].sum() / max(known.sum(), 1)
        columns = base - base[known].mean(axis=0) if known.any() else base
        gram = columns[known].T @ columns[known] + np.eye(base.shape[1])
        slopes = np.linalg.solve(gram, (values[known, k] - level) @ columns[known])
        values[gaps, k] = level + columns[gaps] @ slopes
    return np.hstack([values, np.unique(absent[:, incomplete], axis=1)])


@dataclass(frozen=True, eq=False)
class _Known:
    """What is known of each patient just before one outcome: a `sample`'s row, and more `values`.

    `earlier` is the part of them that joins a formula for dropout, which cannot name it.
    """

    sample: Sample
    folds: Folds
    values: Array
    earlier: Array

    def _predict(self, target: Array, among: Array, candidates: Sequence[Any], link: Any) -> Array:
        sample, folds = self.sample.with_design(strata=None), self.folds.trained_on(among)
        covariates = standardise(np.hstack([self.sample.all_covariates, self.values]))
        columns = np.column_stack([np.ones(sample.n), covariates])
        outcome = np.where(among, target, target[among].mean())
        task = replace(sample, outcome=outcome, exog=columns, controls=columns[:, :0])
        return sample.observed(learn_outcome(task, folds, candidates, 1.0 * among, link=link)[0])

    def _arm_means(self, target: Array, among: Array) -> tuple[Array, Array]:
        """Each row's arm's mean among these rows, and the arms' sizes there."""
        arm, count = self.sample.arm, self.sample.n_arms
        weights = self.sample.design.weights * among
        sizes, totals = np.bincount(arm, weights, count), np.bincount(arm, weights * target, count)
        overall = np.full(count, totals.sum() / (sizes.sum() or 1))
        means = np.divide(totals, sizes, out=overall, where=sizes > 0)
        return means[arm], np.bincount(arm[among], minlength=count)

    def mean(self, target: Array, among: Array, learners: Sequence[str]) -> Array:
        means, sizes = self._arm_means(target, among)
        if sizes.min() < _LEAST_TO_LEARN or not np.ptp(target[among]):
            return means
        return self._predict(target, among, learners, None)

    def chance(self, stays: Array, among: Array) -> Array:
        shares, sizes = self._arm_means(1.0 * stays, among)
        if min(sizes.min(), (among & ~stays).sum(), (among & stays).sum()) < _LEAST_TO_LEARN:
            return shares
        (model,) = self.sample.missing.dropout.candidates
        candidates: Sequence[Any] = PILOT
        if isinstance(model, FormulaMatrix):
            written = _filled(model.matrix, self.sample.covariates)
            matrix = np.column_stack([np.ones(len(stays)), written, self.earlier])
            candidates = [FormulaMatrix(model.text, matrix)]
        chances = self._predict(1.0 * stays, among, candidates, LINKS["logit"])
        return np.where(shares == 1, 1.0, chances)


def _with_dropout(sample: Sample, text: str, matrix: Array) -> Sample:
    dropout = Source(candidates=(FormulaMatrix(text, matrix),))
    return replace(sample, missing=replace(sample.missing, dropout=dropout))


def _base(sample: Sample) -> Array:
    """The columns from which a missing auxiliary value is filled in."""
    arms = np.eye(sample.n_arms)[sample.arm]
    if sample.n_arms * sample.covariates.shape[1] > sample.n // 10:
        return np.hstack([sample.covariates, arms])
    crossed = arms[:, :, None] * sample.covariates[:, None, :]
    return np.hstack([sample.covariates, arms, crossed.reshape(sample.n, -1)])


def _later_values(sample: Sample) -> Array:
    """The auxiliary values, and those that a formula for dropout names."""
    written = [
        one.matrix for one in sample.missing.dropout.candidates if isinstance(one, FormulaMatrix)
    ]
    given = [] if sample.missing.auxiliary is None else [sample.missing.auxiliary]
    return np.hstack([np.empty((sample.n, 0)), *given, *written])


def _stayed(seen: Array) -> tuple[Array, Array]:
    """Patients × visits: who stayed through each, and who reached it. A return counts for both."""
    stays = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    return stays, np.column_stack([np.ones(len(seen), dtype=bool), stays])


def _completed(
    known: Sequence[_Known], among: Array, chances: Array, target: Array, learners: Sequence[str]
) -> tuple[Array, Array]:
    """R* and the last step's residual, working back from the last of some visits.

    For each visit, `among` marks those who passed it, and `chances` has the chance of that.
    """
    response = np.zeros(len(target))
    residuals: list[Array] = []
    for j, one in reversed(list(enumerate(known))):
        if among[:, j].all():  # nobody has left yet, so the earlier steps cancel
            break
        mean = one.mean(target, among[:, j], ("lasso",) if residuals else learners)
        residuals.append(among[:, j] * (target - mean))
        response += residuals[-1] / np.maximum(chances[:, j], least_chance(len(target)))
        target = mean
    return response + target, residuals[0] if residuals else np.zeros(len(target))


def _steps_of(values: Array, seen: Array) -> tuple[Array, Array]:
    """The step after which each column is known, and rows × steps: who has that step's values.

    A column whose lack marks those who left is an earlier visit, and the more of them still have
    it, the earlier. Any other is known from the start, which is step 0.
    """
    present, steps = ~np.isnan(values), np.zeros(values.shape[1], dtype=int)
    visits = [
        k
        for k, has in enumerate(present.T)
        if not has.all() and seen[~has].mean() < _LEFT_BY_THEN * seen[has].mean()
    ]
    attended = {present[:, k].tobytes(): present[:, k] for k in visits}
    order = sorted(attended, key=lambda key: (-attended[key][~seen].sum(), -attended[key].sum()))
    steps[visits] = [1 + order.index(present[:, k].tobytes()) for k in visits]
    return steps, np.column_stack([*(attended[key] for key in order), seen])


def n_earlier_visits(sample: Sample) -> int:
    """How many the auxiliary columns hold."""
    return int(
        _steps_of(_later_values(sample), np.asarray(sample.missing.has_outcome))[0].max(initial=0)
    )


def at_one_visit(sample: Sample, folds: Folds) -> tuple[Array, Array, Array]:
    """R*, each row's chance of being observed, and its residual."""
    later, base, (model,) = _later_values(sample), _base(sample), sample.missing.dropout.candidates
    steps, seen = _steps_of(later, np.asarray(sample.missing.has_outcome))
    (stays, reached), values, known = _stayed(seen), later[:, :0], []
    for j in range(seen.shape[1]):
        columns = np.hstack([base, standardise(values)])
        values, own = np.hstack([values, _filled(later[:, steps == j], columns)]), sample
        if isinstance(model, FormulaMatrix):  # its columns come last, and later visits' must wait
            written = model.matrix[:, steps[len(steps) - model.matrix.shape[1] :] <= j]
            own = _with_dropout(sample, model.text, written)
        known.append(_Known(own, folds, values, values[:, :0]))
    staying = [one.chance(stays[:, j], reached[:, j]) for j, one in enumerate(known)]
    chances = np.cumprod(staying, axis=0).T
    response, residual = _completed(known, stays, chances, sample.given_outcome, PILOT)
    return response, np.where(reached[:, -2], chances[:, -1], 1.0), residual


def _histories(sample: Sample, folds: Folds, row_at: Array, seen: Array) -> list[_Known]:
    """For each visit, what was known before it. `row_at` and `seen` are patients × visits."""
    later, first = _later_values(sample), row_at[:, 0]
    table = later[row_at]
    lowest, highest = np.fmin.reduce(table, axis=1), np.fmax.reduce(table, axis=1)
    fixed = ~(highest > lowest).any(axis=0)
    base, own_folds = _base(sample.take(first)), folds.of_rows(first)
    values, histories = _filled(lowest[:, fixed], base), []
    earlier, (model,) = values[:, :0], sample.missing.dropout.candidates
    for j, rows in enumerate(row_at.T):
        visit = sample.take(rows)
        if isinstance(model, FormulaMatrix):  # a column with gaps is read at the visit before
            now, before = model.matrix[rows], model.matrix[row_at[:, max(j - 1, 0)]]
            written = np.where(np.isnan(now).any(axis=0), before, now)
            visit = _with_dropout(visit, model.text, written)
        histories.append(_Known(visit, own_folds, values, earlier))
        outcome = np.where(seen[:, j], sample.given_outcome[rows], np.nan)[:, None]
        columns = np.hstack([base, standardise(values)])
        latest = _filled(outcome, columns)
        earlier = np.hstack([earlier, latest])
        values = np.hstack([values, latest, _filled(table[:, j, ~fixed], columns)])
    return histories


def over_visits(
    sample: Sample, folds: Folds, patient: Array, visit: Array
) -> tuple[Array, Array, Array]:
    """As `at_one_visit`, with a row for each patient and visit."""
    row_at = np.full((patient.max() + 1, visit.max() + 1), -1)
    row_at[patient, visit] = np.arange(sample.n)
    seen = (row_at >= 0) & np.asarray(sample.missing.has_outcome)[row_at]
    row_at = np.where(row_at >= 0, row_at, row_at.max(axis=1, keepdims=True))
    (n, n_visits), (response, chances, residual) = seen.shape, np.zeros((3, *seen.shape))
    learners = ("lasso",) if n_visits > _MANY_VISITS else PILOT
    known, (stays, reached) = _histories(sample, folds.first(), row_at, seen), _stayed(seen)
    staying = [one.chance(stays[:, j], reached[:, j]) for j, one in enumerate(known)]
    through = np.cumprod([np.ones(n), *staying], axis=0).T
    for t in range(n_visits):
        returns = (seen[:, t] != stays[:, t]).any()
        last = known[t].chance(seen[:, t], reached[:, t]) if returns else staying[t]
        chance = through[:, t] * last
        response[:, t], residual[:, t] = _completed(
            [replace(one, sample=known[t].sample) for one in known[: t + 1]],
            np.column_stack([stays[:, :t], seen[:, t]]),
            np.column_stack([through[:, 1 : t + 1], chance]),
            sample.given_outcome[row_at[:, t]],
            learners,
        )
        chances[:, t] = np.where(reached[:, t], chance, 1.0)
    return response[patient, visit], chances[patient, visit], residual[patient, visit]
