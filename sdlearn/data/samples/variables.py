"""The model's covariates as the user knows them: a factor is one variable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sdlearn.data.samples.conditions import Axis
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import standardise
from sdlearn.data.samples.subgroups import Covariate, model_covariates
from sdlearn.options import Array

_MOST_LEVELS = 200


def axes_of(covariates: Mapping[Any, Covariate] | Data) -> list[Axis]:
    """Of these covariates, or of all of a model's. Dates and constants are left out."""
    found = model_covariates(covariates) if isinstance(covariates, Data) else covariates
    made = (Axis.of(name, one.column, is_factor=one.is_factor) for name, one in found.items())
    return [axis for axis in made if axis is not None]


def numbers_of(axis: Axis) -> Array:
    """A numeric variable's values, with NaN where it is missing."""
    return np.append(axis.values, np.nan)[axis.codes]


def linear_columns(axis: Axis) -> Array:
    """Standardised: a number and a mark where it is missing, or a factor's commonest levels."""
    if axis.kind == "number":
        values = numbers_of(axis)
        return standardise(
            np.column_stack(
                [np.nan_to_num(values, nan=float(np.nanmean(values))), np.isnan(values)]
            )
        )
    common = np.argsort(-np.bincount(axis.codes), kind="stable")[1:_MOST_LEVELS]
    return standardise(1.0 * (axis.codes[:, None] == common))
