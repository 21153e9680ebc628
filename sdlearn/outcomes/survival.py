"""A time to an event, which censoring may hide."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from sdlearn.data.columns.status import EVENT
from sdlearn.data.columns.time_units import unit_in
from sdlearn.data.columns.times import at_horizon
from sdlearn.data.samples.follow_up import read_horizon
from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import Concern, DesignWarning, InputError
from sdlearn.facts import Fact, Topic
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.hazard_learners import KAPLAN_MEIER
from sdlearn.options import Array, listing
from sdlearn.outcomes.censored import Timeline, transform
from sdlearn.outcomes.censoring import SMALL_CHANCE, Censoring, hazard_inputs
from sdlearn.outcomes.curves import kaplan_meier_mean, pseudo_values
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.transforms import Transform, by_arm
from sdlearn.runtime import single_threaded

# The shares of every arm at the horizons that we may suggest.
_STILL_FOLLOWED = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99)
_FEW_EVENTS = 5
# For each estimand: an arm's mean in short and in full, what is averaged, and its definition.
_ESTIMAND_NAMES = {
    "rmst": (
        "restricted mean",
        "the restricted mean event-free time up to",
        "event-free time up to",
        "restricted mean (event-free time up to the horizon)",
    ),
    "survival": (
        "chance event-free",
        "the chance of being event-free at",
        "event-free probability at",
        "probability of being event-free at the horizon",
    ),
    "risk": (
        "risk",
        "the event by",
        "risk of the event by",
        "risk (probability of the event by the horizon)",
    ),
    "time_lost": (
        "time lost",
        "the mean time lost to the event by",
        "time lost to the event by",
        "mean time lost to the event by the horizon",
    ),
}


def _text(time: float) -> str:
    return f"{time:.0f}" if time >= 1e6 else f"{time:.6g}"


def _raw_times(sample: Sample) -> Array:
    return (
        sample.outcome if sample.follow_up.adjustment is None else sample.follow_up.adjustment.time
    )


def _round_horizon(sample: Sample, followed: float) -> float:
    """A round time at which this share of every arm is still followed."""
    times = _raw_times(sample)
    by_arm = [times[sample.arm == arm] for arm in range(sample.n_arms)]
    time = float(min(np.quantile(own, 1 - followed, method="lower") for own in by_arm))
    time = time or float(times[times > 0].min(initial=np.inf))
    if np.mean(times == time) >= 0.05 and float(f"{time:.6g}") == time:  # a planned visit or end
        return time
    step = 10 ** (np.floor(np.log10(time)) - 1)
    return float(f"{np.floor(time / step) * step:.2g}")


def _is_too_late(sample: Sample, horizon: float, folds: Callable[[], Folds]) -> bool:
    """Whether a fit at this horizon would ask for an earlier one."""
    assert sample.follow_up.status is not None
    times = at_horizon(_raw_times(sample), horizon)
    timeline = Timeline(times, sample.follow_up.status, horizon, restricted_mean=False)
    if not timeline.seen[~timeline.censored].any():
        return True
    if not timeline.censored.any():
        return False
    try:
        with single_threaded():
            transformed = transform(timeline, *hazard_inputs(sample, folds()), [KAPLAN_MEIER])
    except InputError:  # the fit itself will say what is wrong with the folds
        return False
    return bool(transformed.uncensored.min() < SMALL_CHANCE)


def _advice(sample: Sample, folds: Callable[[], Folds]) -> str:
    """The latest of some round horizons that the censoring model supports for every patient."""
    times = list(dict.fromkeys(_round_horizon(sample, share) for share in _STILL_FOLLOWED))
    horizon = _text(next((t for t in times if not _is_too_late(sample, t, folds)), times[-1]))
    if sample.follow_up.time_unit:
        horizon = f"pd.Timedelta({sample.follow_up.time_unit}={horizon})"
    return f"At horizon={horizon}, a fifth or more of every arm is still followed."


@dataclass(frozen=True)
class Survival(Outcome):
    """Effects are differences in event-free time or chance, or in the risk or the time lost.

    `unit` is that of durations, and is empty for plain numbers.
    """

    argument: ClassVar[str] = "status"
    advice_on_missing: ClassVar[str] = ""

    estimand: str
    horizon: float | None
    unit: str = ""
    has_competing: bool = False

    @classmethod
    def of(cls, estimand: str, horizon: Any, has_competing: bool = False) -> Survival:
        return cls(estimand, *read_horizon(horizon), has_competing)

    @property
    def _is_loss(self) -> bool:
        return self.estimand in ("risk", "time_lost")

    @property
    def _is_time(self) -> bool:
        return self.estimand in ("rmst", "time_lost")

    @property
    def _until(self) -> str:
        return f"{_text(self.horizon or 0)} {self.unit}".strip()

    def timeline(self, sample: Sample) -> Timeline:
        """The times as they were given, whether or not the sample has been prepared."""
        if sample.follow_up.status is None:
            raise InputError(
                "The rule was fitted to a time to an event, so the model on the new data needs "
                "status and horizon too."
            )
        assert self.horizon is not None
        times, status = at_horizon(_raw_times(sample), self.horizon), sample.follow_up.status
        return Timeline(times, status, self.horizon, self._is_time, self._is_loss, self.unit)

    def checked(self, sample: Sample, folds: Callable[[], Folds]) -> Survival:
        if self.horizon is None:
            raise InputError(
                "status needs horizon: the time up to which effects are measured, in the unit of "
                f"the outcome. Choose it on clinical grounds. {_advice(sample, folds)}"
            )
        if self.unit and not sample.follow_up.time_unit:
            raise InputError(
                "horizon is a duration, but the times are plain numbers of no known unit. Give "
                "horizon as a number in their unit, or convert them with pd.to_timedelta."
            )
        kind = replace(self, unit=sample.follow_up.time_unit)
        timeline = kind.timeline(sample)
        kind.check_follow_up(sample, timeline, folds)
        kind.check_events(sample, timeline, folds)
        return kind

    def check_new_rows(self, sample: Sample, folds: Callable[[], Folds]) -> None:
        timeline = self.timeline(sample)
        if sample.follow_up.time_unit != self.unit:
            wanted = "durations" if self.unit else "plain numbers"
            raise InputError(f"The times of the new data must be {wanted}, as at fit.")
        self.check_follow_up(sample, timeline, folds)

    def check_follow_up(
        self, sample: Sample, timeline: Timeline, folds: Callable[[], Folds]
    ) -> None:
        for arm, label in enumerate(sample.arms):
            own = np.flatnonzero(sample.arm == arm)
            if not timeline.reaches_horizon(own):
                raise InputError(
                    f"The horizon, {self._until}, is past the follow-up of arm {label!r}, which "
                    f"ends at {_text(timeline.time[own].max())}. Choose an earlier one. "
                    + _advice(sample, folds)
                )

    def check_events(self, sample: Sample, timeline: Timeline, folds: Callable[[], Folds]) -> None:
        if np.ptp(timeline.seen[~timeline.censored]) > 0:
            return
        if not (timeline.status == EVENT).any():
            raise InputError("status has no event. Pass event= the value that marks one.")
        first = timeline.time[timeline.status == 1].min()
        if first < timeline.horizon and not self._is_time:
            raise InputError(
                f"Nobody is event-free at the horizon, {self._until}. Choose an earlier one. "
                + _advice(sample, folds)
            )
        raise InputError(
            f"The times of events do not vary before the horizon, {self._until}: the first is at "
            f"{_text(first)}. Check its unit, or choose a later one. {_advice(sample, folds)}"
        )

    def transforms(self, sample: Sample) -> list[Transform]:
        return [Censoring(self.timeline)]

    def check_has_times(self, asked: str) -> None:
        pass

    def maximizes(self, maximize: bool) -> bool:
        return maximize != self._is_loss

    def direction(self, sample: Sample, maximize: bool) -> list[Fact]:
        better = f"a {'larger' if maximize else 'smaller'} {self.mean_names(sample)[0]}"
        return [(Topic.BETTER, better)] if self._is_loss else []

    def curve_name(self, sample: Sample) -> str:
        return "Aalen-Johansen" if self.timeline(sample).competing.any() else "Kaplan-Meier"

    def is_risk(self, sample: Sample) -> bool:
        return not self._is_time

    def largest_difference(self, *, is_risk: bool) -> float:
        return 1.0 if is_risk else float(self.horizon or np.inf)

    def events(self, sample: Sample) -> Array:
        return self.timeline(sample).event.astype(float)

    @property
    def event_size(self) -> float:
        """For a restricted mean, that of an event at a uniform time."""
        return float(self.horizon or 0) / 3**0.5 if self._is_time else 1.0

    def observed_mean(self, sample: Sample, rows: Array) -> float:
        return kaplan_meier_mean(self.timeline(sample), rows, sample.design.weights)

    def unadjusted_response(self, sample: Sample, weights: Array) -> Array:
        timeline, response = self.timeline(sample), np.zeros(sample.n)
        for arm in np.unique(sample.arm):
            rows = np.flatnonzero(sample.arm == arm)
            response[rows] = pseudo_values(timeline, rows, weights)
        return response

    def working_link(self, sample: Sample) -> None:
        return None

    def competing_sample(self, sample: Sample) -> Sample | None:
        if (adjustment := sample.follow_up.adjustment) is None or adjustment.competing is None:
            return None
        follow_up = replace(sample.follow_up, status=self.timeline(sample).exchanged.status)
        return replace(sample, outcome=adjustment.competing, follow_up=follow_up)

    def mean_names(self, sample: Sample) -> tuple[str, str]:
        short, full, *_ = _ESTIMAND_NAMES[self.estimand]
        return short, f"{full} {unit_in(self.unit) or '{unit}'} {_text(self.horizon or 0)}"

    @property
    def target(self) -> tuple[Any, ...]:
        return self.estimand, self.horizon, self.unit

    def response_name(self, name: str) -> str:
        unit = unit_in(self.unit, name) or "time"
        return f"{_ESTIMAND_NAMES[self.estimand][2]} {unit} {_text(self.horizon or 0)}"

    def effect_label(self, name: str) -> str:
        return f"Effect on the {self.response_name(name)}"

    def coefficient_note(self, name: str) -> str:
        unit, change = self.unit or "the outcome's unit", "lost" if self._is_loss else "gained"
        meaning = f"the mean time {change} before the horizon, in {unit}"
        if not self._is_time:
            meaning = "a difference of probabilities: 0.05 is 5 more patients in 100"
        note = super().coefficient_note(f"the {self.response_name(name)}")
        return f"{note} An effect is {meaning}. It is not a hazard ratio."

    def facts(self, sample: Sample, arms: Sequence[str]) -> list[Fact]:
        timeline = self.timeline(sample)
        facts: list[Fact] = [
            (Topic.ESTIMAND, _ESTIMAND_NAMES[self.estimand][3]),
            (Topic.HORIZON, self._until),
            (Topic.STATUS, sample.follow_up.status_coding or "1 is the event; 0 is censoring"),
            (Topic.EVENTS, f"by the horizon, {by_arm(sample, arms, timeline.event)}"),
            (Topic.CENSORED, f"before it, {by_arm(sample, arms, timeline.censored)}"),
        ]
        if self.has_competing:
            facts.insert(
                -1, (Topic.COMPETING, f"by the horizon, {by_arm(sample, arms, timeline.competing)}")
            )
        return facts + super().facts(sample, arms)

    def response_concerns(self, sample: Sample) -> list[Concern]:
        events = np.bincount(sample.arm[self.timeline(sample).event], minlength=sample.n_arms)
        few = [arm for arm, seen in zip(sample.arms, events, strict=True) if seen < _FEW_EVENTS]
        message = (
            f"The arm(s) {listing(few)} have fewer than {_FEW_EVENTS} events by the horizon, "
            "so the intervals may be far too narrow. Choose a later horizon."
        )
        return super().response_concerns(sample) + ([(message, DesignWarning)] if few else [])
