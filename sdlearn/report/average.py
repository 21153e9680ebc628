"""The average effect as a fit keeps it, with no patient's row, and its lines in a summary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlearn.data.samples.digests import Digests
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.sample import Source
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.data.samples.visit_checks import MOST_VISITS
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation.effects import Effects, compare_arms
from sdlearn.evaluation.means import ArmMeans, arm_means
from sdlearn.evaluation.prespecified import design_probabilities
from sdlearn.evaluation.scores import Scores
from sdlearn.facts import Fact, Topic
from sdlearn.inference.diagnostics import assignment_concerns, fold_concerns
from sdlearn.inference.overlap import overlap_concerns
from sdlearn.nuisance.links import LINKS
from sdlearn.nuisance.named_clusters import mixes_arms
from sdlearn.outcomes.measures import Measure
from sdlearn.report import header, wording
from sdlearn.report.footnote import footnote
from sdlearn.report.style import Style

_MANY_TERMS = 10
_SCREEN = (
    "With so many terms, a test of them all has little power, and some coefficient looks large by "
    "chance. screen_modifiers() ranks the variables and allows for the search."
)
_MANY_MISSING = 0.05
_APART = 0.5  # standard errors
_TARGETS = {
    "treated": "the treated: each arm is compared among the patients who received it",
    "overlap": "overlap: patients count by how likely they were to get any of the arms",
}
_CONFOUNDED = {
    True: "This comparison ignores the estimated propensities, so it is confounded.",
    False: (
        "This regression ignores the estimated propensities, so it removes confounding only if "
        "it is right."
    ),
}
ONLY_AN_INTERCEPT = (
    "The rule has only an intercept. It is the average effect only if the effect is the same for "
    "everyone, as the fit can weigh patients unequally. For the trial's overall effect report "
    "results.average_effect()."
)


@dataclass(frozen=True, eq=False)
class EffectsCaption:
    """What tables say around their numbers.

    `quantity` is what an arm's mean is, as in "risk"; `described` says so in full, with {} for
    the outcome's name. `remarks` are notes that the fit's own summary repeats. With `by_visit`,
    a cluster is a patient.
    """

    facts: list[Fact]
    cautions: list[str]
    outcome: str
    treatment: str
    maximize: bool
    quantity: str
    described: str
    digests: Digests | None = None
    n_imputations: int = 1
    method: str = "aipw"
    target: str = "all"
    remarks: tuple[str, ...] = ()
    by_visit: bool = False

    @property
    def notes(self) -> list[str]:
        return [*self.cautions, *self.remarks]

    @property
    def footnote(self) -> str:
        return footnote(self.facts, self.notes)

    def with_facts(self, *given: Fact, without: Sequence[Topic] = ()) -> EffectsCaption:
        """Each in the place of the one with its label, or else at the end."""
        facts = dict(self.facts) | dict(given)
        return replace(self, facts=[fact for fact in facts.items() if fact[0] not in without])

    def header(self, yname: Any, style: Style) -> list[Fact]:
        return header.shown(self.facts, yname, self.maximize, style)

    def arm_names(self, effects: Effects) -> list[str]:
        return wording.arm_names(effects.arms, self.treatment)

    def scale(self, effects: Effects) -> Measure:
        """As `Style` takes it."""
        if effects.scale == "odds_ratio":
            return Measure("odds ratio", ratio=True)
        if self.quantity in ("risk", "rate"):
            return Measure(f"{self.quantity} {effects.scale}", effects.scale == "ratio")
        return Measure(effects.scale, effects.scale == "ratio")

    def label(self, effects: Effects, yname: Any) -> str:
        """Such as "Difference in mean pain"."""
        outcome, measure = wording.outcome_label(self.outcome, yname), self.scale(effects).name
        if self.quantity in ("risk", "rate"):
            return f"{measure.capitalize()} for {outcome}" + (
                "" if "{}" in self.described else f": {self.described}"
            )
        link = {"difference": "in", "ratio": "of"}.get(measure, "for")
        return f"{measure.capitalize()} {link} {self.described.replace('{}', outcome)}"


@dataclass(frozen=True, eq=False)
class Average:
    """What a fit keeps of its average effect: the arms' means, and their caption.

    `competing` are the same means for any competing event.
    """

    means: ArmMeans
    words: EffectsCaption
    competing: ArmMeans | None = None

    @classmethod
    def of(cls, data: Data, fit: Fit, scores: Scores, clustered: Scores | None) -> Average:
        means, rival = arm_means(scores, None, clustered), scores.of_competing_event(fit.settings)
        if rival is not None and clustered is not None:
            rival = replace(
                rival, sample=rival.sample.with_design(groups=clustered.sample.design.groups)
            )
        words = replace(caption(data, fit, clustered or scores), remarks=_remarks(data, fit, means))
        return cls(means, words, arm_means(rival) if rival else None)


def _remarks(data: Data, fit: Fit, means: ArmMeans) -> tuple[str, ...]:
    sample, found = fit.sample, []
    missing, total = data.n_no_outcome, sample.n + data.n_no_outcome
    if (
        sample.visits.time is not None
        and sample.missing.has_outcome is None
        and not mixes_arms(sample).any()
    ):
        planned = sample.design.n_units * len(np.unique(sample.visits.time))
        if len(np.unique(sample.visits.time)) <= MOST_VISITS:
            missing, total = planned - sample.n, planned
    if missing > _MANY_MISSING * total and fit.settings.outcome.advice_on_missing:
        found.append(
            f"{missing} of {total} outcomes ({missing / total:.0%}) are missing. Averages and "
            "subgroups describe the others, and are biased if those who left would have fared "
            "differently. dropout='auto' keeps every patient in."
        )
    if fit.regression.mixes_rows and fit.penalty is None:
        implied = fit.terms.effects(fit.coefficients, sample.exog).mean(axis=0)
        direct = compare_arms(means, sample.arms, "difference").estimates
        k = int(np.argmax(np.nan_to_num(abs(implied - direct.values) / direct.std_err)))
        if abs(implied[k] - direct.values[k]) > _APART * direct.std_err[k]:
            advice = (
                ""
                if sample.missing.has_outcome is not None
                else (
                    " They also part if dropout follows earlier outcomes, which only the first "
                    "allows for."
                )
            )
            found.append(
                f"The coefficients imply an average effect of {implied[k]:.3g}, and the direct "
                f"estimate is {direct.values[k]:.3g}. The first weighs rows by their variance and "
                f"correlation, and the second counts them alike.{advice}"
            )
    return tuple(found)


def caption(
    data: Data, fit: Fit, scores: Scores, method: str = "aipw", target: str = "all"
) -> EffectsCaption:
    """For the effects that come from these scores."""
    layout, outcome, sample = data.layout, fit.settings.outcome, scores.sample
    facts = header.of_the_trial(header.fit_facts(data, fit))
    facts += _estimator(scores, method)
    if target != "all":
        facts.append((Topic.POPULATION, _TARGETS[target]))
    concerns = overlap_concerns(
        data, fit.nuisance.propensity, target if method == "aipw" else "none"
    )
    concerns += assignment_concerns(sample, fit.nuisance.propensity)
    concerns += outcome.response_concerns(fit.sample)
    cautions = [message for message, _ in (*concerns, *fold_concerns(fit), *data.concerns)]
    if method != "aipw" and sample.propensity.candidates:
        cautions.insert(0, _CONFOUNDED[method == "unadjusted"])
    if sample.design.groups is not None:
        facts.append(
            (Topic.COVARIANCE, f"{sample.design.n_units} clusters, with Welch's degrees of freedom")
        )
    facts.append(header.software(fit.settings.seed if method == "aipw" else None))
    return EffectsCaption(
        facts,
        cautions,
        layout.outcome_name,
        layout.treatment_name,
        fit.settings.maximize,
        *outcome.mean_names(fit.sample),
        Digests.of(data),
        method=method,
        target=target,
        by_visit=sample.visits.time is not None,
    )


def _estimator(scores: Scores, method: str) -> list[Fact]:
    sample, kind = scores.sample, scores.kind
    if method == "aipw":
        model = (
            sample.main_effect if not sample.main_effect.absent else Source(candidates=("lasso",))
        )
        text = f"doubly robust (AIPW); outcome model: {scores.model.name}"
        return [
            (Topic.ESTIMATOR, text),
            adjusted_for(
                sample,
                [model, sample.propensity, sample.follow_up.censoring, sample.missing.dropout],
            ),
        ]
    weighted = ""
    if design_probabilities(sample, method) is not None:
        source = "each stratum's shares of the arms"
        weighted = "; weighted by " + (
            source if sample.propensity.known is None else "the design's probabilities"
        )
    if method == "unadjusted":
        curve = (
            "Aalen-Johansen"
            if kind.curve_name(sample) and kind.timeline(sample).competing.any()
            else "Kaplan-Meier"
        )
        return [
            (
                Topic.ESTIMATOR,
                f"unadjusted{f' ({curve})' if kind.curve_name(sample) else ''}{weighted}",
            ),
            (Topic.ADJUSTED_FOR, "nothing" if sample.design.strata is None else "the strata alone"),
        ]
    link = kind.working_link(sample)
    family = "linear" if link is None else "logistic" if link is LINKS["logit"] else "Poisson"
    name = (
        f"ANCOVA: a {family} regression on the arm and the covariates"
        if method == "ancova"
        else f"Lin's: a {family} regression in each arm"
    )
    return [
        (Topic.ESTIMATOR, f"{name}, averaged over all patients, with a robust variance{weighted}"),
        adjusted_for(sample),
    ]


def average_facts(
    effects: Effects, words: EffectsCaption, style: Style, label: str = "Average effect"
) -> list[Fact]:
    """A header's lines."""
    arms, shown = words.arm_names(effects), words.scale(effects)
    table, lines = effects.estimates.table(style.alpha), []
    for row, arm, reason in zip(table.itertuples(), effects.others, effects.reasons, strict=True):
        text = f"not estimated ({reason})"
        if not reason:
            interval = style.interval(row, shown).replace("(", f"({style.level} CI ")
            text = (
                f"{shown.name} " if shown.ratio else ""
            ) + f"{interval}, {wording.p_clause(row.pvalue)}"
        lines.append((f"{arms[arm]} vs {arms[0]}: " if len(arms) > 2 else "") + text)
    if style.journal:
        return [(label, "; ".join(lines))]
    return [("" if k else label, line) for k, line in enumerate(lines)]


def average_notes(terms: Terms) -> list[str]:
    if len(terms.names) > _MANY_TERMS:
        return [_SCREEN]
    return (
        [ONLY_AN_INTERCEPT] if len(terms.names) == 1 and terms.scaling.constant is not None else []
    )
