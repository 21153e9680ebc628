"""Missing outcomes as a transform of the response.

With O marking an observed outcome, q its chance and μ its mean, both given the covariates, the arm
and the auxiliary values, R* = μ + O·(R - μ)/q. Over visits it is Bang and Robins's sum of such
steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Completion, Design, Sample, Source, standardise
from sdlearn.exceptions import Concern, DesignWarning, InputError
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.links import LINKS
from sdlearn.nuisance.main_effect import PILOT, learn_outcome
from sdlearn.options import Array
from sdlearn.outcomes.censored import least_chance
from sdlearn.outcomes.censoring import SMALL_CHANCE
from sdlearn.outcomes.transforms import SubgroupResponse, Transform, by_arm
from sdlearn.runtime import one_job, single_threaded

_LEAST_TO_LEARN = 8  # observed in every arm, or missing in all; with fewer each arm has a constant
_MANY_VISITS = 5


def _filled(values: Array, base: Array) -> Array:
    """Missing values by their regression on the `base` columns, and a column that marks them."""
    absent, values = np.isnan(values), values.copy()
    for k in np.flatnonzero(absent.any(axis=0)):
        known, gaps = ~absent[:, k], absent[:, k]
        centre, level = (
            base[known].mean(axis=0) if known.any() else 0,
            values[known, k].sum() / max(known.sum(), 1),
        )
        columns = base - centre
        gram = columns[known].T @ columns[known] + np.eye(base.shape[1])
        values[gaps, k] = level + columns[gaps] @ np.linalg.solve(
            gram, (values[known, k] - level) @ columns[known]
        )
    return (
        np.hstack([values, np.unique(absent[:, absent.any(axis=0)], axis=1)])
        if absent.any()
        else values
    )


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
        sample = self.sample
        columns = np.column_stack(
            [np.ones(sample.n), standardise(np.hstack([sample.all_covariates, self.values]))]
        )
        task = replace(
            sample,
            outcome=np.where(among, target, target[among].mean()),
            exog=columns,
            controls=columns[:, :0],
            strata=None,
        )
        expected = learn_outcome(
            task, self.folds.trained_on(among), candidates, 1.0 * among, link=link
        )[0]
        return sample.observed(expected)

    def _arm_means(self, target: Array, among: Array) -> tuple[Array, Array]:
        """Each row's arm's mean among these rows, and the arms' sizes there."""
        arm, count = self.sample.arm, self.sample.n_arms
        sizes, totals = (
            np.bincount(arm[among], minlength=count),
            np.bincount(arm[among], target[among], count),
        )
        return np.where(
            sizes > 0, totals / np.maximum(sizes, 1), totals.sum() / max(sizes.sum(), 1)
        )[arm], sizes

    def mean(self, target: Array, among: Array, learners: Sequence[str]) -> Array:
        means, sizes = self._arm_means(target, among)
        if sizes.min() < _LEAST_TO_LEARN or not np.ptp(target[among]):
            return means
        return self._predict(target, among, learners, None)

    def chance(self, stays: Array, among: Array) -> Array:
        shares, sizes = self._arm_means(1.0 * stays, among)
        if min(sizes.min(), (among & ~stays).sum(), (among & stays).sum()) < _LEAST_TO_LEARN:
            return shares
        (model,) = self.sample.dropout.candidates
        candidates: Sequence[Any] = PILOT
        if isinstance(model, Design):
            written = _filled(model.matrix, self.sample.covariates)
            candidates = [
                Design(model.text, np.column_stack([np.ones(len(stays)), written, self.earlier]))
            ]
        return np.where(
            shares == 1, 1.0, self._predict(1.0 * stays, among, candidates, LINKS["logit"])
        )


def _base(sample: Sample) -> Array:
    """The columns from which a missing auxiliary value is filled in."""
    arms = np.eye(sample.n_arms)[sample.arm]
    if sample.n_arms * sample.covariates.shape[1] > sample.n // 10:
        return np.hstack([sample.covariates, arms])
    crossed = arms[:, :, None] * sample.covariates[:, None, :]
    return np.hstack([sample.covariates, arms, crossed.reshape(sample.n, -1)])


def _later_values(sample: Sample) -> Array:
    """The auxiliary values, and those that a formula for dropout names."""
    written = [one.matrix for one in sample.dropout.candidates if isinstance(one, Design)]
    given = [] if sample.auxiliary is None else [sample.auxiliary]
    return np.hstack([np.empty((sample.n, 0)), *given, *written])


def _once(sample: Sample, folds: Folds) -> tuple[Array, Array, Array]:
    """R*, each row's chance of being observed, and its residual."""
    seen, outcome = np.asarray(sample.has_outcome), sample.given_outcome
    values = _filled(_later_values(sample), _base(sample))
    known = _Known(sample, folds, values, values[:, :0])
    mean, chance = (
        known.mean(outcome, seen, PILOT),
        known.chance(seen, np.ones(sample.n, dtype=bool)),
    )
    residual = seen * (outcome - mean)
    return mean + residual / np.maximum(chance, least_chance(sample.n)), chance, residual


def _histories(sample: Sample, folds: Folds, row_at: Array, seen: Array) -> list[_Known]:
    """For each visit, what was known before it. `row_at` and `seen` are patients × visits."""
    later, first = _later_values(sample), row_at[:, 0]
    table = later[row_at]
    lowest, highest = np.fmin.reduce(table, axis=1), np.fmax.reduce(table, axis=1)
    fixed = ~(highest > lowest).any(axis=0)
    base, own_folds = _base(sample.take(first)), folds.of_rows(first)
    values, found = _filled(lowest[:, fixed], base), []
    earlier = values[:, :0]
    for j, rows in enumerate(row_at.T):
        visit = sample.take(rows)
        written = [
            Design(
                one.text,
                np.where(
                    np.isnan(one.matrix[rows]).any(axis=0),
                    one.matrix[row_at[:, max(j - 1, 0)]],
                    one.matrix[rows],
                ),
            )
            if isinstance(one, Design)
            else one
            for one in sample.dropout.candidates
        ]
        found.append(
            _Known(
                replace(visit, dropout=Source(candidates=tuple(written))),
                own_folds,
                values,
                earlier,
            )
        )
        outcome = np.where(seen[:, j], sample.given_outcome[rows], np.nan)[:, None]
        columns = np.hstack([base, standardise(values)])
        latest = _filled(outcome, columns)
        earlier = np.hstack([earlier, latest])
        values = np.hstack([values, latest, _filled(table[:, j, ~fixed], columns)])
    return found


def _over_visits(
    sample: Sample, folds: Folds, patient: Array, visit: Array
) -> tuple[Array, Array, Array]:
    """As `_once`. A patient who misses a visit and returns has stayed through it."""
    row_at = np.full((patient.max() + 1, visit.max() + 1), -1)
    row_at[patient, visit] = np.arange(sample.n)
    seen = (row_at >= 0) & np.asarray(sample.has_outcome)[row_at]
    row_at = np.where(row_at >= 0, row_at, row_at.max(axis=1, keepdims=True))
    (n, n_visits), found = seen.shape, np.zeros((3, *seen.shape))
    many = n_visits > _MANY_VISITS
    known = _histories(sample, folds.first(), row_at, seen)
    stays = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    reached = np.column_stack([np.ones(n, dtype=bool), stays])
    staying = [one.chance(stays[:, j], reached[:, j]) for j, one in enumerate(known)]
    through = np.cumprod([np.ones(n), *staying], axis=0)
    for t in range(n_visits):
        last = (
            staying[t]
            if (seen[:, t] == stays[:, t]).all()
            else known[t].chance(seen[:, t], reached[:, t])
        )
        target, response = sample.given_outcome[row_at[:, t]], np.zeros(n)
        for j in range(t, -1, -1):
            among, chance = (
                (seen[:, t], through[t] * last) if j == t else (stays[:, j], through[j + 1])
            )
            if among.all():  # nobody has left yet, so the earlier steps cancel
                break
            mean = replace(known[j], sample=known[t].sample).mean(
                target, among, ("lasso",) if many or j < t else PILOT
            )
            step = among * (target - mean)
            response += step / np.maximum(chance, least_chance(n))
            if j == t:
                found[2, :, t] = step
            target = mean
        found[:2, :, t] = response + target, np.where(reached[:, t], through[t] * last, 1.0)
    return found[0, patient, visit], found[1, patient, visit], found[2, patient, visit]


class Dropout(Transform):
    """Gives every row a response, from held-out models of the outcome and of its being observed."""

    def apply(self, sample: Sample, folds: Callable[[], Folds]) -> Sample:
        seen, given = np.asarray(sample.has_outcome), sample.given_outcome
        sample = replace(sample, outcome=given, completion=None)
        found = given, np.ones(sample.n), np.zeros(sample.n)
        if not (counts := np.bincount(sample.arm[seen], minlength=sample.n_arms)).all():
            raise InputError(f"Arm {sample.arms[int(counts.argmin())]!r} has no observed outcome.")
        if not seen.all():
            with single_threaded(), one_job():
                if sample.visit is None or sample.groups is None:
                    found = _once(sample, folds().leading())
                else:
                    found = _over_visits(
                        sample,
                        folds(),
                        sample.groups,
                        np.unique(sample.visit, return_inverse=True)[1],
                    )
        return replace(sample, outcome=found[0], completion=Completion(given, *found[1:]))

    def for_subgroups(self, sample: Sample, folds: Callable[[], Folds]) -> SubgroupResponse:
        """Each arm's weights are scaled to its rows, as the models may not know of the subgroup."""
        found = sample.completion
        assert found is not None and sample.has_outcome is not None
        weights = sample.has_outcome / np.maximum(found.chance, least_chance(sample.n_units))

        def response(rows: Array) -> Array:
            if sample.visit is not None:  # the visits' own steps have their own weights
                return sample.outcome[rows]
            arm, own, residual = sample.arm[rows], weights[rows], found.residual[rows]
            total = np.maximum(np.bincount(arm, own), 1e-300)
            scaled, shift = (
                own * (np.bincount(arm) / total)[arm],
                (np.bincount(arm, own * residual) / total)[arm],
            )
            return sample.outcome[rows] + (scaled - own) * residual + shift * (1 - scaled)

        return response

    def facts(self, sample: Sample, arms: Sequence[str]) -> list[tuple[str, str]]:
        (model,) = sample.dropout.candidates
        given = ["the arm", "the covariates"]
        given += ["earlier outcomes"] if sample.visit is not None else []
        given += [sample.auxiliary_text.strip("~ ")] if sample.auxiliary_text else []
        written = f"; chance of being observed: {model.text}" if isinstance(model, Design) else ""
        text = (
            f"{by_arm(sample, arms, ~np.asarray(sample.has_outcome))}; kept, as missing at random "
            "given "
        )
        return [("No outcome", f"{text}{', '.join(given[:-1])} and {given[-1]}{written}")]

    def concerns(self, sample: Sample) -> list[Concern]:
        count = (
            0
            if sample.completion is None
            else np.count_nonzero(sample.completion.chance < SMALL_CHANCE)
        )
        message = (
            f"For {count} of {sample.n} rows the chance that the outcome is observed is below "
            f"{SMALL_CHANCE}. Their outcomes rest on a model and on a few heavy weights, so the "
            "intervals may be too narrow. See tipping_point()."
        )
        return [(message, DesignWarning)] if count else []
