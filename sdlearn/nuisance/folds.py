"""One set of folds for every nuisance model."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from sdlearn.data.sample import Sample
from sdlearn.exceptions import InputError
from sdlearn.options import Array, is_integer

T = TypeVar("T")

# Beyond these sizes more rows barely improve a nuisance model, or the choice of its tuning.
MAX_TRAINING_ROWS = 40_000
MAX_TUNING_ROWS = 8_000


@dataclass(frozen=True, eq=False)
class Fold:
    """Row numbers. `capped_train` and `tuning` are random parts of `train` and `test`."""

    train: Array
    test: Array
    capped_train: Array
    tuning: Array
    seed: int


@dataclass(frozen=True, eq=False)
class Folds:
    each: tuple[Fold, ...]
    n_jobs: int | None

    def map(self, work: Callable[..., T], *per_fold: Any) -> list[T]:
        """Call ``work(fold, ...)`` for every fold, on threads if `n_jobs` asks for them."""
        jobs = list(zip(self.each, *per_fold, strict=True))
        if self.n_jobs in (None, 1):
            return [work(*job) for job in jobs]
        from joblib import Parallel, delayed

        run = Parallel(n_jobs=self.n_jobs, require="sharedmem")
        return list(run(delayed(work)(*job) for job in jobs))


def deal(sample: Sample, n_parts: int, rng: np.random.Generator) -> Array:
    """Each row's part: stratified by arm, with clusters kept whole."""
    unit = np.arange(sample.n) if sample.groups is None else sample.groups
    n_units = int(unit.max()) + 1
    if n_units < n_parts:
        raise InputError(
            f"groups has {n_units} clusters, too few for {n_parts} folds. Lower cv, or if these "
            "are a few centres, adjust for them through controls instead."
        )
    mean_arm = np.bincount(unit, sample.arm_rank[sample.arm]) / np.bincount(unit)
    order = np.lexsort((rng.random(n_units), mean_arm.round()))
    part = np.empty(n_units, dtype=np.intp)
    part[order] = np.arange(n_units) % n_parts
    return part[unit]


def make_folds(sample: Sample, cv: Any, seed: int, n_jobs: int | None) -> Folds:
    rng = np.random.default_rng([seed, 0x5D])
    if is_integer(cv):
        for arm, size in zip(sample.arms, sample.arm_sizes, strict=True):
            if size < cv:
                raise InputError(
                    f"Arm {arm!r} is too small for the folds: {size} row(s) for cv={cv}. "
                    "Lower cv, or leave the arm out."
                )
        part = deal(sample, cv, rng)
        splits = [(np.flatnonzero(part != k), np.flatnonzero(part == k)) for k in range(cv)]
    else:
        splits = _user_splits(sample, cv, seed)
    for train, _ in splits:
        absent = np.bincount(sample.arm[train], minlength=sample.n_arms) == 0
        if absent.any():
            raise InputError(
                f"Arm {sample.arms[int(absent.argmax())]!r} is too small for the folds: it lies "
                "wholly in one fold, so nothing can be learned about it from the others."
            )

    def at_most(rows: Array, limit: int) -> Array:
        return rows if len(rows) <= limit else np.sort(rng.choice(rows, limit, replace=False))

    return Folds(
        tuple(
            Fold(
                train,
                test,
                at_most(train, MAX_TRAINING_ROWS),
                at_most(test, MAX_TUNING_ROWS),
                int(rng.integers(2**31 - 1)),
            )
            for train, test in splits
        ),
        n_jobs,
    )


def _user_splits(sample: Sample, splitter: Any, seed: int) -> list[tuple[Array, Array]]:
    splitter = copy.deepcopy(splitter)
    if getattr(splitter, "random_state", 0) is None:
        splitter.random_state = seed
    try:
        splits = list(splitter.split(sample.exog, sample.arm_rank[sample.arm], sample.groups))
        tested = np.bincount(np.concatenate([test for _, test in splits]), minlength=sample.n)
    except (ValueError, IndexError) as error:
        raise InputError(f"cv={splitter!r:.80} cannot split these data: {error}") from None
    if len(tested) != sample.n or (tested != 1).any():
        raise InputError(
            f"cv must hold out each of the {sample.n} complete rows exactly once, as KFold does; "
            f"{type(splitter).__name__} does not."
        )
    unit = np.arange(sample.n) if sample.groups is None else sample.groups
    if any(np.isin(unit[test], unit[train]).any() for train, test in splits):
        raise InputError(
            "cv puts a cluster or a row on both sides of a split. Use GroupKFold, or a number."
        )
    return splits
