"""The candidates for a hazard, and the held-out choice among them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import FormulaMatrix, is_flat, standardise
from sdlearn.nuisance import cox, learners
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.hazards import ONE_PERIOD, Episodes, Hazard, Process
from sdlearn.nuisance.task import CandidateScores, RowFunction
from sdlearn.options import Array

KAPLAN_MEIER, COX, BOOSTED = "kaplan-meier", "cox", "cox+xgboost"
AUTO = (KAPLAN_MEIER, COX, BOOSTED)
_LEAST_FAILURES = {COX: 10, BOOSTED: 40}
_BOOSTING_ROUNDS = (4, 10, 24, 56, 128)
_MOST_BOOSTED_ROWS = 20_000
_WORTH_MORE_TREES = 1.0  # in held-out log likelihood
# What a candidate must gain over a plainer one: 1/G magnifies the noise of a needless model.
_HANDICAP = {COX: 1.0, BOOSTED: 3.0}

PeriodRisks = RowFunction  # gives the log relative risk in each period


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A model of a hazard, with its held-out loss.

    `risks` are those of the first split's folds, and `fit` gives those of any other.
    """

    name: str
    fit: Callable[[Fold, Episodes], PeriodRisks]
    risks: list[PeriodRisks]
    loss: float
    tuning: str = ""


def _equal_risks(_fold: Fold, _trained: Episodes) -> PeriodRisks:
    return lambda rows, _: np.zeros((len(rows), 1))


def _in_one_period(log_risk: cox.LogRisk, columns: RowFunction) -> PeriodRisks:
    return lambda rows, arm: log_risk(columns(rows, arm))[:, None]


class _Boosting:
    """Trees in the covariates, the arm and the period, which mend what a Cox model leaves."""

    def __init__(self, process: Process, fold: Fold, base: PeriodRisks) -> None:
        import xgboost

        self.process, self.base, self.rounds = process, base, 0
        rows = fold.train_at_most(_MOST_BOOSTED_ROWS)
        episodes = process.episodes(rows, process.cuts)
        arm = process.arm[episodes.rows]
        expected = episodes.sets.expected(base(episodes.rows, arm)[:, 0]) + 1e-6
        # A Poisson count with an offset is a rate with a weight.
        features = self._features(episodes.rows, arm, episodes.period)
        rates = episodes.sets.events / expected
        self.matrix = xgboost.DMatrix(features, rates, weight=expected, nthread=1)
        parameters = {
            "objective": "count:poisson",
            "base_score": 1.0,
            "eta": 0.3,
            "max_delta_step": 0.7,
            "max_depth": 3,
            "min_child_weight": float(np.clip(expected.sum() / 15, 15, 100)),
            "lambda": 10.0,
            "tree_method": "hist",
            "max_bin": 16 if len(rows) < 2_000 else 64,
            "nthread": 1,
            "validate_parameters": False,
        }
        self.booster = xgboost.Booster(parameters, [self.matrix])

    def _features(self, rows: Array, arm: Array, period: Array) -> Array:
        variables = self.process.variables_at(rows, arm)[:, 1:]
        return np.column_stack([variables, period]).astype(np.float32)

    def grown_to(self, rounds: int) -> PeriodRisks:
        for iteration in range(self.rounds, rounds):
            self.booster.update(self.matrix, iteration)
        self.rounds, periods = rounds, np.arange(len(self.process.cuts) + 1)

        def risks(rows: Array, arm: Array) -> Array:
            repeated = np.repeat([rows, arm], len(periods), axis=1)
            features = self._features(repeated[0], repeated[1], np.tile(periods, len(rows)))
            added = self.booster.inplace_predict(
                features,
                iteration_range=(0, rounds),
                predict_type="margin",
                validate_features=False,
            )
            return self.base(rows, arm) + added.reshape(len(rows), -1)

        return risks


@dataclass(frozen=True, eq=False)
class _Contest:
    """The candidates, fitted on the folds of one split."""

    process: Process
    folds: Folds

    @cached_property
    def trained(self) -> list[Episodes]:
        return [self.process.episodes(fold.capped_train) for fold in self.folds.each]

    @cached_property
    def tested(self) -> list[Episodes]:
        return [self.process.episodes(fold.tuning, self.process.cuts) for fold in self.folds.each]

    def loss(self, risks: Sequence[PeriodRisks]) -> float:
        """Minus the partial likelihood of the held-out rows, among themselves."""
        total = 0.0
        for tested, log_risk in zip(self.tested, risks, strict=True):
            rows, position = np.unique(tested.rows, return_inverse=True)
            by_period = log_risk(rows, self.process.arm[rows])
            column = np.minimum(tested.period, by_period.shape[1] - 1)
            total += tested.sets.loss(by_period[position, column])
        return total

    def enter(self, name: str, fit: Callable[[Fold, Episodes], PeriodRisks]) -> _Candidate:
        risks = self.folds.map(fit, self.trained)
        return _Candidate(name, fit, risks, self.loss(risks))

    @cached_property
    def cox(self) -> _Candidate:
        variables, width = self.process.variables, self.process.covariates.shape[1]

        def fit(fold: Fold, trained: Episodes) -> PeriodRisks:
            if not trained.sets.n_failures:
                return _equal_risks(fold, trained)
            log_risk = cox.penalised_cox(trained.sets, variables, width, trained.rows)
            return _in_one_period(log_risk, self.process.variables_at)

        return self.enter(COX, fit)

    def boosted(self) -> _Candidate:
        """Trees are added for as long as the held-out loss falls."""
        states = self.folds.map(partial(_Boosting, self.process), self.cox.risks)
        best: list[PeriodRisks] = []
        least, chosen = self.cox.loss, 0
        for rounds in _BOOSTING_ROUNDS:
            risks = self.folds.map(lambda _, state, n=rounds: state.grown_to(n), states)
            loss = self.loss(risks)
            gain = least - loss
            if gain > 0 or not best:
                best, least, chosen = risks, loss, rounds
            if gain < _WORTH_MORE_TREES:
                break

        def fit(fold: Fold, trained: Episodes) -> PeriodRisks:
            return _Boosting(self.process, fold, self.cox.fit(fold, trained)).grown_to(chosen)

        return _Candidate(BOOSTED, fit, best, least, f"{chosen} trees")

    def as_written(self, design: FormulaMatrix) -> _Candidate:
        arms, matrix = self.process.arm, design.matrix
        if matrix.ndim == 2:
            matrix = np.broadcast_to(
                matrix[:, None], (len(arms), self.process.n_arms, matrix.shape[1])
            )
        own = matrix[np.arange(len(arms)), arms]
        varying = ~is_flat(own)
        if not varying.any():
            return self.enter(KAPLAN_MEIER, _equal_risks)
        centre, spread = own[:, varying].mean(axis=0), own[:, varying].std(axis=0)
        features = standardise(own)

        def columns(rows: Array, arm: Array) -> Array:
            return (matrix[rows, arm][:, varying] - centre) / spread

        def fit(_: Fold, trained: Episodes) -> PeriodRisks:
            return _in_one_period(cox.cox_as_written(trained.sets, features, trained.rows), columns)

        return self.enter(design.text, fit)

    def run(self, candidate: Any) -> _Candidate:
        if isinstance(candidate, FormulaMatrix):
            return self.as_written(candidate)
        if candidate == KAPLAN_MEIER:
            return self.enter(KAPLAN_MEIER, _equal_risks)
        return self.cox if candidate == COX else self.boosted()


def _can_be_learned(process: Process, candidate: Any) -> bool:
    if isinstance(candidate, FormulaMatrix) or candidate == KAPLAN_MEIER:
        return True
    return bool(process.covariates.shape[1]) and process.failed.sum() >= _LEAST_FAILURES[candidate]


def learn_hazard(
    process: Process, folds: Folds, candidates: Sequence[Any]
) -> tuple[list[Hazard], CandidateScores]:
    """A model for each fold, from the candidate with the best held-out partial likelihood.

    A candidate is a name or a `FormulaMatrix`, whose arms are in the order of `process`.
    """
    contest = _Contest(process, folds.first())
    offered = [one for one in learners.expand(candidates, AUTO) if _can_be_learned(process, one)]
    entered = [contest.run(one) for one in offered or [KAPLAN_MEIER]]
    best = int(np.argmin([one.loss + _HANDICAP.get(one.name, 0.0) for one in entered]))
    winner = entered[best]
    cuts = process.cuts if winner.name == BOOSTED else ONE_PERIOD

    def hazard(fold: Fold, trained: Episodes | None, risks: PeriodRisks | None) -> Hazard:
        trained = trained or process.episodes(fold.capped_train)
        risks = risks or winner.fit(fold, trained)
        by_period = process.episodes(fold.capped_train, cuts) if len(cuts) else trained
        return Hazard.of(process, by_period, risks, cuts)

    later = [None] * (len(folds.each) - folds.per_split)
    n_failures = max(sum(tested.sets.n_failures for tested in contest.tested), 1)
    losses, weights = [one.loss / n_failures for one in entered], np.eye(len(entered))[best]
    scores = CandidateScores.of("partial_log_loss", entered, losses, weights, best)
    return folds.map(hazard, [*contest.trained, *later], [*winner.risks, *later]), scores
