"""The tree with the least regret: exact to depth 2, and deeper by looking two levels ahead."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, pairwise

import numpy as np
from scipy import sparse

from sdlearn.data.columns.values import Columns
from sdlearn.data.samples.conditions import Axis, Condition
from sdlearn.options import Array

MOST_DEPTH = 4
_MOST_LEVELS_IN_FULL = 7
_MOST_ROWS_IN_FULL, _BINS = 1_000, 24  # with more rows, looking ahead is done on a grid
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
        leaves = np.zeros(n_rows, dtype=np.intp)
        for k, (path, _) in enumerate(self.leaves() if n_rows else ()):
            leaves[
                np.logical_and.reduce(
                    [np.ones(n_rows, dtype=bool), *(one.holds(columns) for one in path)]
                )
            ] = k
        return leaves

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

    def ranks(self, codes: Array) -> Array:
        if self.places is not None:
            return np.asarray(self.places[codes])
        return (codes + self.missing_first) % (len(self.axis.values) + 1)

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


class _Cuts:
    """The cuts of some rows: each has an `order` and a `code`. An order's last takes every row.

    With a `mass` for each row, numbers are cut only at its quantiles.
    """

    def __init__(self, orders: Sequence[_Order], rows: Array, mass: Array | None = None) -> None:
        bins, tops, count = [], {}, 0
        for axis in dict.fromkeys(one.axis for one in orders):
            codes = axis.codes[rows]
            ends = np.bincount(codes) > 0
            if mass is not None and axis.kind != "levels":
                steps = np.ceil(np.bincount(codes, mass)[ends].cumsum() * _BINS / mass.sum() - 1e-6)
                # The last may be the missing values, which need a bin of their own.
                ends[np.flatnonzero(ends)[:-2]] = np.diff(steps[:-1]) > 0
            bins.append(count + (ends.cumsum() - ends)[codes])
            tops[axis], count = (count, np.flatnonzero(ends)), count + ends.sum()
        blocks, cuts, sources, self.starts = [], [], [], [0]
        for one in orders:
            first, top = tops[one.axis]
            distinct, places = np.unique(one.ranks(top), return_inverse=True)
            blocks.append(distinct)
            cuts.append(self.starts[-1] + places)
            sources.append(first + np.arange(len(top)))
            self.starts.append(self.starts[-1] + len(distinct))
        self.orders, self.rows, self.code = orders, rows, np.concatenate(blocks)
        self.order = np.repeat(np.arange(len(orders)), np.diff(self.starts))
        labels = np.array(bins, dtype=np.int32).ravel("F")
        columns = np.arange(len(rows) + 1, dtype=np.int32) * len(bins)
        # Rows are summed into bins, and bins into their places in each order.
        self.bins = sparse.csc_matrix((np.ones(len(labels)), labels, columns), (count, len(rows)))
        cells = np.concatenate(cuts), np.concatenate(sources)
        self.places = sparse.csr_matrix((np.ones(len(cells[0])), cells))

    def _cumulated(self, by_bin: Array) -> Array:
        sums = self.places @ by_bin
        for start, stop in pairwise(self.starts):
            np.add.accumulate(part := sums[start:stop], out=part)
        return np.asarray(sums)

    def left(self, values: Array) -> Array:
        """For each row of `values`, its sum to the left of each cut."""
        return np.array([self._cumulated(self.bins @ one) for one in values])

    def left_of_pairs(self, values: Array) -> Array:
        """The same to the left of both of two cuts."""
        weighted, sums = self.bins.tocsr(), []
        for one in values:
            weighted.data = one[weighted.indices]
            sums.append(self._cumulated(self._cumulated((weighted @ self.bins.T).toarray()).T))
        return np.array(sums)

    def meets(self, cut: int) -> Array:
        order = self.orders[self.order[cut]]
        return np.asarray(order.ranks(order.axis.codes[self.rows]) <= self.code[cut])

    def condition(self, cut: int) -> Condition:
        return self.orders[self.order[cut]].condition(int(self.code[cut]), self.rows)


_Choice = tuple[float, _Cuts, int]  # a loss, and the cut that has it


def _large_enough(sizes: Array) -> Array:
    """Which cuts leave enough on both sides, from the sums of the sizes to their left."""
    return np.asarray(np.minimum(sizes, sizes[..., -1:] - sizes) >= _ONE)


def _unbarred(left: Array) -> Array:
    """Each cut's regret less the first arm's, from what each other arm adds to its left."""
    return np.asarray(reduce(np.minimum, left, 0) + reduce(np.minimum, left[..., -1:] - left, 0))


def _losses(left: Array) -> Array:
    """The same after a row of sizes. A cut that leaves too few counts as no cut."""
    losses = _unbarred(left[1:])
    return np.where(_large_enough(left[0]), losses, losses[..., -1:])


def _first_least(losses: Array, tolerance: float) -> int:
    return int(np.argmax(losses <= losses.min() + tolerance))


def _branch_and_bound(cuts: _Cuts, regret: Array, values: Array, tolerance: float) -> _Choice:
    """The first cut of the best tree of depth 2.

    As a cut moves right, the regret on its left can only rise, and that on its right only fall.
    That holds without a least size of leaf, so the bounds ignore it.
    """
    totals, whole = cuts.left(values), regret.sum()
    best, allowed = _one_cut(cuts, totals, tolerance), np.flatnonzero(_large_enough(totals[0]))
    ends = pairwise(np.searchsorted(allowed, cuts.starts).tolist())
    stretches = [(0.0, start, stop, 0.0, 0.0) for start, stop in ends if start < stop]
    while stretches and stretches[0][0] < best[0] + whole - tolerance:
        _, start, stop, least_left, least_right = heapq.heappop(stretches)
        middle = (start + stop) // 2
        inside = cuts.meets(allowed[middle])
        sums, base = cuts.left(values[1:] * inside), regret @ inside
        left = _unbarred(sums).min() + base
        right = _unbarred(totals[1:] - sums).min() + whole - base
        if left + right < best[0] + whole - tolerance:
            sums = np.vstack([cuts.left(values[:1] * inside), sums])
            if (loss := _losses(sums).min() + _losses(totals - sums).min()) < best[0] - tolerance:
                best = loss, cuts, allowed[middle]
        if start < middle:
            heapq.heappush(stretches, (least_left + right, start, middle, least_left, right))
        if middle + 1 < stop:
            heapq.heappush(stretches, (left + least_right, middle + 1, stop, left, least_right))
    return best


def _one_cut(cuts: _Cuts, left: Array, tolerance: float) -> _Choice:
    losses = _losses(left)
    return losses.min(), cuts, _first_least(losses, tolerance)


def _two_cuts(pairs: Array, tolerance: float) -> tuple[float, int, list[int]]:
    """The least loss, its first cut and each side's second, from sums to the left of both."""
    sides = [_losses(one) for one in (pairs, pairs[:, -1:] - pairs)]
    losses = np.where(_large_enough(pairs[0, :, -1]), sum(x.min(axis=1) for x in sides), np.inf)
    cut = _first_least(losses, tolerance)
    return losses[cut], cut, [_first_least(one[cut], tolerance) for one in sides]


def _on_grid(grid: _Cuts, values: Array, tolerance: float) -> _Choice:
    """The first cut of the grid's best tree of depth 2, moved to its best place off the grid."""
    _, cut, seconds = _two_cuts(grid.left_of_pairs(values), tolerance)
    cuts = _Cuts([grid.orders[grid.order[cut]]], grid.rows)
    pairs = np.stack([cuts.left(values * grid.meets(one)) for one in (*seconds, -1)], axis=2)
    loss, cut, _ = _two_cuts(pairs, tolerance)
    return loss, cuts, cut


class TreeSearch:
    """Trees on some `axes`, for `rewards` that are rows × arms.

    The `sizes` of a leaf's rows sum to 1 or more.
    """

    def __init__(self, axes: Sequence[Axis], rewards: Array, sizes: Array) -> None:
        self.orders = [order for axis in axes for order in _orders(axis, _regret(rewards))]
        self.sizes = sizes

    def best(self, rewards: Array, depth: int, *, exact: bool = True) -> Tree:
        """The tree with the largest sum of rewards. If not `exact`, even depth 2 may use a grid."""
        exact = (exact and depth <= 2) or len(rewards) <= _MOST_ROWS_IN_FULL
        return self._grown(_regret(rewards), np.arange(len(rewards)), depth, exact)

    def _grown(self, regret: Array, rows: Array, depth: int, exact: bool) -> Tree:
        totals, own = regret[rows].sum(axis=0), regret[rows].T
        leaf, tolerance = Tree(int(totals.argmin())), 1e-10 * totals.sum()
        if not depth or not self.orders or totals.min() == 0:
            return leaf
        # The rows' sizes, and what each other arm adds to the first one's regret.
        cuts, values = _Cuts(self.orders, rows), np.vstack([self.sizes[rows], own[1:] - own[0]])
        if exact and depth > 1:
            best = _branch_and_bound(cuts, own[0], values, tolerance)
        else:
            best = _one_cut(cuts, cuts.left(values), tolerance)
        if not exact and depth > 1:
            # Half of the grid goes where the leaf's arm is wrong, which may be a small corner.
            mass = values[0] / values[0].sum() + own[leaf.arm] / totals.min()
            ahead = _on_grid(_Cuts(self.orders, rows, mass), values, tolerance)
            best = ahead if ahead[0] < best[0] - tolerance else best
        loss, cuts, cut = best
        if loss + totals[0] >= totals.min() - tolerance:
            return leaf
        inside = cuts.meets(cut)
        yes, no = (self._grown(regret, rows[side], depth - 1, exact) for side in (inside, ~inside))
        return replace(leaf, condition=cuts.condition(cut), yes=yes, no=no)

    def affordable_cut(self, rewards: Array, rows: Array, costs: Array, room: float) -> Tree:
        """The best tree of one question on these rows, whose treated rows cost `room` at most."""
        if not self.orders:
            return Tree()
        cuts, own = _Cuts(self.orders, rows), rewards[rows].T
        left = cuts.left(np.vstack([self.sizes[rows], costs[rows], own[1:] - own[0]]))
        sides, tolerance = np.array([left, left[:, -1:] - left]), 1e-10 * _regret(own.T).sum()
        # The left side is treated, or the right, or both.
        worth, prices = (np.array([*x, x.sum(axis=0)]) for x in (sides[:, 2:].max(1), sides[:, 1]))
        whole = np.diff(cuts.order, append=-1) != 0
        worth = np.where((prices <= room) & (whole | _large_enough(left[0])), worth, 0.0)
        if worth.max() <= tolerance:
            return Tree()
        way, cut = divmod(_first_least(-worth, tolerance), len(whole))
        yes, no = (1 + sides[:, 2:, cut].argmax(axis=1)) * [way != 1, way != 0]
        if yes == no or whole[cut]:
            return Tree(int(yes))
        return Tree(0, cuts.condition(cut), Tree(int(yes)), Tree(int(no)))


def _regret(rewards: Array) -> Array:
    return np.asarray(rewards.max(axis=1, keepdims=True) - rewards)
