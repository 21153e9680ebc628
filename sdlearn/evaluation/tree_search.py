"""The tree with the least regret: exact to depth 2, and deeper by looking two levels ahead."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np

from sdlearn.data.columns.values import Columns
from sdlearn.data.samples.conditions import Axis, Condition
from sdlearn.options import Array

MOST_DEPTH = 4
_MOST_LEVELS_IN_FULL = 7


@dataclass(frozen=True)
class Tree:
    """A leaf gives its `arm`. A split sends the rows that meet its `condition` to `yes`."""

    arm: int = 0
    condition: Condition | None = None
    yes: Tree | None = None
    no: Tree | None = None

    def leaves(
        self, path: tuple[Condition, ...] = ()
    ) -> Iterator[tuple[tuple[Condition, ...], int]]:
        """Each leaf's conditions and arm, from left to right."""
        if self.condition is None or self.yes is None or self.no is None:
            yield path, self.arm
        else:
            yield from self.yes.leaves((*path, self.condition))
            yield from self.no.leaves((*path, self.condition.opposite()))

    def leaf_of(self, columns: Columns, n_rows: int) -> Array:
        found = np.zeros(n_rows, dtype=np.intp)
        for k, (path, _) in enumerate(self.leaves() if n_rows else ()):
            found[
                np.logical_and.reduce(
                    [np.ones(n_rows, dtype=bool), *(one.holds(columns) for one in path)]
                )
            ] = k
        return found

    def arms(self, columns: Columns, n_rows: int) -> Array:
        return np.array([arm for _, arm in self.leaves()])[self.leaf_of(columns, n_rows)]


@dataclass(frozen=True, eq=False)
class _Order:
    """A way to line the rows up for a cut. For a factor, `places` gives each level's place."""

    axis: Axis
    places: Array | None = None

    @property
    def codes(self) -> Array:
        return self.axis.codes if self.places is None else self.places[self.axis.codes]

    def condition(self, code: int, rows: Array) -> Condition:
        if self.places is None:
            return self.axis.up_to(code, rows)
        return self.axis.among(np.flatnonzero(self.places[:-1] <= code))


def _orders(axis: Axis, regret: Array) -> Iterator[_Order]:
    """A factor is split every way, or if it has many levels, in the order of their mean gains."""
    count = len(axis.values)
    if axis.kind != "levels":
        yield _Order(axis)
    elif count <= _MOST_LEVELS_IN_FULL:
        free = range(count - (axis.codes < count).all())  # a missing value always goes right
        for size in range(1, len(free) + 1):
            for inside in combinations(free, size):
                yield _Order(axis, 1 - np.isin(np.arange(count + 1), inside))
    else:
        sizes = np.maximum(np.bincount(axis.codes, minlength=count), 1)[:count]
        for gain in (regret[:, :1] - regret[:, 1:]).T:
            means = np.bincount(axis.codes, gain, count)[:count] / sizes
            yield _Order(axis, np.append(np.argsort(np.argsort(means, kind="stable")), count))


class _CutSearch:
    """Among some rows. `codes` is orders × rows, and `regret` rows × arms, never below 0."""

    def __init__(self, codes: Array, regret: Array) -> None:
        self.rows = np.argsort(codes, axis=1, kind="stable")
        self.codes, self.sorted = codes, np.take_along_axis(codes, self.rows, axis=1)
        # A cut can only follow the last of some tied rows. The last row of all means no cut.
        self.barred = np.where(np.diff(self.sorted, axis=1, append=-1) != 0, 0.0, np.inf)
        # The first arm's regret, and what each other arm adds to it.
        self.first, self.regret = (
            regret[:, 0],
            (regret[:, 1:] - regret[:, :1]).T[:, self.rows].copy(),
        )
        self.totals = self.regret.cumsum(axis=2)
        self.tolerance = 1e-10 * regret.sum()

    def _losses(self, totals: Array) -> Array:
        """Of each cut, less the regret of the first arm for all."""
        left, right = (
            reduce(np.minimum, totals, 0.0),
            reduce(np.minimum, totals[:, :, -1:] - totals, 0.0),
        )
        return np.asarray(left + right + self.barred)

    def one_cut(self) -> tuple[float, int, int]:
        """The least regret, with its order and code."""
        losses = self._losses(self.totals) + self.first.sum()
        order, place = np.unravel_index(
            np.argmax(losses <= losses.min() + self.tolerance), losses.shape
        )
        return float(losses[order, place]), int(order), int(self.sorted[order, place])

    def _sides(self, order: int, code: int) -> tuple[float, float]:
        """The least regret on each side of a cut, with one more cut there."""
        inside = self.codes[order] <= code
        left = (self.regret * inside[self.rows]).cumsum(axis=2)
        sides = (left, inside), (self.totals - left, ~inside)
        one, other = (
            float(self._losses(totals).min() + self.first @ rows) for totals, rows in sides
        )
        return one, other

    def two_levels(self) -> tuple[float, int, int]:
        """The same for the first cut of the best tree of depth 2, by branch and bound.

        As a cut moves right, the regret on its left can only rise, and that on its right only fall.
        """
        best = self.one_cut()
        cuts = [np.unique(one)[:-1] for one in self.sorted]
        stretches = [
            (0.0, order, 0, len(one), 0.0, 0.0) for order, one in enumerate(cuts) if len(one)
        ]
        while stretches and stretches[0][0] < best[0] - self.tolerance:
            _, order, start, stop, least_left, least_right = heapq.heappop(stretches)
            middle = (start + stop) // 2
            left, right = self._sides(order, cuts[order][middle])
            if left + right < best[0] - self.tolerance:
                best = left + right, order, int(cuts[order][middle])
            if start < middle:
                heapq.heappush(
                    stretches, (least_left + right, order, start, middle, least_left, right)
                )
            if middle + 1 < stop:
                heapq.heappush(
                    stretches, (left + least_right, order, middle + 1, stop, left, least_right)
                )
        return best


def _grown(orders: Sequence[_Order], codes: Array, regret: Array, rows: Array, depth: int) -> Tree:
    totals = regret[rows].sum(axis=0)
    leaf = Tree(int(totals.argmin()))
    if not depth or not orders or totals.min() == 0:
        return leaf
    search = _CutSearch(codes[:, rows], regret[rows])
    loss, order, code = search.one_cut() if depth == 1 else search.two_levels()
    if loss >= totals.min() - search.tolerance:
        return leaf
    inside = codes[order, rows] <= code
    yes, no = (_grown(orders, codes, regret, rows[side], depth - 1) for side in (inside, ~inside))
    return replace(leaf, condition=orders[order].condition(code, rows), yes=yes, no=no)


def best_tree(axes: Sequence[Axis], rewards: Array, depth: int) -> Tree:
    """The tree with the largest sum of `rewards`, which are rows × arms."""
    regret = rewards.max(axis=1, keepdims=True) - rewards
    orders = [order for axis in axes for order in _orders(axis, regret)]
    codes = np.array([one.codes for one in orders], dtype=np.int32).reshape(
        len(orders), len(regret)
    )
    return _grown(orders, codes, regret, np.arange(len(regret)), depth)
