"""Outcomes whose effects are ratios: of risks, rates or means, or of odds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sdlearn.data.samples.sample import Sample, Source
from sdlearn.exceptions import BiasWarning, Concern, DesignWarning, InputError
from sdlearn.facts import Fact, Topic
from sdlearn.nuisance.exposure import exposure_by_arm
from sdlearn.nuisance.folds import Folds
from sdlearn.nuisance.links import LINKS, Link
from sdlearn.options import Array, EffectScale, listing
from sdlearn.outcomes import events
from sdlearn.outcomes.measures import Measure
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.scales import RatioScale, Scale

_FAR_ON_THE_LINK = 1.0

_CONDITIONAL = (
    " An odds ratio here compares patients who are alike in the rule's terms and in the controls. "
    "That of average_effect(scale='odds_ratio') compares whole arms, and is usually closer to 1, "
    "even without confounding."
)


@dataclass(frozen=True)
class RatioOutcome(Outcome):
    """An outcome under the log or the logit link.

    `binary` and `has_exposure` are known once the data have been `checked`. A 0/1 outcome has the
    binomial variance, or with exposure the quasi-Poisson one, unless the user asked to
    `learn_variance`.
    """

    argument: ClassVar[str] = "link"
    counting: ClassVar[str] = "as they do in a Poisson or logistic regression"
    link_name: str = "log"
    binary: bool = False
    has_exposure: bool = False
    learn_variance: bool = False

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def natural_scale(self) -> EffectScale:
        return "odds_ratio" if self._odds else "ratio"

    @property
    def _odds(self) -> bool:
        return self.link_name == "logit"

    @property
    def _binomial(self) -> bool:
        return self.binary and not self.has_exposure

    def model_based(self, sample: Sample) -> bool:
        """Weights learned around a wrong mean are not the inverse variances that U₀⁻¹ needs."""
        learners = [one for one in sample.main_effect.candidates if isinstance(one, str)]
        return self._binomial or any(one != "lasso" for one in learners)

    @property
    def measure(self) -> Measure:
        name = (
            "rate ratio" if self.has_exposure else "risk ratio" if self.binary else "ratio of means"
        )
        return Measure("odds ratio" if self._odds else name, ratio=True)

    def weighs_constant_rows(self, sample: Sample, *, by_variance: bool) -> bool:
        return self.events(sample) is None  # rows with no events have no weight

    @property
    def validation_notes(self) -> list[str]:
        return [
            "Effects here are differences, in the outcome's units: each predicted "
            f"{self.measure.name} is applied to the patient's expected outcome. Even a constant "
            "ratio gives more to patients at higher risk, so use test_heterogeneity() to ask "
            "whether the ratio varies."
        ]

    def _check_values(self, sample: Sample) -> None:
        outcome, exposure = sample.outcome, sample.exposure
        if self._odds and (other := ~np.isin(outcome, (0, 1))).any():
            raise InputError(
                f"link='logit' needs an outcome that is 0 or 1, but {other.sum()} row(s) have "
                f"other values, such as {listing(np.unique(outcome[other])[:3])}. Recode it, or "
                "for counts and costs use link='log'."
            )
        if (outcome < 0).any():
            raise InputError(
                f"link='log' needs an outcome that is never negative, but {(outcome < 0).sum()} "
                f"row(s) are, down to {outcome.min():g}. Correct them, or use link='identity'."
            )
        if exposure is not None and (wrong := ~((exposure > 0) & np.isfinite(exposure))).any():
            raise InputError(
                f"exposure must be positive and finite, but is not in {wrong.sum()} row(s). Give "
                "the time at risk itself, not its log, and leave out rows that had none."
            )
        if not outcome.any():
            raise InputError(
                f"There are no events among these {sample.n} rows, so no {self.measure.name} can "
                "be estimated from them. Use more rows."
            )

    def checked(self, sample: Sample, folds: Callable[[], Folds]) -> Outcome:
        self._check_values(sample)
        binary = bool(np.isin(sample.outcome, (0, 1)).all())
        kind = replace(self, binary=binary, has_exposure=sample.exposure is not None)
        totals = np.bincount(sample.arm, sample.outcome)
        for arm, total, size in zip(sample.arms, totals, sample.arm_sizes, strict=True):
            if total == 0 or (self._odds and total == size):
                raise InputError(
                    f"Arm {arm!r} has {'only' if total else 'no'} events among its {size} rows, "
                    f"so its {kind.measure.name} is zero or infinite. Compare differences with "
                    "link='identity', or leave the arm out."
                )
        if self._odds and sample.main_effect.absent and sample.covariates.shape[1]:
            raise InputError(
                "link='logit' does not combine with main_effect=None, which DLearning sets: "
                "without the main effect odds ratios are biased, even in a randomised trial. Use "
                "SDLearning or RDLearning with a main effect, or link='log'."
            )
        known = sample.main_effect.known
        if known is not None and abs(known).max() > (30 if self._odds else 230):
            raise InputError(f"{self._known_scale()}, but it reaches {abs(known).max():.3g}.")
        return kind

    def _known_scale(self) -> str:
        scale = "log odds" if self._odds else "the log of the mean, per unit of any exposure"
        return f"With link={self.link_name!r} a known main_effect is {scale}"

    def prepared(self, sample: Sample, folds: Callable[[], Folds]) -> Sample:
        self._check_values(sample)  # these may be new rows, on which a rule is evaluated
        return sample

    def for_learning(self, sample: Sample) -> Sample:
        auto = [isinstance(one, str) and one == "auto" for one in sample.variance.candidates]
        if self.binary and auto == [True] and not self.learn_variance:
            return replace(sample, variance=Source())
        return sample

    def scale(self, sample: Sample, propensity: Array, exposure: Array | None) -> Scale:
        if exposure is None and sample.exposure is not None:  # an older file holds none
            exposure = exposure_by_arm(sample, propensity)
        return RatioScale(sample, propensity, self.link, self._binomial, exposure)

    def empty_level(self, sample: Sample, columns: Array) -> str | None:
        return events.empty_level(sample, columns, odds=self._odds)

    def why_infinite(self, sample: Sample, columns: Array) -> str | None:
        return events.why_infinite(sample, columns, odds=self._odds)

    def informative_rows(self, sample: Sample) -> int:
        count = int(np.count_nonzero(sample.outcome))
        return min(count, sample.n - count) if self._binomial else count

    def facts(self, sample: Sample, arms: Sequence[str]) -> list[Fact]:
        facts: list[Fact] = [(Topic.MEASURE, f"{self.measure.name} ({self.link_name} link)")]
        totals = [f"{one:.6g}" for one in np.bincount(sample.arm, sample.outcome)]
        if sample.exposure is not None:
            pairs = zip(totals, np.bincount(sample.arm, sample.exposure), strict=True)
            totals = [f"{total} ({time:.6g} at risk)" for total, time in pairs]
        if self.binary or sample.exposure is not None:
            by_arm = (f"{one} in {arm}" for arm, one in zip(arms, totals, strict=True))
            facts.append(
                (Topic.EVENTS if sample.exposure is None else Topic.TOTALS, ", ".join(by_arm))
            )
        if self.for_learning(sample).variance.candidates:
            shape = "binomial" if self._binomial else "quadratic in the mean"
            facts.append((Topic.VARIANCE, f"{shape}, times the nuisance model below"))
        return facts

    def concerns(self, sample: Sample) -> list[Concern]:
        outcome, everything = sample.outcome, np.ones(len(sample.names), dtype=bool)
        fault = ""
        if where := events.level_without(sample, outcome > 0, everything):
            fault = f"There are no events among {where}, so the data give no ratio there."
        elif self._binomial and (where := events.level_without(sample, outcome == 0, everything)):
            fault = f"There are only events among {where}, so intervals there can be too narrow."
        concerns: list[Concern] = [(f"{fault} Merge rare levels.", DesignWarning)] if fault else []
        if self._known_is_far(sample):
            message = f"{self._known_scale()}, and these values are far from the outcome's."
            concerns.append((f"{message} Check their scale.", BiasWarning))
        return concerns

    def _known_is_far(self, sample: Sample) -> bool:
        if sample.main_effect.known is None:
            return False
        exposure = 1.0 if sample.exposure is None else sample.exposure
        implied = np.mean(exposure * self.link.mean(sample.main_effect.known))
        gap = np.diff(self.link.of(np.array([implied, sample.outcome.mean()])))[0]
        return bool(abs(gap) > _FAR_ON_THE_LINK)

    def effect_label(self, name: str) -> str:
        return f"{self.measure.name.capitalize()} for {name}"

    def coefficient_note(self, name: str) -> str:
        return (
            f"The intercept is the {self.measure.name} for {name} where every term is 0. Each "
            "other ratio multiplies it, for one unit more of its term. params and predict() are "
            "logs." + (_CONDITIONAL if self._odds else "")
        )
