"""Intervals for many patients' effects that hold all at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

_DRAWS, _CHUNK = 2**14, 1_000
_MOST_PATIENTS = 50_000
_LEAST_TAIL = 20 / _DRAWS  # beyond this the draws are too sparse, and Scheffé's bound takes over


@dataclass(frozen=True, eq=False)
class Band:
    """The distribution of the largest |z| over some patients: sorted draws, or Scheffé's bound.

    `highest` are draws of the largest z itself. `n_groups` counts the distinct patients, if their
    estimates are independent. No standard error is below that of `second`, another covariance of
    the same coefficients.
    """

    estimate: Estimate
    largest: Array | None
    second: Estimate | None = None
    highest: Array | None = None
    n_groups: int | None = None

    @classmethod
    def of(cls, estimate: Estimate, functionals: Array | None, second: Estimate | None) -> Band:
        """Over the patients with these `functionals`; or with None, over all possible patients."""
        distinct = None if functionals is None else np.unique(functionals, axis=0)
        if distinct is None or len(distinct) > _MOST_PATIENTS:
            return cls(estimate, None, second)
        values, vectors = np.linalg.eigh(estimate.covariance)
        directions = distinct @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        normal = stats.qmc.MultivariateNormalQMC(np.zeros(len(values)), seed=0)
        draws, low, high = normal.random(_DRAWS).astype(np.float32), np.inf, -np.inf
        for part in np.array_split(directions.astype(np.float32), len(directions) // _CHUNK + 1):
            z = draws @ part.T
            low, high = np.minimum(low, z.min(axis=1)), np.maximum(high, z.max(axis=1))
        count = len(distinct)
        apart = count <= len(values) and np.allclose(directions @ directions.T, np.eye(count))
        largest, highest = (np.sort(one).astype(float) for one in (np.maximum(high, -low), high))
        return cls(estimate, largest, second, highest, count if apart else None)

    def _df(self, functionals: Array) -> Array | float:
        return self.estimate.df_of(functionals) if self.estimate.use_t else np.inf

    def _errors(self, functionals: Array) -> Array:
        others = (self.second or self.estimate).standard_errors(functionals)
        return np.maximum(self.estimate.standard_errors(functionals), others)

    def table(self, functionals: Array, rank: int, alpha: float) -> pd.DataFrame:
        """`rank` is the number of coefficients in one patient's effect."""
        edge = np.sqrt(stats.chi2.isf(alpha, rank))
        if self.largest is not None and alpha > _LEAST_TAIL:
            edge = np.clip(np.quantile(self.largest, 1 - alpha), stats.norm.isf(alpha / 2), edge)
        effect = functionals @ self.estimate.coefficients
        half = stats.t.isf(stats.norm.sf(edge), self._df(functionals)) * self._errors(functionals)
        return pd.DataFrame(
            {"effect": effect, "ci_lower": effect - half, "ci_upper": effect + half}
        )

    def qualitative_pvalue(self, functionals: Array, rank: int, boundary: float) -> float:
        """That no effects lie on both sides of the boundary, by a one-sided test of each side."""
        statistic = (functionals @ self.estimate.coefficients - boundary) / (
            self._errors(functionals) + 1e-300
        )
        z = np.sign(statistic) * stats.norm.isf(stats.t.sf(abs(statistic), self._df(functionals)))
        weaker = min(-z.min(initial=0), z.max(initial=0))
        if weaker <= 0:
            return 1.0
        if self.n_groups is not None:  # Piantadosi and Gail's range test: one group is on each side
            return float(-np.expm1((self.n_groups - 1) * stats.norm.logcdf(weaker)))
        scheffe = float(stats.chi2.sf(weaker**2, rank))
        if self.highest is None:
            return scheffe
        simulated = 1 - float(np.searchsorted(self.highest, weaker)) / _DRAWS
        return min(scheffe, max(simulated, _LEAST_TAIL))
