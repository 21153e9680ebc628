"""What to say of the patients who have no counterpart in another arm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdlearn.data.columns.values import Columns
from sdlearn.data.samples.conditions import Axis
from sdlearn.data.samples.records import Data, Region
from sdlearn.data.samples.variables import axes_of, numbers_of
from sdlearn.exceptions import Concern, PropensityWarning
from sdlearn.nuisance.propensity import Propensity
from sdlearn.options import Array

_LEAST_TO_DESCRIBE = 5
_REMEDIES = {
    "all": "Effects and recommendations for them are extrapolations, and the average effect's "
    "interval is widened for it. Use average_effect(target='overlap') or target='treated', or "
    "fit a subset.",
    "treated": (
        "Where they lack the comparison arm, their effects are extrapolations, and the interval "
        "is widened for it."
    ),
    "overlap": "They count for almost nothing in this target.",
    "none": "Any comparison of the arms is an extrapolation for them.",
}


def _largest_gap(axis: Axis, marked: Array) -> tuple[float, str]:
    """The marked patients' standardised difference from the others, and its description."""
    if axis.kind == "number":
        columns = {f"mean {axis.variable}": numbers_of(axis)}
        form = ",.0f" if np.nanstd(numbers_of(axis)) > 100 else ".4g"
    else:
        levels, form = enumerate(axis.values[:30]), ".0%"
        columns = {f"{axis.variable} is {level} in": 1.0 * (axis.codes == k) for k, level in levels}
    gaps = []
    for name, values in columns.items():
        filled = np.nan_to_num(values, nan=float(np.nanmean(values)))
        own, rest = filled[marked].mean(), filled[~marked].mean()
        gap, text = (own - rest) / np.nanstd(values), f"{name} {own:{form}} against {rest:{form}}"
        gaps.append((abs(gap) if axis.kind == "number" else gap, text))
    return max(gaps)


def _contrast(data: Data, marked: Array) -> str:
    """The two variables in which the marked patients differ most from the others."""
    axes = axes_of(data) if _LEAST_TO_DESCRIBE <= marked.sum() < len(marked) else ()
    gaps = sorted((_largest_gap(axis, marked) for axis in axes), reverse=True)
    return f" ({'; '.join(text for _, text in gaps[:2])})" if gaps else ""


def overlap_concerns(data: Data, propensity: Propensity, target: str = "all") -> list[Concern]:
    sample, lacking = data.sample, propensity.unsupported
    if lacking is None or not lacking.any():
        return []
    others = lacking & (np.arange(sample.n_arms) != sample.arm[:, None])
    if target == "treated" and not others[sample.arm > 0].any():
        return []
    parts = [
        f"none of the {one.n_rows:,} "
        f"{'' if k == 0 or data.regions[k - 1].arm != one.arm else 'other '}rows where "
        f"{' and '.join(part.text() for part in one.conditions)} had {data.layout.treatment_name} "
        f"= {sample.arms[one.arm]}"
        for k, one in enumerate(data.regions)
    ]
    described = False if sample.unsupported is None else sample.unsupported.any(axis=1)
    rest: Any = lacking.any(axis=1) & np.logical_not(described)
    if rest.any():
        floor = np.max(propensity.floors * lacking[rest])
        parts.append(
            f"estimated propensities were clipped at {floor:.2g} in {rest.sum():,} "
            f"{'more ' if parts else ''}row(s){_contrast(data, rest)}"
        )
    count = np.count_nonzero(lacking.any(axis=1))
    message = (
        f"Poor overlap: {count:,} of {sample.n:,} rows have next to no counterpart in some arm: "
        f"{'; '.join(parts)}. "
    )
    return [(message + _REMEDIES[target], PropensityWarning)]


def in_regions(regions: Sequence[Region], columns: Columns, n_rows: int) -> Array:
    """Which rows lie in any region. One whose variables are not given is passed over."""
    inside = np.zeros(n_rows, dtype=bool)
    for region in regions:
        if all(one.variable in columns for one in region.conditions):
            inside |= np.logical_and.reduce([one.holds(columns) for one in region.conditions])
    return inside
