"""A policy under a threshold of benefit, a budget, or the form of a tree."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlearn.data.columns.arms import arm_position
from sdlearn.data.columns.values import take
from sdlearn.data.samples.new_data import Patients, fitted_patients
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.subgroups import rule_covariates
from sdlearn.data.samples.variables import axes_of
from sdlearn.evaluation.budget import Budgeted
from sdlearn.evaluation.policy import BestArm, Rule
from sdlearn.evaluation.tree_search import MOST_DEPTH, Tree, TreeSearch
from sdlearn.exceptions import InputError
from sdlearn.options import Array, check_count, check_fraction, is_integer

_LEAST_LEAF, _LEAST_LEAF_SHARE = 10, 0.02
_SPENT = 0.95  # of the budget


@dataclass(frozen=True, eq=False)
class Constraints:
    """What was asked of a policy, and what meets it. `thresholds` are gains, one for each arm.

    `price` is the further gain that the budget asks for. With `ratio` gains are logs of ratios.
    If a budget is not used up, `unspent` has the shares that are treated and predicted to gain.
    """

    thresholds: Array
    budget: float | None
    depth: int | None
    ratio: bool
    price: float = 0.0
    tree: Tree | None = None
    min_leaf: int | None = None
    unspent: tuple[float, float] | None = None

    @classmethod
    def read(
        cls,
        threshold: Any,
        limits: tuple[Any, Any, Any],
        arms: tuple[Any, ...],
        as_gain: Callable[[Any], float],
        ratio: bool,
    ) -> Constraints:
        """The `limits` are the budget, the depth and the least size of a leaf."""
        thresholds, (budget, depth, min_leaf) = np.zeros(len(arms)), limits
        if isinstance(threshold, Mapping):
            for label, value in threshold.items():
                thresholds[arm_position(label, arms, "A key of threshold")] = as_gain(value)
            if thresholds[0]:
                raise InputError(
                    f"threshold is a benefit over the reference, {arms[0]!r}, which can have none "
                    "of its own."
                )
        else:
            thresholds[1:] = as_gain(threshold)
        if min_leaf is not None:
            check_count("min_leaf", min_leaf, 1)
            if depth is None:
                raise InputError("min_leaf applies only to a tree. Give depth too.")
        if budget is not None:
            check_fraction("budget", budget, closed=True)
        if depth is not None and not (is_integer(depth) and 1 <= depth <= MOST_DEPTH):
            raise InputError(f"depth must be a whole number from 1 to {MOST_DEPTH}, not {depth!r}.")
        return cls(
            thresholds,
            None if budget is None else float(budget),
            None if depth is None else int(depth),
            ratio,
            min_leaf=None if min_leaf is None else int(min_leaf),
        )

    @property
    def hurdles(self) -> Array:
        """The gain that each arm must pass."""
        return self.thresholds + np.append(0, np.full(len(self.thresholds) - 1, self.price))


def _price(gains: Array, weights: Array, budget: float) -> float:
    """The least gain that at most this share of the rows pass. Tied rows go together."""
    order = np.argsort(-gains)
    allowed = int(
        np.searchsorted(weights[order].cumsum(), budget * weights.sum() * (1 + 1e-12), "right")
    )
    if allowed == len(gains) or gains[order[allowed]] <= 0:
        return 0.0
    if budget == 0:
        return np.inf
    first_out = gains[order[allowed]]
    return float(
        (first_out + gains[gains > first_out].min(initial=2 * gains.max())) / 2
        if (gains > first_out).any()
        else first_out * (1 + 1e-9)
    )


@dataclass(frozen=True, eq=False)
class Constrained(Rule):
    """The `base` rule's effects, turned into decisions under some constraints."""

    base: BestArm
    constraints: Constraints
    data: Callable[[], Data]

    def effects(self, patients: Patients) -> Array:
        return self.base.effects(patients)

    def gains(self, effects: Array) -> Array:
        """Each arm's benefit over the reference, less its threshold."""
        return (effects - effects[:, :1]) * (
            1 if self.base.maximize else -1
        ) - self.constraints.thresholds

    @property
    def costs(self) -> Array | None:
        asked = self.constraints
        return None if asked.ratio or not asked.thresholds.any() else asked.thresholds

    def recommend(self, patients: Patients) -> Array:
        asked = self.constraints
        if asked.tree is not None:
            return asked.tree.arms(patients.variables(), len(patients.exog))
        return (self.gains(self.effects(patients)) + asked.thresholds - asked.hurdles).argmax(
            axis=1
        )

    def refit(self, rows: Array) -> Constrained:
        return replace(self, base=self.base.refit(rows)).learned(rows)

    def learned(self, rows: Any = slice(None)) -> Constrained:
        """With the cut-off and the tree fixed on these training rows."""
        asked = self.constraints
        if asked.budget is None and asked.depth is None:
            return self
        data = self.data()
        patients, weights = fitted_patients(data, rows), data.sample.design.weights[rows]
        gains, weights = self.gains(self.effects(patients)), weights / weights.sum()
        if asked.depth is not None:
            asked = _with_tree(asked, data, rows, gains, weights)
        if asked.budget is None:
            return replace(self, constraints=asked)
        best = gains[:, 1:].max(axis=1)
        if asked.depth is None:
            asked = replace(asked, price=_price(best, weights, asked.budget))
        treated = float(weights @ (replace(self, constraints=asked).recommend(patients) > 0))
        is_spent = treated >= _SPENT * (asked.budget or 0) - weights.mean()
        unspent = None if is_spent else (treated, float(weights @ (best > 0)))
        return replace(self, constraints=replace(asked, unspent=unspent))


def _with_tree(
    asked: Constraints, data: Data, rows: Any, gains: Array, weights: Array
) -> Constraints:
    covariates, sample = rule_covariates(data), data.sample
    columns = take({name: one.column for name, one in covariates.items()}, rows)
    axes = axes_of({name: replace(one, column=columns[name]) for name, one in covariates.items()})
    patients = np.ones(sample.n)
    if (
        sample.visits.time is not None and sample.design.groups is not None
    ):  # a patient's visits count as one
        patients /= np.bincount(sample.design.groups)[sample.design.groups]
    min_leaf = asked.min_leaf or max(_LEAST_LEAF, round(_LEAST_LEAF_SHARE * patients.sum()))
    # A tree that is relearned on some of the rows keeps the same least share of them.
    sizes = patients[rows] * patients.sum() / patients[rows].sum() / min_leaf
    search, depth = TreeSearch(axes, weights[:, None] * gains, sizes), asked.depth or 0
    if asked.budget is None:
        tree = search.best(weights[:, None] * gains, depth)
    else:
        tree = Budgeted(search, columns, gains, weights, asked.budget).best(depth)
    return replace(asked, tree=tree, min_leaf=min_leaf)
