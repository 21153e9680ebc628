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
_ONE = 1 - 1e-9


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
    """A way to line the rows up for a cut. For a factor, `places` gives each level's place.

    Otherwise missing values come last, or with `missing_first` before all others.
    """

    axis: Axis
    places: Array | None = None
    missing_first: bool = False

    @property
    def codes(self) -> Array:
        if self.places is not None:
            return self.places[self.axis.codes]
        return (self.axis.codes + self.missing_first) % (len(self.axis.values) + 1)

    def condition(self, code: int, rows: Array) -> Condition:
        if self.places is None:
            return self.axis.up_to(code - self.missing_first, rows, missing=self.missing_first)
        return self.axis.among(np.flatnonzero(self.places <= code))


def _orders(axis: Axis, regret: Array) -> Iterator[_Order]:
    """A factor is split every way, or if it has many levels, in the order of their mean gains."""
    count = len(axis.values) + axis.is_missing.any()
    if axis.kind != "levels":
        yield _Order(axis)
        if axis.is_missing.any():
            yield _Order(axis, missing_first=True)
    elif count <= _MOST_LEVELS_IN_FULL:
        for size in range(1, count):
            for inside in combinations(range(count - 1), size):
                yield _Order(axis, 1 - np.isin(np.arange(count), inside))
    else:
        sizes = np.maximum(np.bincount(axis.codes, minlength=count), 1)
        for gain in (regret[:, :1] - regret[:, 1:]).T:
            means = np.bincount(axis.codes, gain, count) / sizes
            yield _Order(axis, np.argsort(np.argsort(means, kind="stable")))


class _CutSearch:
    """Among some rows. `codes` is orders × rows, and `regret` rows × arms, never below 0.

    The `sizes` of a leaf's rows must sum to 1 or more.
    """

    def __init__(self, codes: Array, regret: Array, sizes: Array) -> None:
        self.rows = np.argsort(codes, axis=1, kind="stable")
        self.codes, self.sorted = codes, np.take_along_axis(codes, self.rows, axis=1)
        # A cut can only follow the last of some tied rows. The last row of all means no cut.
        self.barred = np.where(np.diff(self.sorted, axis=1, append=-1) != 0, 0.0, np.inf)
        # The first arm's regret, and what each other arm adds to it.
        self.first, self.regret = (
            regret[:, 0],
            (regret[:, 1:] - regret[:, :1]).T[:, self.rows].copy(),
        )
        self.totals, self.sizes = self.regret.cumsum(axis=2), sizes[self.rows]
        self.sizes_so_far = self.sizes.cumsum(axis=1)
        self.tolerance = 1e-10 * regret.sum()

    def _losses(self, totals: Array) -> Array:
        """Of each cut, less the regret of the first arm for all."""
        left, right = (
            reduce(np.minimum, totals, 0.0),
            reduce(np.minimum, totals[:, :, -1:] - totals, 0.0),
        )
        return np.asarray(left + right + self.barred)

    @staticmethod
    def large_enough(sizes_so_far: Array) -> Array:
        """Which cuts leave enough on both sides. No cut at all always does."""
        allowed = np.minimum(sizes_so_far, sizes_so_far[:, -1:] - sizes_so_far) >= _ONE
        allowed[:, -1] = True
        return np.asarray(allowed)

    def one_cut(self) -> tuple[float, int, int]:
        """The least regret, with its order and code."""
        losses = self._losses(self.totals) + self.first.sum()
        losses[~self.large_enough(self.sizes_so_far)] = np.inf
        order, place = np.unravel_index(
            np.argmax(losses <= losses.min() + self.tolerance), losses.shape
        )
        return float(losses[order, place]), int(order), int(self.sorted[order, place])

    def _sides(self, order: int, code: int) -> tuple[float, float, float]:
        """The least regret on each side of a cut, with one more cut there, whatever the leaves.

        Third is the least on both together, with leaves that are large enough.
        """
        inside = self.codes[order] <= code
        marked, least, total = inside[self.rows], [], 0.0
        left, sizes = (self.regret * marked).cumsum(axis=2), (self.sizes * marked).cumsum(axis=1)
        sides = (left, sizes, inside), (self.totals - left, self.sizes_so_far - sizes, ~inside)
        for totals, own, rows in sides:
            losses, base = self._losses(totals), self.first @ rows
            least.append(float(losses.min() + base))
            allowed = self.large_enough(own) & (own[0, -1] >= _ONE)
            total += losses.min(where=allowed, initial=np.inf) + base
        return least[0], least[1], total

    def two_levels(self) -> tuple[float, int, int]:
        """The same for the first cut of the best tree of depth 2, by branch and bound.

        As a cut moves right, the regret on its left can only rise, and that on its right only fall.
        That holds without a least size of leaf, so the bounds ignore it.
        """
        best = self.one_cut()
        allowed = self.large_enough(self.sizes_so_far) & (self.barred == 0)
        cuts = [one[own][:-1] for one, own in zip(self.sorted, allowed, strict=True)]
        stretches = [
            (0.0, order, 0, len(one), 0.0, 0.0) for order, one in enumerate(cuts) if len(one)
        ]
        while stretches and stretches[0][0] < best[0] - self.tolerance:
            _, order, start, stop, least_left, least_right = heapq.heappop(stretches)
            middle = (start + stop) // 2
            left, right, both = self._sides(order, cuts[order][middle])
            if both < best[0] - self.tolerance:
                best = both, order, int(cuts[order][middle])
            if start < middle:
                heapq.heappush(
                    stretches, (least_left + right, order, start, middle, least_left, right)
                )
            if middle + 1 < stop:
                heapq.heappush(
                    stretches, (left + least_right, order, middle + 1, stop, left, least_right)
                )
        return best


class TreeSearch:
    """Trees on some `axes`, for `rewards` that are rows × arms.

    The `sizes` of a leaf's rows sum to 1 or more.
    """

    def __init__(self, axes: Sequence[Axis], rewards: Array, sizes: Array) -> None:
        self.orders = [order for axis in axes for order in _orders(axis, _regret(rewards))]
        codes = np.array([one.codes for one in self.orders], dtype=np.int32)
        self.codes, self.sizes = codes.reshape(len(self.orders), len(rewards)), sizes

    def best(self, rewards: Array, depth: int) -> Tree:
        """The tree with the largest sum of these rewards."""
        return self._grown(_regret(rewards), np.arange(len(rewards)), depth)

    def _grown(self, regret: Array, rows: Array, depth: int) -> Tree:
        totals = regret[rows].sum(axis=0)
        leaf = Tree(int(totals.argmin()))
        if not depth or not self.orders or totals.min() == 0:
            return leaf
        search = _CutSearch(self.codes[:, rows], regret[rows], self.sizes[rows])
        loss, order, code = search.one_cut() if depth == 1 else search.two_levels()
        if loss >= totals.min() - search.tolerance:
            return leaf
        inside = self.codes[order, rows] <= code
        yes, no = (self._grown(regret, rows[side], depth - 1) for side in (inside, ~inside))
        return replace(leaf, condition=self.orders[order].condition(code, rows), yes=yes, no=no)

    def affordable_cut(self, rewards: Array, rows: Array, costs: Array, room: float) -> Tree:
        """The best tree of one question on these rows, whose treated rows cost `room` at most."""
        if not self.orders:
            return Tree()
        search = _CutSearch(self.codes[:, rows], _regret(rewards[rows]), self.sizes[rows])
        gains, spent = -search.totals, costs[rows][search.rows].cumsum(axis=1)
        sides = np.array([gains, gains[:, :, -1:] - gains])
        best, prices = sides.max(axis=1), np.array([spent, spent[:, -1:] - spent])
        # The left side is treated, or the right, or both.
        worth, prices = (np.array([*one, one.sum(axis=0)]) for one in (best, prices))
        allowed = (prices <= room) & (search.barred == 0) & search.large_enough(search.sizes_so_far)
        worth = np.where(allowed, worth, 0.0)
        if worth.max() <= search.tolerance:
            return Tree()
        chosen = np.argmax(worth >= worth.max() - search.tolerance)
        way, order, place = np.unravel_index(chosen, worth.shape)
        left, right = (1 + sides[:, :, order, place].argmax(axis=1)) * [way != 1, way != 0]
        if left == right or place == len(rows) - 1:
            return Tree(int(left))
        condition = self.orders[order].condition(int(search.sorted[order, place]), rows)
        return Tree(0, condition, Tree(int(left)), Tree(int(right)))


def _regret(rewards: Array) -> Array:
    return np.asarray(rewards.max(axis=1, keepdims=True) - rewards)
