"""Average and subgroup effects over multiply imputed data. Ratios are pooled as logs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdlearn.evaluation.counts import Counts
from sdlearn.evaluation.effects import Effects, Estimates
from sdlearn.evaluation.subgroups import (
    NO_TEST,
    FTest,
    Subgroups,
    Variable,
    arm_contrasts,
    level_contrasts,
)
from sdlearn.exceptions import InputError
from sdlearn.inference.pooling import Imputed, pooled_f_test
from sdlearn.options import Array, listing


def _imputed(parts: Sequence[Estimates]) -> Imputed:
    values = np.nan_to_num([part.values for part in parts])
    return Imputed(values, np.mean([part.covariance for part in parts], axis=0))


def _pool_estimates(parts: Sequence[Estimates], most_df: float) -> Estimates:
    """One that lacks an estimate or an interval in any imputation lacks it here."""
    imputed = _imputed(parts)
    complete = np.minimum(np.mean([part.df for part in parts], axis=0), most_df)
    values = np.mean([part.values for part in parts], axis=0)
    return Estimates(
        values, imputed.total, imputed.df(np.eye(len(values)), complete), parts[0].limits
    )


def _pool_counts(parts: Sequence[Counts]) -> Counts:
    def mean(name: str) -> Array:
        return np.mean([getattr(part, name) for part in parts], axis=0)

    return Counts(
        mean("rows"),
        None if any(part.clusters is None for part in parts) else mean("clusters"),
        mean("mean"),
        None if any(part.events is None for part in parts) else mean("events"),
        mean("varies") == 1,
        parts[0].kaplan_meier,
        None if any(part.seen is None for part in parts) else mean("seen"),
    )


def pool_effects(parts: Sequence[Effects]) -> Effects:
    counts = _pool_counts([part.counts for part in parts])
    most_df = max(counts.rows.sum() - len(parts[0].arms), 1)
    reasons = zip(*(part.reasons for part in parts), strict=True)
    pooled = replace(
        parts[0],
        estimates=_pool_estimates([part.estimates for part in parts], most_df),
        reasons=tuple(next(filter(None, each), "") for each in reasons),
        means=_pool_estimates([part.means for part in parts], most_df),
        counts=counts,
        tests={},  # Rubin's rules are for estimates with a variance
        medians=None,
    )
    if parts[0].estimates.proportions is None:
        return pooled
    return replace(pooled, estimates=replace(pooled.estimates, proportions=pooled.as_proportions()))


def _pool_test(imputed: Imputed, contrasts: Array, complete: float) -> FTest:
    count = len(contrasts)
    if not count or np.isnan(complete):
        return NO_TEST
    within, values = contrasts @ imputed.within @ contrasts.T, imputed.values @ contrasts.T
    tested = np.vstack([values.mean(axis=0), values - values.mean(axis=0)])
    wald, *spread = np.einsum("ij,ji->i", tested, np.linalg.solve(within, tested.T))
    wald *= complete / (complete + count - 1)  # as in each imputation's own test
    return pooled_f_test(float(wald), float(sum(spread)), count, len(values), complete)


def _check_same_levels(parts: Sequence[Subgroups]) -> None:
    for part in parts[1:]:
        names = [[one.name for one in each.variables] for each in (parts[0], part)]
        if names[0] != names[1]:
            raise InputError(
                f"The subgroups are by different variables: {listing(names[0])} and "
                f"{listing(names[1])}. Give every imputation the same by."
            )
        for first, other in zip(parts[0].variables, part.variables, strict=True):
            if first.levels != other.levels:
                raise InputError(
                    f"{first.name!r} has other levels in some imputations: {listing(first.levels)} "
                    f"and {listing(other.levels)}. If these are tertiles, call subgroup_effects on "
                    "the pooled fits, which cuts every imputation at the same points. Otherwise "
                    "merge the rare levels."
                )


def pool_subgroups(parts: Sequence[Subgroups]) -> Subgroups:
    _check_same_levels(parts)
    effects = pool_effects([part.effects for part in parts])
    imputed = _imputed([part.effects.estimates for part in parts])
    contrasts = level_contrasts(effects, [len(one.levels) for one in parts[0].variables])
    variables = []
    for k, first in enumerate(parts[0].variables):
        versions = [part.variables[k] for part in parts]
        complete = float(np.mean([one.interaction[2] for one in versions]))
        test = _pool_test(imputed, contrasts[k], complete)
        missing = round(float(np.mean([one.n_missing for one in versions])))
        by_arm = [
            _pool_test(imputed, own, float(np.mean([one.by_arm[j][2] for one in versions])))
            for j, own in enumerate(
                arm_contrasts(effects, contrasts[k]) if all(one.by_arm for one in versions) else ()
            )
        ]
        variables.append(Variable(first.name, first.levels, missing, test, tuple(by_arm)))
    overall = pool_effects([part.overall for part in parts])
    return Subgroups(tuple(variables), effects, overall, parts[0].joint)
