"""The tables of a meta-analysis, as numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.inference.random_effects import Pooling
from sdlearn.options import Array, check_fraction
from sdlearn.outcomes.measures import Measure


@dataclass(frozen=True, eq=False)
class PooledRow:
    """One `term` of the `arm` against `versus`, from the `trials` at these positions.

    `own_variances` are the trials' own, where they were pooled under others.
    """

    term: str
    arm: int
    versus: int
    trials: Array
    pooling: Pooling
    own_variances: Array | None = None

    def each(self, alpha: float) -> pd.DataFrame:
        check_fraction("alpha", alpha)
        pooling = self.pooling
        errors = np.sqrt(pooling.variances if self.own_variances is None else self.own_variances)
        half = stats.norm.isf(alpha / 2) * errors
        table = {"coef": pooling.values, "std_err": errors}
        table |= {"ci_lower": pooling.values - half, "ci_upper": pooling.values + half}
        table |= {} if pooling.moderator is None else {"mean": pooling.moderator}
        return pd.DataFrame(table | {"weight": pooling.shares})


@dataclass(frozen=True, eq=False)
class MetaTable:
    """Some pooled `rows`, which are logs if the `measure` is a ratio. `label` names them."""

    title: str
    trials: tuple[Any, ...]
    sizes: tuple[int, ...]
    arms: tuple[Any, ...]
    rows: tuple[PooledRow, ...]
    measure: Measure
    label: str
    notes: tuple[str, ...] = ()
    is_average: bool = False

    def _names(self, row: PooledRow) -> dict[str, Any]:
        if row.arm == row.versus:  # it is of all arms together
            return {"term": row.term}
        return {"arm": self.arms[row.arm], "versus": self.arms[row.versus], "term": row.term}

    def frame(self, alpha: float) -> pd.DataFrame:
        return pd.DataFrame([self._names(one) | one.pooling.row(alpha) for one in self.rows])

    def by_trial(self, alpha: float) -> pd.DataFrame:
        return pd.DataFrame(
            {"trial": self.trials[k], "n": self.sizes[k]} | self._names(row) | one
            for row in self.rows
            for k, one in zip(row.trials, row.each(alpha).to_dict("records"), strict=True)
        )
