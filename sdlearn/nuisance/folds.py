"""One set of folds for every nuisance model."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sdlearn.data.samples.design import recode
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import InputError
from sdlearn.options import Array, is_integer

T = TypeVar("T")

# Beyond these sizes more rows barely improve a nuisance model, or the choice of its tuning.
MAX_TRAINING_ROWS = 40_000
MAX_TUNING_ROWS = 8_000
_MOST_SPLITS = 10
_HIGH_KURTOSIS = 6.0  # twice that of the normal distribution


@dataclass(frozen=True, eq=False)
class Fold:
    """One fold's training and held-out rows.

    Row numbers. `capped_train` and `tuning` are random parts of `train` and `test`. The training
    rows come in `Sample.shuffled_rows`' order, as learners may draw by position.
    """

    train: Array
    test: Array
    capped_train: Array
    tuning: Array
    seed: int

    def train_at_most(self, limit: int) -> Array:
        return _at_most(self.capped_train, limit, np.random.default_rng(self.seed))


def _at_most(rows: Array, limit: int, rng: np.random.Generator) -> Array:
    return rows if len(rows) <= limit else rng.choice(rows, limit, replace=False)


@dataclass(frozen=True, eq=False)
class Folds:
    """The folds of `n_splits` splits in turn, so each row is held out `n_splits` times.

    If `thorough`, no learner saves time by keeping to some of the splits.
    """

    each: tuple[Fold, ...]
    n_jobs: int | None
    n_splits: int = 1
    thorough: bool = False

    @property
    def per_split(self) -> int:
        return len(self.each) // self.n_splits

    def first(self, n_splits: int = 1) -> Folds:
        n_splits = min(n_splits, self.n_splits)
        return replace(self, each=self.each[: n_splits * self.per_split], n_splits=n_splits)

    def leading(self) -> Folds:
        """The splits on which a linear learner is tuned: a third of them."""
        return self if self.thorough else self.first(max(self.n_splits // 3, 1))

    def for_trees(self) -> Folds:
        """The splits on which trees are grown: half of them, as trees cost the most."""
        return self if self.thorough else self.first(-(-self.n_splits // 2))

    def later(self, n_done: int = 1) -> Folds:
        """All splits but the first few."""
        each = self.each[n_done * self.per_split :]
        return replace(self, each=each, n_splits=self.n_splits - n_done)

    def trained_on(self, among: Array) -> Folds:
        """Learning and tuning use only the marked rows. Every row is still predicted."""

        def marked(fold: Fold) -> Fold:
            parts = fold.train, fold.capped_train, fold.tuning
            train, capped_train, tuning = (rows[among[rows]] for rows in parts)
            return Fold(train, fold.test, capped_train, tuning, fold.seed)

        return replace(self, each=tuple(map(marked, self.each)))

    def of_rows(self, rows: Array) -> Folds:
        """For the sample of just these rows."""
        place = pd.Index(rows)

        def within(fold: Fold) -> Fold:
            train, test = (one[one >= 0] for one in map(place.get_indexer, (fold.train, fold.test)))
            return Fold(train, test, train, test, fold.seed)

        return replace(self, each=tuple(map(within, self.each)))

    def average(self, by_fold: Sequence[Array]) -> Array:
        """From values for each fold's held-out rows, each row's mean over the splits."""
        n = sum(len(fold.test) for fold in self.each) // self.n_splits
        total = np.zeros((n, *by_fold[0].shape[1:]))
        for fold, values in zip(self.each, by_fold, strict=True):
            total[fold.test] += values
        return total / self.n_splits

    def map(self, work: Callable[..., T], *per_fold: Any) -> list[T]:
        """Call ``work(fold, ...)`` for every fold, on threads if `n_jobs` asks for them."""
        jobs = list(zip(self.each, *per_fold, strict=True))
        if self.n_jobs in (None, 1):
            return [work(*job) for job in jobs]
        from joblib import Parallel, delayed

        run = Parallel(n_jobs=self.n_jobs, require="sharedmem")
        return list(run(delayed(work)(*job) for job in jobs))


def _units(sample: Sample, divided: Array | None) -> Array:
    """What a fold takes whole: a cluster, or a row where there is none or it is `divided`."""
    groups = sample.design.groups
    if groups is None or divided is None:
        return sample.design.units
    return recode(np.where(divided[groups], -1 - np.arange(sample.n), groups))


def deal(
    sample: Sample, n_parts: int, rng: np.random.Generator, divided: Array | None = None
) -> Array:
    """Each row's part, by arm and stratum. Clusters stay whole, but for those marked `divided`.

    Each of these is spread evenly over the parts, arm by arm.
    """
    unit = _units(sample, divided)
    n_units = int(unit.max()) + 1
    if n_units < n_parts:
        raise InputError(
            f"groups has {n_units} clusters, too few for {n_parts} folds. Lower cv, or if these "
            "are a few centres, adjust for them through controls instead."
        )
    mean_arm = np.bincount(unit, sample.arm_appearance[sample.arm]) / np.bincount(unit)
    block = np.full(n_units, -1)
    if divided is not None and sample.design.groups is not None:
        block[unit] = np.where(divided[sample.design.groups], sample.design.groups, -1)
    stratum = np.zeros(n_units, dtype=int)
    if sample.design.strata is not None:
        stratum[unit] = recode(sample.design.strata)
    order = np.lexsort((rng.random(n_units), stratum, mean_arm.round(), block))
    part = np.empty(n_units, dtype=np.intp)
    part[order] = np.arange(n_units) % n_parts
    return part[unit]


def automatic_splits(n: int) -> int:
    """The seed's share of an estimate's error falls with n, and so does the need to repeat."""
    return int(np.clip(round(130 / np.sqrt(n)), 1, _MOST_SPLITS))


def make_folds(
    sample: Sample,
    cv: Any,
    seed: int,
    n_jobs: int | None,
    repeats: int = 1,
    divided: Array | None = None,
) -> Folds:
    """`divided` marks the clusters whose rows may be in several folds."""
    rng = np.random.default_rng([seed, 0x5D])
    splits = [_one_split(sample, cv, (seed + k) % 2**32, rng, divided) for k in range(repeats)]
    each = tuple(fold for split in splits for fold in split)
    return Folds(each, n_jobs, repeats, thorough=_has_long_tail(sample.outcome))


def _has_long_tail(outcome: Array) -> bool:
    """A few rows then sway each learner, so the folds in which they fall matter more."""
    if len(pd.unique(outcome)) <= 2:
        return False
    squares = ((outcome - outcome.mean()) / np.ptp(outcome)) ** 2
    return bool(np.mean(squares**2) > _HIGH_KURTOSIS * squares.mean() ** 2)


def _one_split(
    sample: Sample, cv: Any, seed: int, rng: np.random.Generator, divided: Array | None
) -> list[Fold]:
    if is_integer(cv):
        for arm, size in zip(sample.arms, sample.arm_sizes, strict=True):
            if size < cv:
                raise InputError(
                    f"Arm {arm!r} is too small for the folds: {size} row(s) for cv={cv}. "
                    "Lower cv, or leave the arm out."
                )
        part = deal(sample, cv, rng, divided)
        splits = [(np.flatnonzero(part != k), np.flatnonzero(part == k)) for k in range(cv)]
    else:
        splits = _user_splits(sample, cv, seed, divided)
    for train, _ in splits:
        absent = np.bincount(sample.arm[train], minlength=sample.n_arms) == 0
        if absent.any():
            raise InputError(
                f"Arm {sample.arms[int(absent.argmax())]!r} is too small for the folds: it lies "
                "wholly in one fold, so nothing can be learned about it from the others."
            )

    part = np.empty(sample.n, dtype=np.intp)
    for number, (_, test) in enumerate(splits):
        part[test] = number
    order = sample.shuffled_rows(part)

    def shuffled(rows: Array) -> Array:
        return np.repeat(order, np.bincount(rows, minlength=sample.n)[order])

    def fold(train: Array, test: Array) -> Fold:
        capped = _at_most(train, MAX_TRAINING_ROWS, rng)
        tuning = _at_most(shuffled(test), MAX_TUNING_ROWS, rng)
        return Fold(train, test, capped, tuning, int(rng.integers(2**31 - 1)))

    return [fold(shuffled(train), test) for train, test in splits]


def reshuffles(cv: Any) -> bool:
    """Whether another seed deals other folds."""
    return is_integer(cv) or (
        getattr(cv, "random_state", 0) is None and getattr(cv, "shuffle", True)
    )


def _user_splits(
    sample: Sample, cv: Any, seed: int, divided: Array | None
) -> list[tuple[Array, Array]]:
    """`cv` is a splitter, or a list of (train, test) row numbers."""
    try:
        splits = cv
        if hasattr(cv, "split"):
            splitter = copy.deepcopy(cv)
            if reshuffles(splitter):
                splitter.random_state = seed
            splits = splitter.split(
                sample.exog, sample.arm_appearance[sample.arm], sample.design.groups
            )
        rows = np.arange(sample.n)
        splits = [(rows[train], rows[test]) for train, test in splits]
        tested = np.bincount(np.concatenate([test for _, test in splits]), minlength=sample.n)
    except (ValueError, IndexError) as error:
        raise InputError(
            f"cv={cv!r:.80} cannot split these {sample.n} complete rows: {error}"
        ) from None
    if (tested != 1).any():
        raise InputError(
            f"cv must hold out each of the {sample.n} complete rows exactly once, as KFold does; "
            f"this {type(cv).__name__} does not."
        )
    unit = _units(sample, divided)
    if any(np.isin(unit[test], unit[train]).any() for train, test in splits):
        raise InputError(
            "cv puts a cluster or a row on both sides of a split. Use GroupKFold, or a number."
        )
    return splits
