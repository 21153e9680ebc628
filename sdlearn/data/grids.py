"""The rule's columns for some of the fitted patients, with chosen covariates changed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data import columns as cols
from sdlearn.data.labels import label_array
from sdlearn.data.reading import Data
from sdlearn.options import Array

_ROWS_AT_ONCE = 10_000


def spread_rows(n: int, most: int) -> Array:
    """The same rows every time, in no pattern that the data's order could share."""
    return np.sort(np.random.default_rng(0).permutation(n)[:most])


def covariate_values(trained: Data, name: Any) -> pd.Series:
    rule, sample = trained.layout.rule, trained.sample
    return (
        pd.Series(sample.exog[:, sample.names.index(name)]) if rule is None else rule.columns[name]
    )


def with_values(
    trained: Data, names: Sequence[Any], points: Sequence[Sequence[Any]], most: int
) -> Iterator[Array]:
    """For each point, the design of up to `most` patients with `names` at the point's values."""
    rule, sample = trained.layout.rule, trained.sample
    rows = spread_rows(sample.n, most if rule is None or rule.is_vectorised else most // 5)
    step = max(_ROWS_AT_ONCE // len(rows), 1)
    for start in range(0, len(points), step):
        some = points[start : start + step]
        repeated = np.tile(rows, len(some))
        given = {
            name: label_array(list(values)).repeat(len(rows))
            for name, values in zip(names, zip(*some, strict=True), strict=True)
        }
        if rule is None:
            exog = sample.exog[repeated]
            for name, values in given.items():
                exog[:, sample.names.index(name)] = values
        else:
            changed = {
                name: cols.normalise(pd.Series(one), str(name)) for name, one in given.items()
            }
            exog = rule.new_matrix({**cols.take(rule.columns, repeated), **changed}, len(repeated))
        yield from np.split(exog, len(some))
