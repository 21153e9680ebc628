"""Missing outcomes as a transform of the response."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sdlearn.data.samples.sample import Completion, FormulaMatrix, Sample
from sdlearn.exceptions import Concern, DesignWarning, InputError
from sdlearn.facts import Fact, Topic
from sdlearn.nuisance.folds import Folds
from sdlearn.options import Array
from sdlearn.outcomes import completion
from sdlearn.outcomes.censored import least_chance
from sdlearn.outcomes.censoring import SMALL_CHANCE
from sdlearn.outcomes.transforms import SubgroupResponse, Transform, by_arm
from sdlearn.runtime import one_job, single_threaded


class Dropout(Transform):
    """Gives every row a response, from held-out models of the outcome and of its being observed."""

    def apply(self, sample: Sample, folds: Callable[[], Folds]) -> Sample:
        seen, given = np.asarray(sample.missing.has_outcome), sample.given_outcome
        sample = replace(sample, outcome=given, missing=replace(sample.missing, completion=None))
        completed = given, np.ones(sample.n), np.zeros(sample.n)
        if not (counts := np.bincount(sample.arm[seen], minlength=sample.n_arms)).all():
            raise InputError(f"Arm {sample.arms[int(counts.argmin())]!r} has no observed outcome.")
        if not seen.all():
            with single_threaded(), one_job():
                if sample.visits.time is None or sample.design.groups is None:
                    completed = completion.at_one_visit(sample, folds().leading())
                else:
                    visit = np.unique(sample.visits.time, return_inverse=True)[1]
                    completed = completion.over_visits(sample, folds(), sample.design.groups, visit)
        missing = replace(sample.missing, completion=Completion(given, *completed[1:]))
        return replace(sample, outcome=completed[0], missing=missing)

    def for_subgroups(self, sample: Sample, folds: Callable[[], Folds]) -> SubgroupResponse:
        """Each arm's weights are scaled to its rows, as the models may not know of the subgroup."""
        completed = sample.missing.completion
        assert completed is not None and sample.missing.has_outcome is not None
        least = least_chance(sample.design.n_units)
        weights = sample.missing.has_outcome / np.maximum(completed.chance, least)

        def response(rows: Array) -> Array:
            if sample.visits.time is not None:  # the visits' own steps have their own weights
                return sample.outcome[rows]
            arm, own, residual = sample.arm[rows], weights[rows], completed.residual[rows]
            case = sample.design.weights[rows]
            total = np.maximum(np.bincount(arm, case * own), 1e-300)
            scaled = own * (np.bincount(arm, case) / total)[arm]
            shift = (np.bincount(arm, case * own * residual) / total)[arm]
            return sample.outcome[rows] + (scaled - own) * residual + shift * (1 - scaled)

        return response

    def facts(self, sample: Sample, arms: Sequence[str]) -> list[Fact]:
        (model,) = sample.missing.dropout.candidates
        given, auxiliary = ["the arm", "the covariates"], sample.missing.auxiliary_text
        given += ["earlier outcomes"] if sample.visits.time is not None else []
        given += [auxiliary.strip("~ ")] if auxiliary else []
        written = (
            f"; chance of being observed: {model.text}" if isinstance(model, FormulaMatrix) else ""
        )
        if sample.visits.time is None and (count := completion.n_earlier_visits(sample)):
            written += f"; values that those who left also lack count as {count} earlier visit(s)"
        counts = by_arm(sample, arms, ~np.asarray(sample.missing.has_outcome))
        causes = f"{', '.join(given[:-1])} and {given[-1]}"
        return [(Topic.NO_OUTCOME, f"{counts}; kept, as missing at random given {causes}{written}")]

    def concerns(self, sample: Sample) -> list[Concern]:
        completed = sample.missing.completion
        count = 0 if completed is None else np.count_nonzero(completed.chance < SMALL_CHANCE)
        message = (
            f"For {count} of {sample.n} rows the chance that the outcome is observed is below "
            f"{SMALL_CHANCE}. Their outcomes rest on a model and on a few heavy weights, so the "
            "intervals may be too narrow. See tipping_point()."
        )
        return [(message, DesignWarning)] if count else []
