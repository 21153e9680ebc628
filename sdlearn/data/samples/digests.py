"""Checksums of a data set, by which imputations are known to differ and to share their rows."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sdlearn.data.samples.records import Data
from sdlearn.data.samples.subgroups import Partition
from sdlearn.exceptions import BiasWarning, Concern
from sdlearn.options import Array


def _in_any_order(rows: Array) -> int:
    return int(pd.util.hash_array(rows, categorize=False).sum() % np.uint64(2**52))


@dataclass(frozen=True)
class Digests:
    """Three checksums of a data set.

    Of the rows' `values`, of their `labels` with their arms, and of the `sequence` of arms.
    """

    values: int
    labels: int
    sequence: int

    @classmethod
    def of(cls, data: Data) -> Digests:
        sample, mixed = data.sample, data.sample.arm.astype(float)
        for position, column in enumerate(sample.columns()):
            mixed = mixed + np.sqrt(position + np.pi) * column
        index = data.index if data.index.dtype.kind in "iu" else data.index.map(str)
        labels = pd.util.hash_array(np.asarray(index), categorize=False)
        arms = np.full(len(data.kept), -1, dtype=np.int8)
        arms[data.kept] = sample.arm
        return cls(
            _in_any_order(mixed),
            _in_any_order(labels + sample.arm.astype(np.uint64)),
            zlib.crc32(arms.tobytes()),
        )

    def with_subgroups(self, partitions: Sequence[Partition]) -> Digests:
        """A variable outside the model may be all that was imputed."""
        given = [rows for one in partitions if one.given is not None for rows in one.rows]
        total = sum(_in_any_order(rows * len(given) + k) for k, rows in enumerate(given))
        return replace(self, values=(self.values + total) % 2**52)


def imputation_concerns(digests: Sequence[Digests | None]) -> list[Concern]:
    """Results from older files have no digests, and are passed over."""
    parts, messages = [one for one in digests if one is not None], []
    distinct = len({one.values for one in parts})
    if distinct < len(parts):
        messages.append(
            f"Some imputations are identical in all that the analysis uses: {len(parts)} results "
            f"come from {distinct} distinct data set(s). If values were missing, the intervals are "
            "too narrow. Draw each imputation afresh, and fit each its own data."
        )
    if all(len({getattr(one, name) for one in parts}) > 1 for name in ("labels", "sequence")):
        messages.append(
            "The imputations do not have the same rows in the same arms. Rubin's rules are for "
            "versions of one data set, and not for subsets, resamples or separate trials."
        )
    return [(message, BiasWarning) for message in messages]
