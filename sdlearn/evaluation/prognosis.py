"""Groups by a held-out prognosis that is blind to the arm, as the PATH statement asks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from sdlearn.data.samples.subgroups import Partition
from sdlearn.estimation.fit import Fit
from sdlearn.evaluation.subgroups import Subgroups
from sdlearn.exceptions import InputError
from sdlearn.nuisance.main_effect import learn_outcome
from sdlearn.options import Array
from sdlearn.runtime import one_job, single_threaded

_LEAST_IN_A_GROUP = 10
_CLEAR = 3.0  # standard errors of the correlation of the outcome with its prediction


@dataclass(frozen=True, eq=False)
class Prognosis:
    """Each group's `predicted` and `observed` mean, and its effects on the `other` scale."""

    predicted: Array
    observed: Array
    other: Subgroups | None = None
    is_weak: bool = False


def risk_partition(fit: Fit, n_groups: int) -> tuple[Partition, Prognosis]:
    sample, kind = fit.sample, fit.settings.outcome
    if not sample.all_covariates.shape[1]:
        raise InputError(
            "risk_groups needs covariates from which to predict. Name some in controls."
        )
    if sample.n < _LEAST_IN_A_GROUP * n_groups:
        raise InputError(f"n_groups={n_groups} is too many for {sample.n} rows. Lower it.")
    link = kind.working_link(sample) if sample.has_outcome is None else None
    with single_threaded(), one_job():
        candidates = sample.main_effect.candidates or ("auto",)
        expected = learn_outcome(
            sample, fit.settings.folds(sample), candidates, link=link, blind=True
        )[0][:, 0]
    time = np.ones(sample.n) if sample.exposure is None else sample.exposure
    predicted = expected / time
    group = ((stats.rankdata(predicted.astype(np.float32)) - 0.5) * n_groups // sample.n).astype(
        int
    )
    sets = tuple(np.flatnonzero(group == k) for k in np.unique(group))
    levels = [str(k + 1) for k in range(len(sets))]
    levels[0], levels[-1] = "1 (lowest)", f"{len(sets)} (highest)"
    is_weak = (
        not np.ptp(predicted)
        or np.corrcoef(predicted, sample.outcome / time)[0, 1] * np.sqrt(sample.n_units) < _CLEAR
    )
    predicted = np.clip(predicted, 0, 1) if kind.is_risk(sample) else predicted
    means = [
        np.average(predicted[rows], weights=(time * sample.case_weights)[rows]) for rows in sets
    ]
    found = Prognosis(
        np.array(means),
        np.array([kind.observed_mean(sample, rows) for rows in sets]),
        None,
        bool(is_weak),
    )
    return Partition(f"predicted {kind.mean_names(sample)[0]}", tuple(levels), sets, 0), found
