"""The rule's columns for some of the fitted patients, with chosen covariates changed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.bulk import bulk
from sdlearn.data.columns.labels import label_array
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.subgroups import Covariate
from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing

_ROWS_AT_ONCE = 10_000


def covariate_values(trained: Data, name: Any) -> pd.Series:
    if trained.layout.rule is not None:
        return trained.layout.rule.columns[name]
    return pd.Series(trained.sample.exog[:, trained.sample.names.index(name)])


def with_values(
    trained: Data, names: Sequence[Any], points: Sequence[Sequence[Any]], most: int
) -> Iterator[Array]:
    """For each point, the design of up to `most` patients with `names` at the point's values."""
    rule, sample = trained.layout.rule, trained.sample
    rows = sample.shuffled_rows()[: most if rule is None or rule.is_vectorised else most // 5]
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
            changed = {key: cols.normalise(pd.Series(one), str(key)) for key, one in given.items()}
            exog = rule.new_matrix({**cols.take(rule.columns, repeated), **changed}, len(repeated))
        yield from np.split(exog, len(some))


@dataclass(frozen=True, eq=False)
class Sweep:
    """The mean row of the design as one covariate takes each value of `grid`."""

    grid: list[Any]
    exog: Array
    observed: Array | None  # None for a covariate with only a few levels


def sweep_covariate(trained: Data, name: Any) -> Sweep:
    rule, sample = trained.layout.rule, trained.sample
    available = list(sample.names if rule is None else rule.columns)
    if rule is None and sample.scaling.constant is not None:
        del available[sample.scaling.constant]
    if name not in available:
        raise InputError(f"{name!r} is not a covariate of the rule: choose {listing(available)}.")
    column = covariate_values(trained, name)
    discrete = not Covariate(name, column, rule is not None and rule.is_factor(name)).is_measured
    if discrete:
        grid = cols.codes_and_shown_levels(column)[1]
    else:
        grid = np.linspace(*bulk(column.dropna().to_numpy(float)), 60).tolist()
    exog = np.tile(sample.exog.mean(axis=0), (len(grid), 1))
    if rule is None:
        exog[:, sample.names.index(name)] = grid
    else:
        rows = sample.shuffled_rows()[: 2_000 if rule.is_vectorised else 100]
        some = cols.take(rule.columns, rows)
        size, baseline = len(rows), sample.exog[rows].mean(axis=0)
        for row, value in zip(exog, grid, strict=True):
            constant = cols.normalise(pd.Series(label_array([value] * size)), str(name))
            row += rule.new_matrix({**some, name: constant}, size).mean(axis=0) - baseline
    return Sweep(grid, exog, None if discrete else column.dropna().to_numpy())
