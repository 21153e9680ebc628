"""What a ratio of means must allow for when the outcome has a long tail, as costs do.

An arm that happens to lack large values has both too low a mean and too small a variance. The other
arms show how long the tail is, since a positive outcome's spread tends to follow its mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdlearn.options import Array

_STANDARD_ERRORS = 2.0


@dataclass(frozen=True, eq=False)
class KurtosisCorrection:
    """Corrections to the variances of long-tailed means.

    For each set and arm: the variance `borrowed` from the other arms, and an `excess`. The first
    moves it towards a common coefficient of variation, no further than its kurtosis leaves in
    doubt. The second is what that kurtosis adds to 1 over its degrees of freedom.
    """

    borrowed: Array
    excess: Array

    @classmethod
    def of(cls, residuals: Array, sizes: Array, means: Array) -> KurtosisCorrection:
        """`residuals` are weighted, clusters × arms; `sizes` are their variances, to scale."""
        variances, totals = np.sum(residuals**2, axis=0), sizes.sum(axis=0)
        if not ((means > 0) & (variances > 0)).all():
            return cls(np.zeros(len(means)), np.zeros(len(means)))
        inverse_counts = np.sum((sizes / totals) ** 2, axis=0)
        kurtosis = np.sum((residuals**2 / variances) ** 2, axis=0) / inverse_counts
        relative = variances / totals / means**2
        common = np.average(relative, weights=1 / inverse_counts) * totals * means**2
        pooled = max(np.average(kurtosis, weights=1 / inverse_counts) - 3, 0)
        doubt = 1 + _STANDARD_ERRORS * np.sqrt(pooled * inverse_counts)
        borrowed = np.clip(common, variances / doubt, variances * doubt) - variances
        return cls(borrowed, np.maximum(kurtosis - 3, 0) * inverse_counts / 2)

    @classmethod
    def joined(cls, parts: Sequence[KurtosisCorrection]) -> KurtosisCorrection:
        borrowed, excess = zip(*((one.borrowed, one.excess) for one in parts), strict=True)
        return cls(np.concatenate(borrowed), np.concatenate(excess))
