"""The average effect as a fit keeps it, with no patient's row, and its lines in a summary."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sdlearn.data.samples.digests import Digests
from sdlearn.data.samples.reading import Data
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation.effects import Effects
from sdlearn.evaluation.means import ArmMeans, arm_means
from sdlearn.evaluation.scores import Scores
from sdlearn.inference.diagnostics import assignment_concerns, fold_concerns
from sdlearn.report import header, wording
from sdlearn.report.style import Fact, Measure, Style

ONLY_AN_INTERCEPT = (
    "The rule has only an intercept. It is the average effect only if the effect is the same for "
    "everyone, as the fit can weigh patients unequally. For the trial's overall effect report "
    "results.average_effect()."
)


@dataclass(frozen=True, eq=False)
class EffectsCaption:
    """What tables say around their numbers.

    `quantity` is what an arm's mean is, as in "risk"; `described` says so in full, with {} for
    the outcome's name.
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
        outcome, measure = wording.outcome_label(self.outcome, yname), self.scale(effects).measure
        if self.quantity in ("risk", "rate"):
            return f"{measure.capitalize()} for {outcome}"
        link = {"difference": "in", "ratio": "of"}.get(measure, "for")
        return f"{measure.capitalize()} {link} {self.described.replace('{}', outcome)}"


@dataclass(frozen=True, eq=False)
class Average:
    """What a fit keeps of its average effect: the arms' means, and their caption."""

    means: ArmMeans
    words: EffectsCaption

    @classmethod
    def of(cls, data: Data, fit: Fit, scores: Scores, clustered: Scores | None) -> Average:
        means, layout, outcome = (
            arm_means(scores, None, clustered),
            data.layout,
            fit.settings.outcome,
        )
        sample, facts = (clustered or scores).sample, header.fit_facts(data, fit)
        facts = [
            *header.of_the_trial(facts),
            *(one for one in facts if one[0] == header.ASSIGNMENT),
        ]
        facts.append(("Estimator", f"doubly robust (AIPW); outcome model: {scores.model.name}"))
        concerns = assignment_concerns(sample, fit.nuisance.propensity)
        if not outcome.ratio:  # a link's concerns are about the rule's coefficients
            concerns += outcome.concerns(fit.sample)
        cautions = [message for message, _ in (*concerns, *fold_concerns(fit), *data.concerns)]
        if means.counts.clusters is not None:
            facts.append(
                ("Covariance", f"{sample.n_units} clusters, with Welch's degrees of freedom")
            )
        words = EffectsCaption(
            facts,
            cautions,
            layout.outcome_name,
            layout.treatment_name,
            fit.settings.maximize,
            *outcome.mean_names(sample),
            Digests.of(data),
        )
        return cls(means, words)


def average_facts(effects: Effects, words: EffectsCaption, style: Style) -> list[Fact]:
    """A header's lines."""
    arms, shown = words.arm_names(effects), words.scale(effects)
    table, lines = effects.estimates.table(style.alpha), []
    for row, arm, reason in zip(table.itertuples(), effects.others, effects.reasons, strict=True):
        text = f"not estimated ({reason})"
        if not reason:
            interval = style.interval(row, shown).replace("(", f"({style.level} CI ")
            text = (
                f"{shown.measure} " if shown.ratio else ""
            ) + f"{interval}, {wording.p_clause(row.pvalue)}"
        lines.append((f"{arms[arm]} vs {arms[0]}: " if len(arms) > 2 else "") + text)
    if style.journal:
        return [("Average effect", "; ".join(lines))]
    return [("" if k else "Average effect", line) for k, line in enumerate(lines)]


def average_notes(terms: Terms) -> list[str]:
    return (
        [ONLY_AN_INTERCEPT] if len(terms.names) == 1 and terms.scaling.constant is not None else []
    )
