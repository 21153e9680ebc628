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
from sdlearn.evaluation.policy import BestArm, Policy
from sdlearn.evaluation.tree_search import MOST_DEPTH, Tree, best_tree
from sdlearn.exceptions import InputError
from sdlearn.options import Array, check_fraction, is_integer, is_number

_BISECTIONS = 12


def least_gain(threshold: Any, ratio: bool) -> float:
    """A threshold on the scale of the rule. A ratio and its reciprocal ask for the same gain."""
    if not is_number(threshold) or not np.isfinite(threshold) or (ratio and threshold < 0):
        what = "a ratio, such as 0.8" if ratio else "a number in the outcome's units"
        raise InputError(f"threshold must be {what}, not {threshold!r:.60}.")
    return abs(float(np.log(threshold or 1))) if ratio else float(threshold)


@dataclass(frozen=True, eq=False)
class Constraints:
    """What was asked of a policy, and what meets it. `thresholds` are gains, one for each arm.

    `price` is the further gain that the budget asks for. With `ratio` gains are logs of ratios.
    """

    thresholds: Array
    budget: float | None
    depth: int | None
    ratio: bool
    price: float = 0.0
    tree: Tree | None = None

    @classmethod
    def read(
        cls, threshold: Any, budget: Any, depth: Any, arms: tuple[Any, ...], ratio: bool
    ) -> Constraints:
        thresholds = np.zeros(len(arms))
        if isinstance(threshold, Mapping):
            for label, value in threshold.items():
                thresholds[arm_position(label, arms, "A key of threshold")] = least_gain(
                    value, ratio
                )
            if thresholds[0]:
                raise InputError(
                    f"threshold is a benefit over the reference, {arms[0]!r}, which can have none "
                    "of its own."
                )
        else:
            thresholds[1:] = least_gain(threshold, ratio)
        if budget is not None:
            check_fraction("budget", budget, closed=True)
        if depth is not None and not (is_integer(depth) and 1 <= depth <= MOST_DEPTH):
            raise InputError(f"depth must be a whole number from 1 to {MOST_DEPTH}, not {depth!r}.")
        return cls(
            thresholds,
            None if budget is None else float(budget),
            None if depth is None else int(depth),
            ratio,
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
class Constrained(Policy):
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
        found = self.constraints
        return None if found.ratio or not found.thresholds.any() else found.thresholds

    def recommend(self, patients: Patients) -> Array:
        found = self.constraints
        if found.tree is not None:
            return found.tree.arms(patients.variables(), len(patients.exog))
        return (self.gains(self.effects(patients)) + found.thresholds - found.hurdles).argmax(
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
        gains, weights = (
            self.gains(self.effects(fitted_patients(data, rows))),
            data.sample.case_weights[rows],
        )
        if asked.depth is None:
            assert asked.budget is not None
            return replace(
                self,
                constraints=replace(
                    asked, price=_price(gains[:, 1:].max(axis=1), weights, asked.budget)
                ),
            )
        return replace(
            self,
            constraints=replace(
                asked, tree=_tree(data, rows, gains, weights, asked.depth, asked.budget)
            ),
        )


def _tree(
    data: Data, rows: Any, gains: Array, weights: Array, depth: int, budget: float | None
) -> Tree:
    """Under a budget, the best of the trees that are best at some price for treating."""
    covariates = rule_covariates(data)
    columns = take({name: one.column for name, one in covariates.items()}, rows)
    axes = axes_of({name: replace(one, column=columns[name]) for name, one in covariates.items()})
    treats = np.arange(gains.shape[1]) > 0

    def at(price: float) -> tuple[Tree, float]:
        tree = best_tree(axes, weights[:, None] * (gains - price * treats), depth)
        return tree, float(np.average(tree.arms(columns, len(gains)) > 0, weights=weights))

    tree, share = at(0.0)
    if budget is None or share <= budget:
        return tree
    best, low, high = Tree(), 0.0, float(gains.max())
    for _ in range(_BISECTIONS):
        tree, share = at(price := (low + high) / 2)
        best, low, high = (tree, low, price) if share <= budget else (best, price, high)
    return best
