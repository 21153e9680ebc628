"""The patients of an observational study who have no counterpart in some arm."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sdlearn.data.samples.conditions import Axis, Condition
from sdlearn.data.samples.records import Data, Region
from sdlearn.data.samples.subgroups import model_covariates
from sdlearn.data.samples.variables import axes_of
from sdlearn.options import Array

_BY_CHANCE = 1e-6  # that so many patients lack an arm, if it were given at its overall rate
# Along a measurement an arm may only thin out, so there it must be rarer than this.
_RARE, _MANY_VALUES = 0.12, 20
_MOST_REGIONS = 4
_FIRST_CUTS, _MOST_IN_PAIRS = 5, 12


def _empty_parts(axis: Axis, rows: Array, has_arm: Array) -> Iterator[Condition]:
    """The conditions on one variable that none of the arm's patients among the `rows` meets."""
    codes, taken = axis.codes[rows], axis.codes[rows & has_arm]
    if not len(taken):
        return
    if axis.kind == "levels":
        if len(lacking := np.setdiff1d(codes, [*taken, len(axis.values)])):
            yield axis.among(lacking)
        return
    if codes.min() < taken.min():
        yield axis.up_to(int(taken.min()) - 1, rows)
    if taken.max() < min(codes.max(), len(axis.values) - 1):
        yield axis.up_to(int(taken.max()), rows).opposite()


def _halves(axis: Axis) -> Iterator[Condition]:
    """The first conditions of regions that need two."""
    if axis.kind == "levels":
        yield from (axis.among(np.array([k])) for k in range(min(len(axis.values), _FIRST_CUTS)))
        return
    probabilities = np.arange(1, _FIRST_CUTS + 1) / (_FIRST_CUTS + 1)
    cuts = np.quantile(axis.codes, probabilities, method="lower")
    for code in np.unique(cuts[cuts < len(axis.values) - 1]):
        yield (condition := axis.up_to(int(code)))
        yield condition.opposite()


def _largest_region(
    axes: Sequence[Axis], data: Data, arm: int, left: Array
) -> tuple[Region, Array] | None:
    """Among the rows that are `left`. A second condition must double its size."""
    columns = {name: one.column for name, one in model_covariates(data).items()}
    units, has_arm = data.sample.design.units, data.sample.arm == arm
    shares = 1 / np.bincount(units)[units]
    share, chance = min(np.average(has_arm, weights=shares), 0.5), np.log(_BY_CHANCE / len(axes))
    least, in_a_tail = chance / np.log1p(-share), chance / np.log1p(-min(share, _RARE))
    ranked = sorted(axes, key=lambda one: -abs(np.corrcoef(one.codes, has_arm)[0, 1]))
    related = ranked[:_MOST_IN_PAIRS]
    starts = [((), axes), *(((first,), related) for axis in related for first in _halves(axis))]
    best, largest = least, None
    for start, candidates in starts:
        rows = left & start[0].holds(columns) if start else left
        for axis in candidates:
            for condition in _empty_parts(axis, rows, has_arm):
                inside = rows & condition.holds(columns)
                if shares[inside].sum() < in_a_tail and (start or len(axis.values) > _MANY_VALUES):
                    continue
                if (size := shares[inside].sum() / (1 + len(start))) > best:
                    best, largest = size, (Region(arm, (*start, condition)), inside)
    return largest


def with_support(data: Data) -> Data:
    """With the regions in which nobody had some arm, if the propensities are estimated."""
    sample = data.sample
    if not sample.propensity.candidates:
        return data
    axes, regions = axes_of(data), []
    unsupported = np.zeros((sample.n, sample.n_arms), dtype=bool)
    for arm in range(sample.n_arms if axes else 0):
        for _ in range(_MOST_REGIONS):
            if (largest := _largest_region(axes, data, arm, ~unsupported[:, arm])) is None:
                break
            regions.append(replace(largest[0], n_rows=int(largest[1].sum())))
            unsupported[:, arm] |= largest[1]
    if not regions:
        return data
    return replace(data, sample=replace(sample, unsupported=unsupported), regions=tuple(regions))
