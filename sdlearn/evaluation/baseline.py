"""Subgroups must be fixed before the outcomes are seen. Some that were not can be recognised."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sdlearn.data.columns import values as cols
from sdlearn.data.columns.labels import find_labels
from sdlearn.data.samples.new_data import fitted_patients
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.subgroups import Partition, model_covariates
from sdlearn.estimation.fit import Fit
from sdlearn.evaluation.policy import BestArm
from sdlearn.exceptions import BiasWarning, InputError, warn
from sdlearn.options import Array

_LEAST_ROWS = 5  # outside the largest level: fewer may line up with anything by chance
_MANY_VALUES = 20
_OWN_PREDICTIONS = (
    "These same outcomes chose the predictions, so such subgroups differ even in pure noise. Use "
    "validate(), which groups patients by predictions that did not see them."
)


def _is_cut_of(codes: Array, values: Array, runs_per_level: int = 1) -> bool:
    """Whether the levels are stretches of these values. A negative code is in no level."""
    codes, values = codes[codes >= 0], values[codes >= 0]
    counts = np.bincount(codes)
    if len(codes) - counts.max() < _LEAST_ROWS:
        return False
    order = np.lexsort((codes, values))
    changes, ties = np.diff(codes[order]) != 0, np.diff(values[order]) == 0
    most = runs_per_level * np.count_nonzero(counts)
    return bool(not (changes & ties).any() and changes.sum() < most)


def _codes(partition: Partition, n: int) -> Array:
    codes = np.full(n, -1)
    for level, rows in enumerate(partition.rows):
        codes[rows] = level
    return codes


def _is_own_output(given: pd.Series, effects: Array, choice: Array, arms: Sequence[object]) -> bool:
    """Whether these are the values of ``recommend()`` or ``predict()``."""
    if given.dtype.kind == "f":
        values, gaps = given.to_numpy(), (effects[:, 1:] - effects[:, :1]).T
        if any(np.ptp(one) and np.allclose(values, one, 1e-9, 0) for one in gaps):
            return True
    codes, levels = cols.codes_and_used_levels(given)
    if len(levels) > len(arms) or len(levels) < 2 or (codes < 0).any():
        return False
    return bool(np.array_equal(find_labels(levels, arms)[codes], choice))


def check_baseline(
    partitions: Sequence[Partition], data: Data, fit: Fit, policy: BestArm
) -> list[str]:
    """Refuse subgroups by the outcome or by the rule's predictions; caution where in doubt."""
    sample, cautions = data.sample, []
    patients, events = fitted_patients(data), fit.settings.outcome.events(sample)
    choice, effects = policy.recommend(patients), policy.effects(patients)
    outcomes = [one for one in (sample.outcome, sample.follow_up.status, events) if one is not None]
    if sample.exposure is not None:
        outcomes.append(sample.outcome / sample.exposure)
    for partition in partitions:
        given = partition.given
        if given is None:
            continue
        covariates = model_covariates(data).values()
        if any(one.name == partition.name and one.column.equals(given) for one in covariates):
            continue
        codes = _codes(partition, sample.n)
        if any(_is_cut_of(codes, one, runs_per_level=2) for one in outcomes):
            raise InputError(
                f"by ({partition.name}) is the outcome, or is computed from it. Subgroups must be "
                "fixed before the arms are assigned. If it is a baseline variable after all, add "
                "it to controls and give its name."
            )
        is_covariate = any(one.column.equals(given) for one in covariates)
        if not is_covariate and _is_own_output(given, effects, choice, sample.arms):
            raise InputError(
                f"by ({partition.name}) is this fit's own prediction or recommendation. "
                + _OWN_PREDICTIONS
            )
        gaps = [
            one
            for one in (effects[:, 1:] - effects[:, :1]).T
            if len(np.unique(one)) >= _MANY_VALUES
        ]
        follows_choice = bool(gaps) and _is_cut_of(codes, choice)
        if not (follows_choice or any(_is_cut_of(codes, one) for one in gaps)):
            continue
        # Cuts of one covariate are ordinary subgroups, unless the rule itself placed the cut.
        alone = [
            one for one in covariates if _is_cut_of(codes, cols.codes_and_levels(one.column)[0], 2)
        ]
        if not alone or (
            follows_choice and all(one.column.nunique() >= _MANY_VALUES for one in alone)
        ):
            cautions.append(
                f"The levels of {partition.name} look like cuts of this fit's own predictions. "
                + _OWN_PREDICTIONS
            )
            warn(cautions[-1], BiasWarning)
    return cautions
