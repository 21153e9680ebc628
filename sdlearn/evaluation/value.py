"""The value of a rule: the mean outcome if everyone were treated as it says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.evaluation.scores import Scoring
from sdlearn.exceptions import InputError
from sdlearn.inference.covariance import covariance_of_sums, robust_estimate
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array


@dataclass(frozen=True, eq=False)
class Values:
    """`estimate` holds the rules' values and then each single arm's. `shares` is rules × arms."""

    estimate: Estimate
    rules: tuple[str, ...]
    arms: tuple[object, ...]
    shares: Array
    method: str
    cross_validated: bool
    maximize: bool

    @property
    def labels(self) -> list[str]:
        return [*self.rules, *(f"all {arm}" for arm in self.arms)]

    def table(self, alpha: float) -> pd.DataFrame:
        return self.estimate.table(np.eye(len(self.labels)), alpha).set_axis(self.labels)

    def differences(self, alpha: float) -> pd.DataFrame:
        """Each rule minus each later rule and each single arm."""
        labels, unit = self.labels, np.eye(len(self.labels))
        pairs = [(i, j) for i in range(len(self.rules)) for j in range(i + 1, len(labels))]
        table = self.estimate.table(np.array([unit[i] - unit[j] for i, j in pairs]), alpha)
        # A rule that is a single arm differs from that arm by exactly nothing.
        same = table.std_err <= 1e-6 * np.sqrt(self.estimate.covariance.diagonal().min())
        table.loc[same, :] = [0.0, 0.0, np.nan, 1.0, 0.0, 0.0]
        names = [(labels[i], labels[j]) for i, j in pairs]
        return table.set_axis(pd.MultiIndex.from_tuples(names, names=["rule", "versus"]))

    def verdicts(self, alpha: float) -> Array:
        """Rules × arms: 1 where the rule is shown to be better, -1 where worse, else 0."""
        table = self.differences(alpha)
        sign = (table.ci_lower > 0).astype(int) - (table.ci_upper < 0).astype(int)
        by_rule = [sign.loc[rule].to_numpy()[-len(self.arms) :] for rule in self.rules]
        return np.array(by_rule) * (1 if self.maximize else -1)


def _value(scoring: Scoring, choice: Array, method: str, name: str) -> tuple[float, Array]:
    """The value of giving each row the arm in `choice`, and each row's influence on it."""
    sample = scoring.sample
    if method == "aipw":
        scores = scoring.scores[np.arange(sample.n), choice]
        return scores.mean(), (scores - scores.mean()) / sample.n
    weights = (sample.arm == choice) / sample.observed(scoring.propensity.by_arm)
    if np.count_nonzero(weights) < 2:
        raise InputError(
            f"Fewer than two rows received the arm that {name} gives them, so its "
            "inverse-probability value is undefined. Use more rows."
        )
    weights /= weights.sum()
    value = weights @ sample.outcome
    return value, weights * (sample.outcome - value)


def estimate_values(held_out: HeldOutPredictions, choices: dict[str, Array], method: str) -> Values:
    scoring, sample = held_out.scoring, held_out.scoring.sample
    named = [(repr(name), choice) for name, choice in choices.items()]
    named += [(f"all {arm!r}", np.full(sample.n, k)) for k, arm in enumerate(sample.arms)]
    values, influences = zip(*(_value(scoring, c, method, name) for name, c in named), strict=True)
    covariance = covariance_of_sums(np.column_stack(influences), sample.groups)
    shares = [np.bincount(one, minlength=sample.n_arms) / sample.n for one in choices.values()]
    return Values(
        robust_estimate(np.array(values), covariance, sample.groups, sample.n - 1),
        tuple(choices),
        sample.arms,
        np.array(shares),
        method,
        held_out.cross_validated,
        scoring.settings.maximize,
    )
