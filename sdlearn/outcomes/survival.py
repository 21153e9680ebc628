"""A time to an event, which censoring may hide."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from sdlearn.data.follow_up import read_horizon
from sdlearn.data.sample import Adjustment, Design, Sample, standardise
from sdlearn.exceptions import Concern, DesignWarning, InputError
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.hazard_learners import BOOSTED, COX, KAPLAN_MEIER
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array, listing
from sdlearn.outcomes.censored import Timeline, transform
from sdlearn.outcomes.numeric import Outcome
from sdlearn.runtime import single_threaded

SMALL_CHANCE = 0.05
_STILL_FOLLOWED = 0.2  # the share of every arm at a horizon that we suggest
_FEW_EVENTS = 5
_MODELS = {KAPLAN_MEIER: "Kaplan-Meier", COX: "penalised Cox", BOOSTED: "boosted Cox"}


def _text(time: float) -> str:
    return f"{time:.0f}" if time >= 1e6 else f"{time:.6g}"


def _raw_times(sample: Sample) -> Array:
    return sample.outcome if sample.adjustment is None else sample.adjustment.time


def suggested_horizon(sample: Sample) -> float:
    """A round time at which a fair share of every arm is still followed."""
    times = _raw_times(sample)
    by_arm = [times[sample.arm == arm] for arm in range(sample.n_arms)]
    time = float(min(np.quantile(own, 1 - _STILL_FOLLOWED, method="lower") for own in by_arm))
    time = time or float(times[times > 0].min(initial=np.inf))
    if np.mean(times == time) >= 0.05 and float(f"{time:.6g}") == time:  # a planned visit or end
        return time
    step = 10 ** (np.floor(np.log10(time)) - 1)
    return float(f"{np.floor(time / step) * step:.2g}")


def _advice(sample: Sample) -> str:
    horizon = _text(suggested_horizon(sample))
    if sample.time_unit:
        horizon = f"pd.Timedelta({sample.time_unit}={horizon})"
    return f"At horizon={horizon}, a fifth or more of every arm is still followed."


def _by_rank(sample: Sample, design: Design) -> Design:
    """A formula that names the treatment has a matrix for each arm."""
    if design.matrix.ndim == 2:
        return design
    return Design(design.text, design.matrix[:, np.argsort(sample.arm_rank)])


def _covariates(sample: Sample) -> Array:
    """The rule's columns and the controls, then whatever else a nuisance formula names."""
    found, arms = sample.covariates, np.eye(sample.n_arms)[sample.arm]
    for source in (sample.censoring, sample.propensity, sample.main_effect):
        for design in (one for one in source.candidates if isinstance(one, Design)):
            matrix = design.matrix
            more = standardise(matrix if matrix.ndim == 2 else sample.observed(matrix))
            by_arm = ((arms.T @ more) ** 2 / sample.arm_sizes[:, None]).sum(axis=0)
            alike = np.maximum(abs(found.T @ more).max(axis=0, initial=0), by_arm) / sample.n
            found = np.hstack([found, more[:, alike < 1 - 1e-9]])
    return found


def _chosen(scores: CandidateScores) -> str:
    name, among = _MODELS.get(scores.selected, f"Cox {scores.selected}"), len(scores.names)
    return f"{name} by arm" + f" (best of {among})" * (among > 1)


@dataclass(frozen=True)
class Survival(Outcome):
    """Effects are differences in the restricted mean, or in the chance of being event-free.

    `unit` is that of durations, and is empty for plain numbers.
    """

    kind: ClassVar[str] = "survival"

    estimand: str
    horizon: float | None
    unit: str = ""

    @classmethod
    def of(cls, estimand: str, horizon: Any) -> Survival:
        return cls(estimand, *read_horizon(horizon))

    @property
    def _until(self) -> str:
        return f"{_text(self.horizon or 0)} {self.unit}".strip()

    def timeline(self, sample: Sample) -> Timeline:
        """The times as they were given, whether or not the sample has been prepared."""
        if sample.status is None:
            raise InputError(
                "The rule was fitted to a time to an event, so the model on the new data needs "
                "status and horizon too."
            )
        assert self.horizon is not None
        return Timeline(_raw_times(sample), sample.status, self.horizon, self.estimand == "rmst")

    def checked(self, sample: Sample) -> Survival:
        if self.horizon is None:
            raise InputError(
                "status needs horizon: the time up to which effects are measured, in the unit of "
                f"the outcome. Choose it on clinical grounds. {_advice(sample)}"
            )
        if self.unit and not sample.time_unit:
            raise InputError(
                "horizon is a duration, but the times are plain numbers of no known unit. Give "
                "horizon as a number in their unit, or convert them with pd.to_timedelta."
            )
        kind = replace(self, unit=sample.time_unit)
        timeline = kind.timeline(sample)
        kind._check_follow_up(sample, timeline)
        kind._check_events(sample, timeline)
        return kind

    def check_new_rows(self, sample: Sample) -> None:
        timeline = self.timeline(sample)
        if sample.time_unit != self.unit:
            wanted = "durations" if self.unit else "plain numbers"
            raise InputError(f"The times of the new data must be {wanted}, as at fit.")
        self._check_follow_up(sample, timeline)

    def _check_follow_up(self, sample: Sample, timeline: Timeline) -> None:
        """An arm in which every event was seen is known at any horizon."""
        for arm, label in enumerate(sample.arms):
            own = sample.arm == arm
            last = timeline.time[own].max()
            if last < timeline.horizon and timeline.censored[own].any():
                raise InputError(
                    f"The horizon, {self._until}, is past the follow-up of arm {label!r}, which "
                    f"ends at {_text(last)}. Choose an earlier one. {_advice(sample)}"
                )

    def _check_events(self, sample: Sample, timeline: Timeline) -> None:
        if np.ptp(timeline.seen[~timeline.censored]) > 0:
            return
        if not timeline.status.any():
            raise InputError("status has no event. It must be 1 for an event and 0 for censoring.")
        first = timeline.time[timeline.status == 1].min()
        if first < timeline.horizon and self.estimand == "survival":
            raise InputError(
                f"Nobody is event-free at the horizon, {self._until}. Choose an earlier one. "
                + _advice(sample)
            )
        raise InputError(
            f"The times of events do not vary before the horizon, {self._until}: the first is at "
            f"{_text(first)}. Check its unit, or choose a later one. {_advice(sample)}"
        )

    def prepared(self, sample: Sample, folds: Callable[[], Folds]) -> Sample:
        timeline = self.timeline(sample)
        if not timeline.censored.any():
            unneeded = Adjustment(timeline.time, timeline.seen, np.ones(sample.n))
            return replace(sample, outcome=timeline.seen, adjustment=unneeded)
        candidates = [
            _by_rank(sample, one) if isinstance(one, Design) else one
            for one in sample.censoring.candidates
        ]
        arm = sample.arm_rank[sample.arm]
        with single_threaded():
            found = transform(timeline, arm, _covariates(sample), folds(), candidates)
        models = _chosen(found.event_scores), _chosen(found.censoring_scores)
        implied = found.variance[:, sample.arm_rank]
        adjustment = Adjustment(timeline.time, timeline.seen, found.uncensored, *models, implied)
        return replace(sample, outcome=found.response, adjustment=adjustment)

    @property
    def response_name(self) -> str:
        if self.estimand == "rmst":
            return f"event-free time up to {self._until}"
        return f"event-free probability at {self._until}"

    def quantity(self, name: str) -> str:
        """What the response's mean is, in full."""
        if self.estimand == "rmst":
            return f"restricted mean of {name} up to {self._until}"
        return f"chance of being event-free at {self._until}"

    def effect_label(self, name: str) -> str:
        return f"Effect on {self.response_name}"

    def coefficient_note(self, name: str) -> str:
        unit = self.unit or "the outcome's unit"
        meaning = f"the mean time gained before the horizon, in {unit}"
        if self.estimand == "survival":
            meaning = "a difference of probabilities: 0.05 is 5 more patients in 100"
        note = super().coefficient_note(f"the {self.response_name}")
        return f"{note} An effect is {meaning}. It is not a hazard ratio."

    def facts(self, sample: Sample, arms: Sequence[str]) -> list[tuple[str, str]]:
        timeline = self.timeline(sample)

        def by_arm(marked: Array) -> str:
            counts = np.bincount(sample.arm[marked], minlength=sample.n_arms)
            each = zip(arms, counts, counts / sample.arm_sizes, strict=True)
            return ", ".join(f"{count} ({share:.0%}) in {arm}" for arm, count, share in each)

        estimand = "restricted mean (event-free time up to the horizon)"
        if self.estimand == "survival":
            estimand = "probability of being event-free at the horizon"
        facts = [
            ("Estimand", estimand),
            ("Horizon", self._until),
            ("Events", f"by the horizon, {by_arm(timeline.event)}"),
            ("Censored", f"before it, {by_arm(timeline.censored)}"),
        ]
        if sample.adjustment is not None and sample.adjustment.censoring_model:
            facts.append(("Nuisance", f"event: {sample.adjustment.event_model}"))
            facts.append(("Nuisance", f"censoring: {sample.adjustment.censoring_model}"))
        return facts

    def concerns(self, sample: Sample) -> list[Concern]:
        messages = []
        chances = np.ones(1) if sample.adjustment is None else sample.adjustment.uncensored
        count = np.count_nonzero(chances < SMALL_CHANCE)
        if count:
            messages.append(
                f"For {count} of {sample.n} patients the chance of remaining uncensored until the "
                f"horizon is below {SMALL_CHANCE}. Their outcomes rest on the event model and on a "
                "few heavy weights, so the intervals may mislead. Choose an earlier horizon."
            )
        events = np.bincount(sample.arm[self.timeline(sample).event], minlength=sample.n_arms)
        few = [arm for arm, seen in zip(sample.arms, events, strict=True) if seen < _FEW_EVENTS]
        if few:
            messages.append(
                f"The arm(s) {listing(few)} have fewer than {_FEW_EVENTS} events by the horizon, "
                "so the intervals may be far too narrow. Choose a later horizon."
            )
        return [(message, DesignWarning) for message in messages]
