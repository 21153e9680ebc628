"""How the patients whom a rule sends to each arm differ."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import MISSING
from sdlearn.data.samples.subgroups import Covariate
from sdlearn.options import Array

LEAST_PATIENTS = 3  # the means of fewer would be single patients' values
_MOST_LEVELS = 20


@dataclass(frozen=True, eq=False)
class Trait:
    """One covariate among the patients whom a rule sends to each arm.

    By recommended arm: a covariate's `mean` and `sd`, or the share with a `level` of it.
    """

    name: str
    level: Any
    mean: Array
    sd: Array | None


def _by_arm(values: Array, choice: Array, n_arms: int) -> tuple[Array, Array]:
    groups = [values[(choice == arm) & ~np.isnan(values)] for arm in range(n_arms)]
    moments = [
        (one.mean(), one.std(ddof=1)) if len(one) >= LEAST_PATIENTS else (np.nan, np.nan)
        for one in groups
    ]
    return np.array(moments)[:, 0], np.array(moments)[:, 1]


def traits_of(covariates: Iterable[Covariate], choice: Array, n_arms: int) -> tuple[Trait, ...]:
    traits = []
    for one in covariates:
        column = one.column
        if one.is_measured:
            traits.append(Trait(one.name, None, *_by_arm(column.to_numpy(float), choice, n_arms)))
        elif column.nunique() <= _MOST_LEVELS:
            codes, levels = cols.codes_and_shown_levels(column)
            traits += [
                Trait(one.name, level, _by_arm(1.0 * (codes == k), choice, n_arms)[0], None)
                for k, level in enumerate(levels)
            ]
        if (lacking := cols.is_missing(column)).any():
            traits.append(Trait(one.name, MISSING, _by_arm(1.0 * lacking, choice, n_arms)[0], None))
    return tuple(traits)
