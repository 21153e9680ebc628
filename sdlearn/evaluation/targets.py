"""Average effects among the treated, or among the patients who could have had any arm."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sdlearn.evaluation.effects import Effects, Estimates, compare_arms
from sdlearn.evaluation.means import joint_means
from sdlearn.evaluation.scores import Scores, Tilt


def tilted(scores: Scores, target: str, treated: int) -> Scores:
    """For the `target`, in which "treated" means those who received that arm."""
    sample, chances = scores.sample, scores.propensity.by_arm
    if target == "all":
        return scores
    if target == "treated":
        counts, own = 1.0 * (sample.arm == treated), np.arange(sample.n_arms) == treated
        return replace(scores, tilt=Tilt(chances[:, treated], counts, own))
    overlap = 1 / (1 / chances).sum(axis=1)
    # The second is the first plus its derivative by the propensities, times their residuals.
    estimated = (overlap / sample.observed(chances)) ** 2
    counts = estimated if sample.propensity.candidates else overlap
    return replace(scores, tilt=Tilt(overlap, counts, np.ones(sample.n_arms, dtype=bool)))


def _part(estimates: Estimates, chosen: Any) -> Estimates:
    return replace(
        estimates,
        values=estimates.values[chosen],
        covariance=estimates.covariance[np.ix_(chosen, chosen)],
        df=estimates.df[chosen],
    )


def target_effects(
    scores: Scores, clustered: Scores | None, target: str, scale: str, versus: int
) -> Effects:
    """Under "treated", each arm is compared with `versus` among its own patients."""
    arms = scores.sample.arms
    others = [arm for arm in range(len(arms)) if arm != versus]
    populations = others if target == "treated" else others[:1]
    found = joint_means([tilted(scores, target, arm) for arm in populations])
    if clustered is not None:
        found = replace(
            joint_means([tilted(clustered, target, arm) for arm in populations]), means=found.means
        )
    effects = compare_arms(found, arms, scale, versus)
    if len(populations) == 1:
        return effects
    own = np.arange(len(others)) * (len(others) + 1)
    means = _part(
        effects.means,
        [others.index(arm) * len(arms) + arm if arm != versus else arm for arm in range(len(arms))],
    )
    # That arm has another mean in each comparison.
    blank = np.where(np.arange(len(arms)) == versus, np.nan, 0)
    return replace(
        effects,
        estimates=_part(effects.estimates, own),
        reasons=tuple(effects.reasons[k] for k in own),
        means=replace(means, values=means.values + blank, df=means.df + blank),
        counts=effects.counts.first(),
    )
