"""The value of a rule: the mean outcome if everyone were treated as it says."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.inference.covariance import robust_estimate
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

_STEADY_ROWS = 50


@dataclass(frozen=True, eq=False)
class Values:
    """The values of some rules, and of every single arm.

    `estimate` holds the rules' values and then each single arm's. `shares` is rules × arms. Where
    rules were `relearned`, `shares` is theirs and `final_shares` that of the rules as fitted.
    `least_variance` is, for each rule and each label, a floor under their difference's variance.
    """

    estimate: Estimate
    rules: tuple[str, ...]
    arms: tuple[object, ...]
    shares: Array
    method: str
    cross_validated: bool
    maximize: bool
    final_shares: Array | None = None
    relearned: tuple[bool, ...] | None = None
    least_variance: Array | None = None
    is_risk: bool = False

    @property
    def labels(self) -> list[str]:
        return [*self.rules, *(f"all {arm}" for arm in self.arms)]

    def table(self, alpha: float) -> pd.DataFrame:
        table = self.estimate.table(np.eye(len(self.labels)), alpha).set_axis(self.labels)
        if self.is_risk:
            shown = ["coef", "ci_lower", "ci_upper"]
            table[shown] = table[shown].clip(0, 1)
        return table

    def single_arm(self, rule: int) -> int | None:
        """The arm that a rule, as fitted, gives to everyone."""
        shares = (self.shares if self.final_shares is None else self.final_shares)[rule]
        return int(shares.argmax()) if np.count_nonzero(shares) == 1 else None

    def differences(self, alpha: float) -> pd.DataFrame:
        """Each rule minus each later rule and each single arm."""
        labels, unit, count = self.labels, np.eye(len(self.labels)), len(self.rules)
        pairs = [(i, j) for i in range(count) for j in range(i + 1, len(labels))]
        functionals = np.array([unit[i] - unit[j] for i, j in pairs])
        variances = self.estimate.standard_errors(functionals) ** 2
        if self.least_variance is not None:
            variances = np.maximum(variances, [self.least_variance[pair] for pair in pairs])
        gaps = functionals @ self.estimate.coefficients
        each = replace(self.estimate, coefficients=gaps, covariance=np.diag(variances))
        table = each.table(np.eye(len(pairs)), alpha)
        # A rule that is a single arm differs from that arm by exactly nothing.
        same = variances <= 1e-12 * self.estimate.covariance.diagonal().min()
        same |= [self.single_arm(i) == j - count for i, j in pairs]
        table.loc[same, :] = [0.0, 0.0, np.nan, 1.0, 0.0, 0.0]
        names = [(labels[i], labels[j]) for i, j in pairs]
        return table.set_axis(pd.MultiIndex.from_tuples(names, names=["rule", "versus"]))

    def verdicts(self, alpha: float) -> Array:
        """Rules × arms: 1 where the rule is shown to be better, -1 where worse, else 0."""
        table = self.differences(alpha)
        sign = (table.ci_lower > 0).astype(int) - (table.ci_upper < 0).astype(int)
        by_rule = [sign.loc[rule].to_numpy()[-len(self.arms) :] for rule in self.rules]
        return np.array(by_rule) * (1 if self.maximize else -1)


def _value(
    scores: Scores, rows: Array, choice: Array, method: str, name: str
) -> tuple[float, Array]:
    """The value of giving each of these rows the arm in `choice`, and their influence on it."""
    sample = scores.sample
    case = sample.design.take(rows).shares
    if method == "aipw":
        values = scores.values[rows, choice]
        return float(case @ values), case * (values - case @ values)
    weights = case * (sample.arm[rows] == choice) * scores.inverse_probability[rows]
    if np.count_nonzero(weights) < 2:
        raise InputError(
            f"Fewer than two rows received the arm that {name} gives them, so its "
            "inverse-probability value is undefined. Use more rows."
        )
    time = scores.row_weights[rows] / (case @ scores.row_weights[rows])
    weights /= weights @ time
    value = weights @ sample.outcome[rows]
    return value, weights * (sample.outcome[rows] - value * time) + value * (time - 1) * case


def _extrapolation_errors(scores: Scores, rows: Array, choice: Array) -> Array:
    """By arm: the error that a rule's value gets from rows with no counterpart there."""
    shares = np.zeros((scores.sample.n, scores.sample.n_arms))
    shares[rows, choice] = scores.sample.design.take(rows).shares
    return np.sqrt(scores.extrapolation_variance(shares))


def _least_variance(choices: Array, covariance: Array, n_arms: int) -> Array:
    """Two rules that part on a few rows cannot learn their difference's spread from those alone.

    The rows that they lack to `_STEADY_ROWS` are taken to spread as whole arms differ.
    """
    own = covariance.diagonal()
    variances = own[:, None] + own - 2 * covariance
    per_row = variances[-n_arms:, -n_arms:].sum() / (n_arms * (n_arms - 1)) / choices.shape[1]
    apart = np.array([(choices != one).sum(axis=1) for one in choices[:-n_arms]])
    trust = np.minimum(apart / _STEADY_ROWS, 1)
    return trust * variances[:-n_arms] + (1 - trust) * apart * per_row


def _shares(choices: Iterable[Array], n_arms: int) -> Array:
    return np.array([np.bincount(one, minlength=n_arms) / len(one) for one in choices])


def estimate_values(
    held_out: HeldOutPredictions,
    choices: dict[str, Array],
    method: str,
    final: dict[str, Array],
    costs: Array | None = None,
) -> Values:
    """`final` has what each fitted rule chooses for every row; the others are the user's own.

    Every rule and single arm is charged the arms' `costs`.
    """
    scores, sample = held_out.scores, held_out.scores.sample
    rows, design = np.flatnonzero(held_out.evaluated), held_out.evaluated_design()
    named = [(repr(name), choice[rows]) for name, choice in choices.items()]
    named += [(f"all {arm!r}", np.full(len(rows), k)) for k, arm in enumerate(sample.arms)]
    estimates = [_value(scores, rows, choice, method, name) for name, choice in named]
    if costs is not None:
        case = design.shares
        charges = [costs[choice] * (-1 if held_out.settings.maximize else 1) for _, choice in named]
        estimates = [
            (value + case @ one, own + case * (one - case @ one))
            for (value, own), one in zip(estimates, charges, strict=True)
        ]
    values, influences = zip(*estimates, strict=True)
    parts = np.column_stack(influences)
    if design.weights_differ:  # a heavy row pulls the value towards itself, and so hides its error
        parts = parts / np.maximum(1 - design.shares, 1e-6)[:, None]
    covariance = design.covariance_of_sums(parts)
    chosen = np.array([choice for _, choice in named])
    if sample.propensity.candidates:
        errors = np.array([_extrapolation_errors(scores, rows, one) for one in chosen])
        covariance += errors @ errors.T
    return Values(
        robust_estimate(np.array(values), covariance, design, len(rows) - 1),
        tuple(choices),
        sample.arms,
        _shares(chosen[: len(choices)], sample.n_arms),
        method,
        held_out.cross_validated,
        held_out.settings.maximize,
        _shares((choices | final).values(), sample.n_arms) if held_out.cross_validated else None,
        tuple(held_out.cross_validated and name in final for name in choices),
        _least_variance(chosen, covariance, sample.n_arms),
        scores.kind.is_risk(sample) and costs is None,
    )
