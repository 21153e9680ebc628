"""The range over which to draw some values."""

from __future__ import annotations

import numpy as np

from sdlearn.options import Array


def bulk(values: Array) -> tuple[float, float]:
    """The least and greatest value, but for a few that lie far from all the others."""
    ordered = np.sort(values[np.isfinite(values)])
    few = len(ordered) // 100 + 1 if len(ordered) >= 10 else 0
    low, high = ordered[few], ordered[-1 - few]
    if high > low:
        reach = (high - low) / 2
        ordered = ordered[(ordered >= low - reach) & (ordered <= high + reach)]
    return float(ordered[0]), float(ordered[-1])
