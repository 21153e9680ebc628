"""What a learner is asked to predict, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.links import Link
from sdlearn.options import Array

_CHUNK_ROWS = 20_000
_LEAST_SHARE = 0.02  # of the mean: a forest or a line can predict no events at all

# Takes row numbers and an arm for each; gives a row of output for each.
RowFunction = Callable[[Array, Array], Array]


def even_codes(n_arms: int) -> Array:
    """One row per arm, summing to zero over arms, and treating all arms alike."""
    codes = (n_arms * np.eye(n_arms) - 1) / np.sqrt(n_arms - 1)
    return codes[:, 1:] if n_arms == 2 else codes


@dataclass(frozen=True, eq=False)
class Origin:
    """What a user's learner is shown: the sample's names and clusters, and the target's units."""

    sample: Sample
    target: Array
    centre: float
    scale: float


@dataclass(frozen=True, eq=False)
class Task:
    """Predict `target` from standardised covariates and the arm.

    The first `n_modifiers` covariates are crossed with the arm. A variance task has a `floor`,
    and a target with mean 1. Arms are coded by `Sample.arm_rank`, so labels cannot matter.
    With a `link`, predictions are on its scale, and leave out the `log_exposure`.
    """

    covariates: Array
    arm: Array
    arm_rank: Array
    target: Array
    weights: Array
    n_modifiers: int = 0
    sees_arm: bool = True
    floor: float | None = None
    deviance: bool = False
    origin: Origin | None = None
    link: Link | None = None
    log_exposure: Array | None = None

    @property
    def n_arms(self) -> int:
        return len(self.arm_rank)

    @property
    def is_variance(self) -> bool:
        return self.floor is not None

    @cached_property
    def arm_codes(self) -> Array:
        return even_codes(self.n_arms) if self.sees_arm else np.empty((self.n_arms, 0))

    def plain_features(self, rows: Array, arm: Array) -> Array:
        """Covariates and arm codes; a column of zeros if there are neither."""
        features = np.hstack([self.covariates[rows], self.arm_codes[arm]])
        return features if features.shape[1] else np.zeros((len(rows), 1))

    def interactions(self, rows: Array, arm: Array) -> Array:
        modifiers = self.covariates[rows, : self.n_modifiers]
        return (modifiers[:, :, None] * self.arm_codes[arm][:, None, :]).reshape(len(rows), -1)

    def joint_features(self, rows: Array, arm: Array) -> Array:
        return np.hstack([self.plain_features(rows, arm), self.interactions(rows, arm)])

    def joint_names(self, sample: Sample) -> list[str]:
        """The names of `joint_features`."""
        ranked = [sample.arms[k] for k in np.argsort(self.arm_rank)]
        arms = [f"arm={arm}" for arm in ranked[self.n_arms - self.arm_codes.shape[1] :]]
        covariates = list(sample.covariate_names)
        products = [f"{name}*{arm}" for name in covariates[: self.n_modifiers] for arm in arms]
        return [*covariates, *arms, *products] or ["zero"]

    def offset(self, rows: Array) -> Array:
        return np.zeros(len(rows)) if self.log_exposure is None else self.log_exposure[rows]

    def as_rates(self) -> Task:
        """The same task for a learner that knows no link: the target per unit of exposure."""
        exposure = 1.0 if self.log_exposure is None else np.exp(self.log_exposure)
        target, weights = self.target / exposure, self.weights * exposure
        return replace(self, target=target, weights=weights, link=None, log_exposure=None)

    def level(self, rows: Array | slice = slice(None)) -> float:
        """The best constant prediction for these rows."""
        if self.link is None:
            return float(np.average(self.target[rows], weights=self.weights[rows]))
        # Half a row at the middle of the scale keeps a fold with no events finite.
        rate, n = self.as_rates().level(rows), len(self.target[rows])
        return float(self.link.of(np.array((n * rate + 0.25) / (n + 0.5))))

    def linked(self, rates: Array) -> Array:
        """From the predictions of a learner that knows no link, and may leave the range."""
        if self.link is None:
            return rates
        typical = float(self.link.mean(np.array(self.level())))
        return self.link.of(self.link.inside(rates, typical, _LEAST_SHARE))

    def loss(self, rows: Array, predicted: Array) -> Array:
        """The summed loss of each column of `predicted` on these rows."""
        target = self.target[rows, None]
        predicted = predicted.reshape(len(rows), -1)
        if self.link is not None:
            linear = predicted + self.offset(rows)[:, None]
            return self.weights[rows] @ self.link.deviance(target, linear)
        if self.floor is not None:
            predicted = np.maximum(predicted, self.floor)
        if not self.deviance:
            return self.weights[rows] @ (target - predicted) ** 2
        ratio = np.maximum(target, 1e-12) / predicted
        return 2 * self.weights[rows] @ (ratio - 1 - np.log(ratio))

    def tuning_loss(self, fold: Fold, predict: RowFunction) -> Array:
        return self.loss(fold.tuning, predict(fold.tuning, self.arm[fold.tuning]))

    def observed(self, by_arm: Array) -> Array:
        return by_arm[np.arange(len(by_arm)), self.arm]

    def mean_loss(self, by_arm: Array) -> float:
        rows = np.arange(len(by_arm))
        return float(self.loss(rows, self.observed(by_arm))[0] / self.weights.sum())


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A candidate's n×K predictions, each from fits that did not see the row.

    A candidate is tried on the first splits alone, and `on_all_splits` finishes it.
    """

    name: str
    by_arm: Array
    tuning: str = ""
    on_all_splits: Callable[[], HeldOut] | None = None
    ignored_weights: bool = False

    def finished_by(
        self, folds: Folds, on_later_splits: Callable[[Folds], Array], n_done: int = 1
    ) -> HeldOut:
        if folds.n_splits == n_done:
            return self

        def finish() -> HeldOut:
            later = on_later_splits(folds.later(n_done))
            return replace(self, by_arm=later + (self.by_arm - later) * n_done / folds.n_splits)

        return replace(self, on_all_splits=cache(finish))

    def finished(self) -> HeldOut:
        return self.on_all_splits() if self.on_all_splits else self


@dataclass(frozen=True)
class CandidateScores:
    """How the candidates for one nuisance function fared, as plain data."""

    loss_name: str
    names: tuple[str, ...]
    tunings: tuple[str, ...]
    losses: tuple[float, ...]
    weights: tuple[float, ...]
    selected: str
    n_floored: int = 0
    unweighted: tuple[str, ...] = ()  # users' learners that could not take the weights

    @classmethod
    def of(
        cls, loss_name: str, entered: Sequence[Any], losses: Any, weights: Array, best: int
    ) -> CandidateScores:
        """Each of the candidates that `entered` has a name and a tuning."""
        names, tunings = tuple(one.name for one in entered), tuple(one.tuning for one in entered)
        losses = tuple(map(float, losses))
        return cls(loss_name, names, tunings, losses, tuple(weights.tolist()), names[best])


def predict_held_out(task: Task, folds: Folds, predictors: list[RowFunction]) -> Array:
    """Every row's prediction under every arm: the mean over the folds that held it out."""
    arms = np.arange(task.n_arms if task.sees_arm else 1)

    def on_test_rows(fold: Fold, predict: RowFunction) -> Array:
        by_arm = np.empty((len(fold.test), task.n_arms))
        for start in range(0, len(fold.test), _CHUNK_ROWS):
            rows = fold.test[start : start + _CHUNK_ROWS]
            predicted = predict(np.tile(rows, len(arms)), np.repeat(arms, len(rows)))
            by_arm[start : start + _CHUNK_ROWS] = predicted.reshape(len(arms), len(rows)).T
        return by_arm

    return folds.average(folds.map(on_test_rows, predictors))
