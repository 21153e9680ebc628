"""The model's covariates as the user knows them: a factor is one variable."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from sdlearn.data.formulas.parsing import parse_terms
from sdlearn.data.samples.conditions import Axis
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Sample, Source, is_flat, standardise
from sdlearn.data.samples.subgroups import Covariate, model_covariates
from sdlearn.options import Array

_MOST_LEVELS = 200
_MOST_NAMED = 40


def axes_of(covariates: Mapping[Any, Covariate] | Data) -> list[Axis]:
    """Of these covariates, or of all of a model's. Dates and constants are left out."""
    by_name = model_covariates(covariates) if isinstance(covariates, Data) else covariates
    made = (Axis.of(name, one.column, is_factor=one.is_factor) for name, one in by_name.items())
    return [axis for axis in made if axis is not None]


def numbers_of(axis: Axis) -> Array:
    """A numeric variable's values, with NaN where it is missing."""
    return np.append(axis.values, np.nan)[axis.codes]


def linear_columns(axis: Axis) -> Array:
    """Standardised: a number and a mark where it is missing, or a factor's commonest levels."""
    if axis.kind == "number":
        values = numbers_of(axis)
        filled = np.nan_to_num(values, nan=float(np.nanmean(values)))
        return standardise(np.column_stack([filled, np.isnan(values)]))
    common = np.argsort(-np.bincount(axis.codes), kind="stable")[1:_MOST_LEVELS]
    return standardise(1.0 * (axis.codes[:, None] == common))


def adjusted_for(sample: Sample, sources: Sequence[Source] | None = None) -> str:
    """The covariates that these nuisance models see; by default the terms, controls and strata."""
    formulas = [one for source in sources or () for one in source.formulas]
    names = [":".join(term) for one in formulas for term in parse_terms(one.text)]
    if sources is None or len(formulas) < sum(len(one.candidates) for one in sources):
        varying = compress(sample.terms, ~is_flat(sample.exog))
        controls = compress(sample.control_labels, ~is_flat(sample.controls))
        names = [*varying, *(re.sub(r"\[(T\.[^\]]*|\d+)\]", "", one) for one in controls), *names]
    names += ["known values"] if any(one.known is not None for one in (sources or ())[:1]) else []
    names = list(dict.fromkeys(filter(None, [*names, sample.design.strata_name])))
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more or "no covariates"
