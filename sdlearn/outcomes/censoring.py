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


def _by_rank(sample: Sample, design: FormulaMatrix) -> FormulaMatrix:
    """A formula that names the treatment has a matrix for each arm."""
    if design.matrix.ndim == 2:
        return design
    return FormulaMatrix(design.text, design.matrix[:, np.argsort(sample.arm_rank)])


def hazard_inputs(sample: Sample, folds: Folds) -> tuple[Array, Array, Array, Folds, list[Any]]:
    """The arms, covariates, weights, folds and censoring candidates, for the transforms."""
    candidates = [
        _by_rank(sample, one) if isinstance(one, FormulaMatrix) else one
        for one in sample.follow_up.censoring.candidates
    ]
    return (
        sample.arm_rank[sample.arm],
        sample.all_covariates,
        sample.design.weights,
        folds,
        candidates,
    )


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
        if not timeline.censored.any():
            competing = (
                timeline.response(timeline.exchanged.seen) if timeline.competing.any() else None
            )
            unneeded = CensoredTimes(
                timeline.time, timeline.seen, np.ones(sample.n), competing=competing
            )
            return _adjusted(sample, timeline.response(timeline.seen), unneeded)
        with single_threaded():
            found = transform(timeline, *hazard_inputs(sample, folds()))
        models = _chosen(found.event_scores), _chosen(found.censoring_scores)
        implied = found.variance[:, sample.arm_rank]
        adjustment = CensoredTimes(
            timeline.time, timeline.seen, found.uncensored, *models, implied, found.competing
        )
        return _adjusted(sample, found.response, adjustment)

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
        found = sample.follow_up.adjustment
        if found is None or not found.censoring_model:
            return []
        models = f"event: {found.event_model}", f"censoring: {found.censoring_model}"
        return [(Topic.NUISANCE, one) for one in models]

    def concerns(self, sample: Sample) -> list[Concern]:
        messages = []
        chances = (
            np.ones(1)
            if sample.follow_up.adjustment is None
            else sample.follow_up.adjustment.uncensored
        )
        count = np.count_nonzero(chances < SMALL_CHANCE)
        if count:
            messages.append(
                f"For {count} of {sample.n} patients the chance of remaining uncensored until the "
                f"horizon is below {SMALL_CHANCE}. Their outcomes rest on the event model and on a "
                "few heavy weights, so the intervals may mislead. Choose an earlier horizon."
            )
        return [(message, DesignWarning) for message in messages]
