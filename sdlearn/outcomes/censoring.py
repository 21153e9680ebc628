"""Censoring as a transform of the response."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import CensoredTimes, FormulaMatrix, Sample
from sdlearn.exceptions import Concern, DesignWarning
from sdlearn.facts import Fact, Topic
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.hazard_learners import BOOSTED, COX, KAPLAN_MEIER
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array
from sdlearn.outcomes.censored import Timeline, subgroup_transform, transform
from sdlearn.outcomes.transforms import SubgroupResponse, Transform
from sdlearn.runtime import single_threaded

SMALL_CHANCE = 0.05
_MODELS = {KAPLAN_MEIER: "Kaplan-Meier", COX: "penalised Cox", BOOSTED: "boosted Cox"}


def _by_rank(sample: Sample, candidate: Any) -> Any:
    """A formula that names the treatment has a matrix for each arm."""
    if not isinstance(candidate, FormulaMatrix) or candidate.matrix.ndim == 2:
        return candidate
    return FormulaMatrix(candidate.text, candidate.matrix[:, np.argsort(sample.arm_rank)])


def hazard_inputs(sample: Sample, folds: Folds) -> tuple[Array, Array, Array, Folds, list[Any]]:
    """The arms, covariates, weights, folds and censoring candidates, for the transforms."""
    candidates = [_by_rank(sample, one) for one in sample.follow_up.censoring.candidates]
    arm = sample.arm_rank[sample.arm]
    return arm, sample.all_covariates, sample.design.weights, folds, candidates


def _adjusted(sample: Sample, response: Array, adjustment: CensoredTimes) -> Sample:
    follow_up = replace(sample.follow_up, adjustment=adjustment)
    return replace(sample, outcome=response, follow_up=follow_up)


def _chosen(scores: CandidateScores) -> str:
    name, among = _MODELS.get(scores.selected, f"Cox {scores.selected}"), len(scores.names)
    return f"{name} by arm" + (f" (best of {among})" if among > 1 else "")


@dataclass(frozen=True)
class Censoring(Transform):
    """Replaces times by the doubly robust response of `outcomes.censored`."""

    timeline: Callable[[Sample], Timeline]

    def apply(self, sample: Sample, folds: Callable[[], Folds]) -> Sample:
        timeline = self.timeline(sample)
        times = timeline.time, timeline.seen
        if not timeline.censored.any():
            other = timeline.response(timeline.exchanged.seen) if timeline.competing.any() else None
            unneeded = CensoredTimes(*times, np.ones(sample.n), competing=other)
            return _adjusted(sample, timeline.response(timeline.seen), unneeded)
        with single_threaded():
            robust = transform(timeline, *hazard_inputs(sample, folds()))
        models = _chosen(robust.event_scores), _chosen(robust.censoring_scores)
        implied = robust.variance[:, sample.arm_rank]
        adjustment = CensoredTimes(*times, robust.uncensored, *models, implied, robust.competing)
        return _adjusted(sample, robust.response, adjustment)

    def for_subgroups(self, sample: Sample, folds: Callable[[], Folds]) -> SubgroupResponse:
        timeline = self.timeline(sample)
        learned = cache(lambda: subgroup_transform(timeline, *hazard_inputs(sample, folds())))

        def response(rows: Array) -> Array:
            if not timeline.censored[rows].any():
                return np.asarray(timeline.response(timeline.seen[rows]))
            with single_threaded():
                return learned()(rows)

        return response

    def facts(self, sample: Sample, arms: Sequence[str]) -> list[Fact]:
        adjustment = sample.follow_up.adjustment
        if adjustment is None or not adjustment.censoring_model:
            return []
        models = f"event: {adjustment.event_model}", f"censoring: {adjustment.censoring_model}"
        return [(Topic.NUISANCE, one) for one in models]

    def concerns(self, sample: Sample) -> list[Concern]:
        adjustment = sample.follow_up.adjustment
        count = 0 if adjustment is None else np.count_nonzero(adjustment.uncensored < SMALL_CHANCE)
        message = (
            f"For {count} of {sample.n} patients the chance of remaining uncensored until the "
            f"horizon is below {SMALL_CHANCE}. Their outcomes rest on the event model and on a "
            "few heavy weights, so the intervals may mislead. Choose an earlier horizon."
        )
        return [(message, DesignWarning)] if count else []
