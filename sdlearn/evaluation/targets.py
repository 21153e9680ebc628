"""Average effects among the treated, or among the patients who could have had any arm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlearn.evaluation.effects import Effects, Estimates, compare_arms, functionals_of
from sdlearn.evaluation.means import ArmMeans, joint_means
from sdlearn.evaluation.scores import Scores, Tilt
from sdlearn.options import Array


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


@dataclass(frozen=True, eq=False)
class ComparedArms:
    """Some `effects`, the `means` behind them, and each as a linear function of those."""

    effects: Effects
    means: ArmMeans
    functionals: Array


@dataclass(frozen=True, eq=False)
class TargetScores:
    """The scores for a `target`. `clustered` ones, if any, give the variances."""

    scores: Scores
    clustered: Scores | None = None
    target: str = "all"

    def compared(
        self, scale: str, versus: int, sets: Sequence[Array] | None = None
    ) -> ComparedArms:
        """Under "treated", each arm is compared with `versus` among its own patients."""
        arms = self.scores.sample.arms
        others = [arm for arm in range(len(arms)) if arm != versus]
        populations = others if self.target == "treated" else others[:1]

        def means_of(scores: Scores) -> ArmMeans:
            return joint_means([tilted(scores, self.target, arm) for arm in populations], sets)

        found, count = means_of(self.scores), len(populations)
        if self.clustered is not None:
            found = replace(means_of(self.clustered), means=found.means)
        effects = compare_arms(found, arms, scale, versus, subgroups=sets is not None)
        functionals = functionals_of(found, scale, versus)
        if count == 1:
            return ComparedArms(effects, found, functionals)
        first = count * np.arange(len(found.means) // count)[:, None]
        own = (first * count + np.arange(count) * (count + 1)).ravel()
        among = np.insert(np.arange(count), versus, 0)
        means = _part(effects.means, ((first + among) * len(arms) + np.arange(len(arms))).ravel())
        # That arm has another mean in each comparison.
        blank = np.tile(np.where(np.arange(len(arms)) == versus, np.nan, 0), len(first))
        effects = replace(
            effects,
            estimates=_part(effects.estimates, own),
            reasons=tuple(effects.reasons[k] for k in own),
            means=replace(means, values=means.values + blank, df=means.df + blank),
            counts=effects.counts.every(count),
        )
        return ComparedArms(effects, found, functionals[own])
