"""The expected outcome under each arm, whose plain mean over arms is the main effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.nuisance import learners
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.links import Link
from sdlearn.nuisance.task import CandidateScores, Origin, Task
from sdlearn.options import Array

AUTO = (learners.BOOSTED_SPLINE, "spline", "lasso")
PILOT = ("spline", "lasso")  # a first pass only has to find the weights


def _task(sample: Sample, weights: Array | None, link: Link | None) -> Task:
    centre, scale = sample.outcome.mean(), sample.outcome.std() or 1.0
    if link is not None:
        centre, scale = 0.0, link.unit(sample.outcome)
    origin, log_exposure = Origin(sample, sample.outcome, centre, scale), None
    if link is not None and sample.exposure is not None:
        typical = sample.exposure.mean()
        origin = Origin(sample, sample.outcome / sample.exposure, centre, scale / typical)
        log_exposure = np.log(sample.exposure / typical)
    return Task(
        sample.covariates,
        sample.arm_rank[sample.arm],
        sample.arm_rank,
        (sample.outcome - centre) / scale,
        np.ones(sample.n) if weights is None else weights / weights.mean(),
        n_modifiers=sample.n_modifiers,
        origin=origin,
        link=link,
        log_exposure=log_exposure,
    )


def _stratum_levels(task: Task, predicted: Array, strata: Array) -> Array:
    """What the learners missed of each row's stratum, unshrunken, from the stratum's other rows."""
    residuals, sizes = task.target - predicted, np.ones(len(predicted))
    if task.link is not None:  # then one step of Newton's
        mean = task.link.mean(predicted + task.offset(np.arange(len(predicted))))
        residuals, sizes = task.target - mean, task.link.slope(mean)

    total, size = (
        np.bincount(strata, one)[strata] - one
        for one in (task.weights * residuals, task.weights * sizes)
    )
    levels = total / np.maximum(size, 1e-12)
    return levels if task.link is None else np.clip(levels, -1, 1)


def learn_outcome(
    sample: Sample,
    folds: Folds,
    candidates: Sequence[Any],
    weights: Array | None = None,
    auto: Sequence[str] = AUTO,
    link: Link | None = None,
    *,
    blind: bool = False,
) -> tuple[Array, CandidateScores]:
    """Held-out E(R | x, a), n×K, stacked over the candidates on the link's scale.

    Every learner sees the arm, so that treatment effects cannot leak into the main effect, unless
    it is to be `blind`.
    """
    if sample.design.sample_weight is not None:
        weights = sample.design.sample_weight * (1.0 if weights is None else weights)
    task = replace(_task(sample, weights, link), sees_arm=not blind)
    results = learners.run_candidates(
        task, folds, learners.expand(candidates, auto), partial(learners.stacking_weights, task)
    )
    shares = learners.stacking_weights(task, results)
    blended = learners.blend(results, shares)[:, sample.arm_rank]
    if (strata := sample.design.strata) is not None:
        blended += _stratum_levels(task, sample.observed(blended), strata)[:, None]
    if link is None:
        assert task.origin is not None
        loss_name, loss_unit = "squared_error", float(task.origin.scale) ** 2
        expected = task.origin.centre + task.origin.scale * blended
    else:
        loss_name, loss_unit = "deviance", link.unit(sample.outcome)
        expected = loss_unit * link.mean(blended + task.offset(np.arange(sample.n))[:, None])
    losses = [task.mean_loss(one.by_arm) * loss_unit for one in results]
    scores = CandidateScores.of(loss_name, results, losses, shares, int(np.argmin(losses)))
    unweighted = tuple(one.name for one in results if one.ignored_weights)
    return expected, replace(scores, unweighted=unweighted)
