"""A rule's predictions on rows that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.new_data import fitted_patients, read_trial
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.support import with_support
from sdlearn.estimation.settings import Settings
from sdlearn.evaluation.policy import Rule
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import BiasWarning, Concern, InputError
from sdlearn.inference.diagnostics import assignment_concerns
from sdlearn.inference.overlap import overlap_concerns
from sdlearn.nuisance.folds import Folds
from sdlearn.options import Array, listing
from sdlearn.outcomes.numeric import Outcome
from sdlearn.runtime import ignoring_rank, one_job, progress

_LEAST_ROWS_TO_LEARN = 10  # in every arm

_SEEN_BEFORE = (
    "Of these rows, {count} were used to fit the rule, so it will look better than it is. Pass "
    "no data to cross-validate."
)


@dataclass(frozen=True, eq=False)
class HeldOutPredictions:
    """A policy's `choice` for rows that it has not seen, and any `effects` that it predicts, n×K.

    `fold` tells apart the refits that made them. It and the choice are -1 for the rows that only
    serve to learn, which are not evaluated.
    """

    data: Data
    scores: Scores
    settings: Settings
    choice: Array
    effects: Array
    fold: Array
    cross_validated: bool
    n_seen: int = 0
    is_fixed: bool = False

    @property
    def evaluated(self) -> Array:
        return self.fold >= 0

    def evaluated_design(self, rows: Array | None = None) -> StudyDesign:
        """That of the evaluated rows, or of these. A variance needs two clusters."""
        design = self.data.sample.design.take(self.evaluated if rows is None else rows)
        if design.n_clusters == 1:
            raise InputError(
                "Only one cluster is left to evaluate the rule on. Pass new data, or raise cv."
            )
        return design

    def among(self, rows: Array) -> HeldOutPredictions:
        return replace(
            self, choice=np.where(rows, self.choice, -1), fold=np.where(rows, self.fold, -1)
        )

    @cached_property
    def concerns(self) -> list[Concern]:
        doubts = overlap_concerns(self.data, self.scores.propensity)
        doubts += assignment_concerns(self.data.sample, self.scores.propensity)
        doubts += self.settings.outcome.concerns(self.scores.sample)
        if self.n_seen:
            doubts.append((_SEEN_BEFORE.format(count=self.n_seen), BiasWarning))
        return doubts


def cross_validate(
    data: Data, settings: Settings, policy: Rule, scores: Scores
) -> HeldOutPredictions:
    """The `scores` may have other clusters than the model, which the folds then keep whole."""
    if scores.sample.design.groups is not data.sample.design.groups:
        data = replace(data, sample=replace(data.sample, design=scores.sample.design))
        settings = settings.for_rows(data.sample)
    if policy.is_fixed:
        return HeldOutPredictions(
            data, scores, settings, *_on_all(data, policy), False, is_fixed=True
        )
    predictions = in_sequence(data, settings.validation_folds(data.sample), policy)
    return HeldOutPredictions(data, scores, settings, *predictions, cross_validated=True)


def _on_all(data: Data, policy: Rule) -> tuple[Array, Array, Array]:
    patients, effects = fitted_patients(data), np.empty((data.sample.n, data.sample.n_arms))
    effects[:] = policy.effects(patients)
    return policy.recommend(patients), effects, np.zeros(data.sample.n, int)


def in_sequence(data: Data, all_folds: Folds, policy: Rule) -> tuple[Array, Array, Array]:
    """Each row's choice, effects and fold, by the policy as relearned on the folds before it.

    If every fold were evaluated by all the others, each would be in the others' rules, and a chance
    pattern would be counted twice.
    """
    sample, folds = data.sample, all_folds.first().each
    choice = np.full(sample.n, -1)
    effects, number = np.zeros((sample.n, sample.n_arms)), np.full(sample.n, -1)
    with (
        one_job(),
        progress("Cross-validating", len(folds) - 1) as advance,
        ignoring_rank(),  # a level may be absent from the early folds
    ):
        for k, fold in enumerate(folds[1:], start=1):
            earlier = np.concatenate([one.test for one in folds[:k]])
            earlier, is_last = fold.train[np.isin(fold.train, earlier)], k == len(folds) - 1
            rule = policy.refit(earlier) if is_last else _if_enough(sample, earlier, policy)
            if rule is not None:
                patients = fitted_patients(data, fold.test)
                choice[fold.test], number[fold.test] = rule.recommend(patients), k
                effects[fold.test] = rule.effects(patients)
            advance()
    return choice, effects, number


def _if_enough(sample: Sample, rows: Array, policy: Rule) -> Rule | None:
    """An early fold waits if its rows are too few. The last one raises any lasting fault."""
    if np.bincount(sample.arm[rows], minlength=sample.n_arms).min() < _LEAST_ROWS_TO_LEARN:
        return None
    try:
        return policy.refit(rows)
    except (InputError, np.linalg.LinAlgError):
        return None


def on_new_data(trained: Data, settings: Settings, policy: Rule, given: Any) -> HeldOutPredictions:
    """`given` is a frame, a tuple of arrays, or the data of a model built on the new rows."""
    data = _matching(trained, given) if isinstance(given, Data) else read_trial(trained, given)
    data = data if isinstance(given, Data) else with_support(data)
    sample, settings = data.sample, settings.for_rows(data.sample)
    settings.outcome.check_new_rows(sample, lambda: settings.hazard_folds(sample))
    scores = Scores.cross_fitted(sample, settings)
    n_seen = 0 if policy.is_fixed else _n_seen(trained, data)
    return HeldOutPredictions(data, scores, settings, *_on_all(data, policy), False, n_seen)


def _matching(trained: Data, built: Data) -> Data:
    old, new = trained.sample, built.sample
    if old.arms != new.arms or old.names != new.names:
        raise InputError(
            f"The model on the new data must have the arms {listing(old.arms)} and the terms "
            f"{listing(old.names)}, in that order."
        )
    rule, new_rule = trained.layout.rule, built.layout.rule
    if rule is None or new_rule is None:
        return built
    # Its own centres and knots are not those under which the coefficients were fitted.
    return replace(built, sample=replace(new, exog=rule.new_matrix(new_rule.columns, new.n)))


def _n_seen(trained: Data, new: Data) -> int:
    """Rows of the new data that are training rows, unless discrete data would coincide anyway."""

    def fingerprints(data: Data) -> Array:
        sample = data.sample
        table = pd.DataFrame(np.column_stack([sample.outcome, sample.arm, sample.exog]))
        table = table if sample.missing.has_outcome is None else table[sample.missing.has_outcome]
        return pd.util.hash_pandas_object(table, index=False).to_numpy()

    old, fresh = fingerprints(trained), fingerprints(new)
    if np.array_equal(old, fresh):
        return len(fresh)
    count = int(np.isin(fresh, old).sum())
    by_chance = len(fresh) * 2 * (1 - len(np.unique(old)) / len(old))
    return count if count > 2 * by_chance + 0.05 * len(fresh) else 0


def other_target(learned: Outcome, evaluated: Outcome) -> list[str]:
    """The rest of a sentence about a rule, if it is evaluated on what it did not aim at."""
    if learned.target == evaluated.target:
        return []
    aim, target = (one.response_name("") or "outcome as it is" for one in (learned, evaluated))
    return [
        f"was fitted to the {aim}, but is evaluated on the {target}. Fit every rule with the same "
        "horizon and estimand."
    ]


def arm_order(first: Data, other: Data, name: str) -> Array:
    """Where the other rule's arms stand among the first's, if both have the same rows."""
    one, two = first.sample, other.sample
    pairs: Any = (one.outcome, two.outcome), (one.follow_up.status, two.follow_up.status)
    if set(one.arms) == set(two.arms) and all(np.array_equal(*pair) for pair in pairs):
        order = np.array([one.arms.index(arm) for arm in two.arms])
        if np.array_equal(one.arm, order[two.arm]):
            return order
    raise InputError(
        f"The rule {name!r} ({two.n} rows) does not have the same rows, outcome and arms as the "
        f"first ({one.n} rows). If values are missing, drop those rows from the data beforehand."
    )
