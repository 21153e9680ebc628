"""The expected outcome under each arm, whose plain mean over arms is the main effect."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sdlearn.data.sample import Sample
from sdlearn.nuisance import learners
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.task import CandidateScores, Origin, Task
from sdlearn.options import Array

AUTO = (learners.BOOSTED_SPLINE, "spline", "lasso")
PILOT = ("spline", "lasso")  # a first pass only has to find the weights


def learn_outcome(
    sample: Sample,
    folds: Folds,
    candidates: Sequence[Any],
    weights: Array | None = None,
    auto: Sequence[str] = AUTO,
) -> tuple[Array, CandidateScores]:
    """Held-out E(R | x, a), n×K, stacked over the candidates.

    Every learner sees the arm, so that treatment effects cannot leak into the main effect.
    """
    centre, scale = sample.outcome.mean(), sample.outcome.std() or 1.0
    task = Task(
        sample.covariates,
        sample.arm_rank[sample.arm],
        sample.arm_rank,
        (sample.outcome - centre) / scale,
        np.ones(sample.n) if weights is None else weights / weights.mean(),
        n_modifiers=sample.n_modifiers,
        origin=Origin(sample, sample.outcome, centre, scale),
    )
    results = learners.run_candidates(
        task, folds, learners.expand(candidates, auto), partial(learners.stacking_weights, task)
    )
    shares = learners.stacking_weights(task, results)
    losses = [task.mean_loss(one.by_arm) * float(scale) ** 2 for one in results]
    scores = CandidateScores(
        "squared_error",
        tuple(one.name for one in results),
        tuple(one.tuning for one in results),
        tuple(losses),
        tuple(shares.tolist()),
        results[int(np.argmin(losses))].name,
        unweighted=tuple(one.name for one in results if one.ignored_weights),
    )
    return centre + scale * learners.blend(results, shares)[:, sample.arm_rank], scores
