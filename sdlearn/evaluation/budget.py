"""A tree that treats no more than a share of the patients.

A price on treating gives the best tree for some shares only: one large group can go in or out as a
whole. So the trees on either side of the budget are then mended, a question at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.columns.values import Columns
from sdlearn.evaluation.tree_search import Tree, TreeSearch
from sdlearn.options import Array

_BISECTIONS = 12
_ROUNDING = 1e-12


def _split(tree: Tree, yes: Tree, no: Tree) -> Tree:
    """A question whose answers lead to the same arm is dropped."""
    return yes if yes.condition is None and yes == no else replace(tree, yes=yes, no=no)


@dataclass(frozen=True, eq=False)
class Budgeted:
    """`gains` are over the reference, rows × arms. The rows' `weights` sum to 1."""

    search: TreeSearch
    columns: Columns
    gains: Array
    weights: Array
    budget: float

    def _arms(self, tree: Tree) -> Array:
        return tree.arms(self.columns, len(self.gains))

    def _worth(self, tree: Tree) -> float:
        """Its mean gain, or minus infinity if it passes the budget."""
        arms = self._arms(tree)
        if self.weights @ (arms > 0) > self.budget + _ROUNDING:
            return -np.inf
        return float(self.weights @ self.gains[np.arange(len(arms)), arms])

    def _changes(self, tree: Tree, rows: Array, treated: Array, depth: int) -> Iterator[Tree]:
        """With one branch replaced by the best question that the rest of the budget allows."""
        room = self.budget + _ROUNDING - self.weights @ (treated & ~rows)
        if not depth or room < 0:
            return
        rewards = self.weights[:, None] * self.gains
        yield self.search.affordable_cut(rewards, np.flatnonzero(rows), self.weights, room)
        if tree.condition is not None and tree.yes is not None and tree.no is not None:
            meets = tree.condition.holds(self.columns)
            for one in self._changes(tree.yes, rows & meets, treated, depth - 1):
                yield _split(tree, one, tree.no)
            for one in self._changes(tree.no, rows & ~meets, treated, depth - 1):
                yield _split(tree, tree.yes, one)

    def _mended(self, tree: Tree, depth: int) -> Tree:
        everyone, tolerance = np.ones(len(self.gains), dtype=bool), 1e-9 * abs(self.gains).max()
        while True:
            best = max(self._changes(tree, everyone, self._arms(tree) > 0, depth), key=self._worth)
            if self._worth(best) <= self._worth(tree) + tolerance:
                return tree
            tree = best

    def best(self, depth: int) -> Tree:
        def at(price: float) -> Tree:
            charges = price * (np.arange(self.gains.shape[1]) > 0)
            rewards = self.weights[:, None] * (self.gains - charges)
            return self.search.best(rewards, depth, exact=not price)

        within, beyond, low, high = Tree(), at(0.0), 0.0, float(self.gains.max())
        if self._worth(beyond) > -np.inf:
            return beyond
        for _ in range(_BISECTIONS if depth > 1 else 0):
            tree = at(price := (low + high) / 2)
            if self._worth(tree) > -np.inf:
                within, high = tree, price
            else:
                beyond, low = tree, price
        return max((self._mended(one, depth) for one in (Tree(), within, beyond)), key=self._worth)
