"""Orders and subsets of rows that follow from what the rows hold, and not from their positions."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sdlearn.options import Array


def joint_ranks(columns: Iterable[Array], n: int) -> Array:
    """Each row's rank by the first column, with ties settled by the next. Equal rows share one."""
    ranks = np.zeros(n, dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
        ranks, distinct = pd.factorize(ranks * len(values) + codes, sort=True)
        if len(distinct) == n:
            break
    return ranks


def count_distinct(*codes: Array) -> int:
    """How many combinations of these codes occur."""
    return len(np.unique(joint_ranks(codes, len(codes[0]))))


def evenly_along(values: Array, most: int) -> Array | slice:
    """All rows, or at most so many of them, spread evenly over the sorted values."""
    step = -(-len(values) // most)
    return slice(None) if step == 1 else np.argsort(values)[step // 2 :: step]
