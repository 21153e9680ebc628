"""Groups by a held-out prognosis that is blind to the arm, as the PATH statement asks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sdlearn.data.samples.subgroups import Partition
from sdlearn.estimation.fit import Fit
from sdlearn.evaluation.subgroups import Subgroups
from sdlearn.evaluation.validation import quantiles_within
from sdlearn.exceptions import InputError
from sdlearn.nuisance.main_effect import learn_outcome
from sdlearn.options import Array
from sdlearn.runtime import one_job, single_threaded

_LEAST_IN_A_GROUP = 10
_MOST_SPLITS = 4
_CLEAR = 3.0  # standard errors of the correlation of the outcome with its prediction


@dataclass(frozen=True, eq=False)
class Prognosis:
    """Each group's `predicted` and `observed` mean, and its effects on the `other` scale."""

    predicted: Array
    observed: Array
    other: Subgroups | None = None
    is_weak: bool = False


def _on_one_scale(ranks: Array, predicted: Array, part: Array, covariates: Array) -> Array:
    """Folds of whole clusters differ in risk. One regression for all says where each one lies."""
    columns = np.column_stack([np.ones(len(part)), covariates, np.clip(covariates, -3, 3) ** 2])
    smooth, placed = columns @ np.linalg.lstsq(columns, predicted, rcond=1e-8)[0], ranks.copy()
    for fold in np.unique(part):
        placed[part == fold] = np.quantile(smooth[part == fold], ranks[part == fold])
    return placed


def _held_out_prognosis(fit: Fit, time: Array) -> tuple[Array, Array]:
    """Each row's prediction, and its rank within its fold, both averaged over a few splits.

    A fold with high outcomes is predicted from rows with low ones. So among patients of equal risk,
    ranks across folds would sort by the outcome itself.
    """
    sample, folds = fit.sample.with_design(strata=None), fit.settings.folds(fit.sample)
    link = fit.settings.outcome.working_link(sample) if sample.missing.has_outcome is None else None
    candidates, spread, splits = (
        sample.main_effect.candidates or ("auto",),
        sample.outcome.std(),
        [],
    )
    for done in range(min(folds.n_splits, _MOST_SPLITS)):
        split, part = folds.later(done).first(), np.empty(sample.n, dtype=int)
        for k, fold in enumerate(split.each):
            part[fold.test] = k
        with single_threaded(), one_job():
            rates = learn_outcome(sample, split, candidates, link=link, blind=True)[0][:, 0] / time
        rounded = ((rates - rates.mean()) * time.mean() / spread).round(7)  # so that ties stay tied
        ranks = quantiles_within(rounded, part)
        if sample.design.groups is not None:
            ranks = _on_one_scale(ranks, rounded, part, sample.all_covariates)
        splits.append((rates, ranks))
    predicted, ranks = np.mean(splits, axis=0)
    return predicted, ranks


def risk_partition(fit: Fit, n_groups: int) -> tuple[Partition, Prognosis]:
    sample, kind = fit.sample, fit.settings.outcome
    if not sample.all_covariates.shape[1]:
        raise InputError(
            "risk_groups needs covariates from which to predict. Name some in controls."
        )
    if sample.n < _LEAST_IN_A_GROUP * n_groups:
        raise InputError(f"n_groups={n_groups} is too many for {sample.n} rows. Lower it.")
    time = np.ones(sample.n) if sample.exposure is None else sample.exposure
    predicted, ranks = _held_out_prognosis(fit, time)
    order = sample.shuffled_rows()
    order = order[np.argsort(ranks[order].round(9), kind="stable")]
    group = np.argsort(order) * n_groups // sample.n
    sets = tuple(np.flatnonzero(group == k) for k in np.unique(group))
    levels = [str(k + 1) for k in range(len(sets))]
    levels[0], levels[-1] = "1 (lowest)", f"{len(sets)} (highest)"
    is_weak = (
        np.ptp(ranks) < 1e-9
        or np.corrcoef(ranks, sample.outcome / time)[0, 1] * np.sqrt(sample.design.n_units) < _CLEAR
    )
    predicted = np.clip(predicted, 0, 1) if kind.is_risk(sample) else predicted
    means = [
        np.average(predicted[rows], weights=(time * sample.design.weights)[rows]) for rows in sets
    ]
    prognosis = Prognosis(
        np.array(means),
        np.array([kind.observed_mean(sample, rows) for rows in sets]),
        None,
        bool(is_weak),
    )
    return Partition(f"predicted {kind.mean_names(sample)[0]}", tuple(levels), sets, 0), prognosis
