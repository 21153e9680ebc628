"""An outcome that is a plain number. Every other kind says how it departs from this one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import Concern, InputError
from sdlearn.facts import Fact
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.links import LINKS, Link
from sdlearn.options import Array, EffectScale
from sdlearn.outcomes.censored import Timeline
from sdlearn.outcomes.dropout import Dropout
from sdlearn.outcomes.measures import DIFFERENCE, Measure
from sdlearn.outcomes.scales import Scale
from sdlearn.outcomes.transforms import SubgroupResponse, Transform


@dataclass(frozen=True)
class Outcome:
    """Effects are differences of means, in the outcome's own units."""

    # The model's argument that asks for this kind.
    argument: ClassVar[str] = ""
    # How patients count in a fit without variance weights.
    counting: ClassVar[str] = "alike"
    advice_on_missing: ClassVar[str] = (
        "Averages and subgroups describe the others, and are biased if those who left would have "
        "fared differently. dropout='auto' keeps every patient in."
    )

    @property
    def measure(self) -> Measure:
        """That of the rule's coefficients."""
        return DIFFERENCE

    @property
    def natural_scale(self) -> EffectScale:
        """The scale of the average effect that goes with the rule's `measure`."""
        return "difference"

    @property
    def link(self) -> Link | None:
        return None

    @property
    def event_size(self) -> float:
        """How far one event moves a row's response."""
        return 1.0

    @property
    def target(self) -> tuple[Any, ...]:
        """Kinds that share it average the same response."""
        return ()

    def response_name(self, name: str) -> str:
        """What is averaged, where that is not the outcome itself, which has this `name`."""
        return ""

    @property
    def validation_notes(self) -> list[str]:
        return []

    def refuse(self, asked: str, **remedies: str) -> None:
        """If this kind's argument is among those that have a remedy."""
        if remedy := remedies.get(self.argument):
            raise InputError(f"{asked} does not combine with {self.argument}. {remedy}")

    def check_has_times(self, asked: str) -> None:
        raise InputError(f"{asked} needs a time to an event. Fit with status and horizon.")

    def maximizes(self, maximize: bool) -> bool:
        """Whether a larger response is better, from whether a larger outcome is, or the reverse."""
        return maximize

    def direction(self, sample: Sample, maximize: bool) -> list[Fact]:
        """A line on which way is better, if the outcome's own name would mislead."""
        return []

    def curve_name(self, sample: Sample) -> str:
        """That of the curve behind an `observed_mean`, if there is one."""
        return ""

    def weighs_constant_rows(self, sample: Sample, *, by_variance: bool) -> bool:
        """Whether rows with a fixed outcome can pull the coefficients towards their own effect."""
        return by_variance or self.events(sample) is None

    def model_based(self, sample: Sample) -> bool:
        """Whether U₀⁻¹ may be the default covariance, given a variance model."""
        return True

    def checked(self, sample: Sample, folds: Callable[[], Folds]) -> Outcome:
        """This kind as it applies to these rows, unless they are refused."""
        return self

    def check_new_rows(self, sample: Sample, folds: Callable[[], Folds]) -> None:
        """Refuse new data on which a rule cannot be evaluated."""

    def transforms(self, sample: Sample) -> list[Transform]:
        """What turns the outcome, in turn, into a response that is known for every row."""
        return [] if sample.missing.has_outcome is None else [Dropout()]

    def facts(self, sample: Sample, arms: Sequence[str]) -> list[Fact]:
        """More lines for a summary's header, in which the arms have these names."""
        return [fact for one in self.transforms(sample) for fact in one.facts(sample, arms)]

    def concerns(self, sample: Sample) -> list[Concern]:
        return self.response_concerns(sample)

    def response_concerns(self, sample: Sample) -> list[Concern]:
        """Those that bear on the arms' means, and not just on the rule."""
        return [concern for one in self.transforms(sample) for concern in one.concerns(sample)]

    def prepared(self, sample: Sample, folds: Callable[[], Folds]) -> Sample:
        """The sample with the response whose mean is compared between arms."""
        for transform in self.transforms(sample):
            sample = transform.apply(sample, folds)
        return sample

    def subgroup_response(
        self, sample: Sample, folds: Callable[[], Folds]
    ) -> SubgroupResponse | None:
        """None if a subgroup can take its rows' `prepared` response as it is."""
        transforms = self.transforms(sample)
        return transforms[-1].for_subgroups(sample, folds) if transforms else None

    def timeline(self, sample: Sample) -> Timeline:
        """The times as they were given, if the outcome is a time to an event."""
        raise NotImplementedError

    def is_risk(self, sample: Sample) -> bool:
        """Whether a mean is a probability, and so has odds."""
        values = sample.given_outcome
        return sample.exposure is None and bool(values.min() >= 0 and values.max() <= 1)

    def largest_difference(self, *, is_risk: bool) -> float:
        """Between two arms' means."""
        return 1.0 if is_risk else np.inf

    def is_amount(self, sample: Sample) -> bool:
        """Whether it is a cost or a count, compared by differences, that could take a log link."""
        plain = self.link is None and not self.transforms(sample) and self.events(sample) is None
        return plain and bool(sample.outcome.min() >= 0)

    def events(self, sample: Sample) -> Array | None:
        """1 for a row with an event, where the outcome is an event or a time to one."""
        binary = sample.exposure is None and np.isin(sample.given_outcome, (0, 1)).all()
        seen = 1 if sample.missing.has_outcome is None else sample.missing.has_outcome
        return sample.given_outcome * seen if binary else None

    def observed_mean(self, sample: Sample, rows: Array) -> float:
        """Of these rows, with no adjustment; NaN if they do not determine it."""
        if sample.missing.has_outcome is not None:
            rows = rows[sample.missing.has_outcome[rows]]
        weights = sample.design.weights[rows]
        time = weights.sum() if sample.exposure is None else weights @ sample.exposure[rows]
        return float(np.sum(weights * sample.given_outcome[rows]) / time) if len(rows) else np.nan

    def unadjusted_response(self, sample: Sample, weights: Array) -> Array:
        """The response whose weighted mean in each arm uses no covariate, no fold and no seed."""
        return sample.outcome

    def working_link(self, sample: Sample) -> Link | None:
        """That of a prespecified regression: logistic for 0/1, else the fit's own."""
        return self.link if self.events(sample) is None else LINKS["logit"]

    def competing_sample(self, sample: Sample) -> Sample | None:
        """A prepared sample with the competing event in the place of the event, if there is one."""
        return None

    def mean_names(self, sample: Sample) -> tuple[str, str]:
        """What an arm's mean is: in a word or two, and in full with {} for the outcome."""
        short = "mean" if self.events(sample) is None else "risk"
        return "rate" if sample.exposure is not None else short, "mean {}"

    def for_learning(self, sample: Sample) -> Sample:
        """The sample without the candidates that this kind has no need of."""
        return sample

    def scale(self, sample: Sample, propensity: Array, exposure: Array | None) -> Scale:
        """What gives the regression its response and weights. `exposure` is the expected one."""
        return Scale(sample, propensity)

    def empty_level(self, sample: Sample, columns: Array) -> str | None:
        """The commonest `why_infinite`, which is one however many columns there are."""
        return None

    def why_infinite(self, sample: Sample, columns: Array) -> str | None:
        """Why these columns of the rule have no finite estimate, if they have none."""
        return None

    def informative_rows(self, sample: Sample) -> int:
        return sample.n

    def effect_label(self, name: str) -> str:
        return f"Effect on {name}"

    def coefficient_note(self, name: str) -> str:
        return (
            f"The effect on {name} is the sum of each coefficient times its term. The intercept "
            "is the effect where every term is 0; the others say how it changes."
        )
