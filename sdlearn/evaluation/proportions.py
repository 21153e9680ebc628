"""Miettinen and Nurminen's score tests and intervals for two proportions.

The variance is taken under the effect that is tested. Wald's takes it at the estimate, where a
handful of events makes it far too small.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.options import Array

_BISECTIONS = 50
_FARTHEST_LOG = 30.0


@dataclass(frozen=True, eq=False)
class Proportions:
    """For each comparison, the `risks` and `sizes` of the arm and then of the other: 2 × count.

    Effects are on the `scale`, as logs for ratios. Statistics have `df` degrees of freedom.
    """

    risks: Array
    sizes: Array
    df: Array
    scale: str

    @classmethod
    def as_precise_as(
        cls, risks: Array, rows: Array, variances: Array, df: Array, scale: str
    ) -> Proportions:
        """With the sizes at which plain proportions would give the effects these `variances`."""
        inside = np.where((risks > 0) & (risks < 1), risks, (risks * rows + 1) / (rows + 2))
        spread = inside * (1 - inside)
        slopes = {"difference": 1.0, "ratio": 1 / inside, "odds_ratio": 1 / spread}[scale]
        plain = np.sum(slopes**2 * spread / np.maximum(rows - 1, 1), axis=0)
        factor = np.divide(plain, variances, out=np.ones(len(df)), where=variances > 0)
        # An arm with no events adds nothing to some variances, which is no gain in precision.
        factor = np.where((inside != risks).any(axis=0), np.minimum(factor, 1), factor)
        return cls(risks, np.maximum(rows * factor, 1), df, scale)

    def restricted(self, effect: Array) -> Array:
        """The risks with the largest likelihood among those that have this effect."""
        (n1, n0), (x1, x0) = self.sizes, self.sizes * self.risks
        total, events = n1 + n0, x1 + x0
        if self.scale == "difference":  # the root of a cubic
            b = ((n1 + 2 * n0) * effect - total - events) / total
            c = ((n0 * effect - total - 2 * x0) * effect + events) / total
            q = b**3 / 27 - b * c / 6 + x0 * effect * (1 - effect) / (2 * total)
            p = np.copysign(np.sqrt(np.maximum(b**2 / 9 - c / 3, 1e-200)), q)
            second = 2 * p * np.cos((np.pi + np.arccos(np.clip(q / p**3, -1, 1))) / 3) - b / 3
            return np.array([second + effect, second])
        ratio = np.exp(effect)
        if self.scale == "ratio":
            a, b = -total * ratio, n1 * ratio + x1 + n0 + x0 * ratio
        else:
            a, b = n0 * (ratio - 1), n1 * ratio + n0 - events * (ratio - 1)
        second = 2 * events / np.maximum(b + np.sqrt(np.maximum(b**2 + 4 * a * events, 0)), 1e-300)
        second = np.minimum(second, 1)
        odds = 1.0 if self.scale == "ratio" else np.maximum(1 + second * (ratio - 1), 1e-300)
        return np.array([second * ratio / odds, second])

    def statistic(self, effect: Array | float) -> Array:
        """Positive where the data speak for more than this effect."""
        risks = np.clip(self.restricted(effect + np.zeros(len(self.df))), 1e-14, 1 - 1e-14)
        gaps, total = self.risks - risks, self.sizes.sum(axis=0)
        squares = np.sum(self.sizes * gaps**2 / (risks * (1 - risks)), axis=0)
        return np.asarray(np.copysign(np.sqrt(squares * (total - 1) / total), gaps[0] - gaps[1]))

    def _end(self, inside: Array, outside: float, edge: Array) -> Array:
        far = np.full(len(inside), outside)
        for _ in range(_BISECTIONS):
            middle = (inside + far) / 2
            within = abs(self.statistic(middle)) <= edge
            inside, far = np.where(within, middle, inside), np.where(within, far, middle)
        return inside

    def table(self, effects: Array, alpha: float) -> pd.DataFrame:
        """The test of no effect, and the interval around each of the estimated `effects`."""
        edge, start = stats.t.isf(alpha / 2, self.df), np.nan_to_num(effects)
        far, statistic = 1.0 if self.scale == "difference" else _FARTHEST_LOG, self.statistic(0.0)
        columns = {
            "statistic": statistic,
            "pvalue": 2 * stats.t.sf(abs(statistic), self.df),
            "ci_lower": self._end(start, -far, edge),
            "ci_upper": self._end(start, far, edge),
        }
        return pd.DataFrame(columns).mask(pd.Series(np.isnan(self.df)), axis=0)
