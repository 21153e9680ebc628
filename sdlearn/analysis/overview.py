"""What summaries say about a fit and its analyses, as plain data with no patient's row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sdlearn.data.columns.time_units import per_unit_of
from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.digests import Digests
from sdlearn.data.samples.records import Data, Region
from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.sources import BY_VALUE
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.data.samples.visit_checks import MOST_VISITS, visit_names
from sdlearn.estimation.fit import Fit
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.exceptions import Concern
from sdlearn.facts import Fact, Topic
from sdlearn.inference.diagnostics import concerns, design_concerns
from sdlearn.inference.overlap import overlap_concerns
from sdlearn.nuisance.named_clusters import mixes_arms
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome
from sdlearn.report import header, wording
from sdlearn.report.caption import Caption

_CROSS_VALIDATED = (
    "Each fold evaluates a rule relearned on the folds before it, so the first rows only serve to "
    "learn. The target is the mean performance of those rules. They saw fewer rows than the final "
    "one, which is likely to do better."
)
_FIXED = "the rule is taken as fixed, so it must not have been learned from them"
_MANY_MISSING = 0.05
_APART = 0.5  # standard errors
_TARGETS = {
    "treated": "the treated: each arm is compared among the patients who received it",
    "overlap": "overlap: patients count by how likely they were to get any of the arms",
}


@dataclass(frozen=True, eq=False)
class Overview:
    """What is known of a fit without its rows.

    `candidates` has the scores of each nuisance function that was learned. In the `regions`
    nobody had some arm.
    """

    method: str
    n_rows: int
    weighted: bool
    facts: list[Fact]
    concerns: list[Concern]
    candidates: dict[str, CandidateScores]
    digests: Digests | None = None
    n_imputations: int = 1
    regions: tuple[Region, ...] = ()

    @classmethod
    def of(cls, data: Data, fit: Fit, design: StudyDesign) -> Overview:
        scores = {
            "propensity": fit.nuisance.propensity.scores,
            "main_effect": fit.nuisance.main_effect_scores,
            "variance": fit.nuisance.variance_scores,
        }
        return cls(
            fit.method,
            fit.sample.n,
            fit.weighted,
            header.fit_facts(data, fit),
            concerns(data, fit, design),
            {name: one for name, one in scores.items() if one is not None},
            Digests.of(data),
            regions=data.regions,
        )

    def adaptive(self, data: Data, fit: Fit, design: StudyDesign) -> Overview:
        """For the adaptive estimate, which the warnings about the weights do not concern."""
        method = f"Adaptive {fit.method}"
        steps = "the unweighted fit, moved towards the weighted one as far as the data allow"
        facts = list((dict(self.facts) | {Topic.METHOD: f"{method}: {steps}"}).items())
        return replace(
            self, method=method, facts=facts, concerns=concerns(data, fit.unweighted, design)
        )


def trial_caption(data: Data, fit: Fit, overview: Overview, estimator: Estimator) -> Caption:
    """What holds of the trial and the `estimator`'s population, whatever is estimated."""
    layout, kind, target = data.layout, fit.settings.outcome, estimator.target
    facts = [
        fact for fact in header.of_the_trial(overview.facts) if fact[0] not in estimator.omitted
    ]
    facts += [(Topic.POPULATION, _TARGETS[target])] if target != "all" else []
    facts.append(header.software(fit.settings.seed if estimator.uses_seed else None))
    divides = target if estimator.uses_propensities else "none"
    doubts = [
        *overlap_concerns(data, fit.nuisance.propensity, divides),
        *design_concerns(fit, estimator.whole.design),
        *estimator.concerns,
        *data.concerns,
    ]
    return Caption(
        facts,
        [*estimator.cautions, *(message for message, _ in doubts)],
        layout.outcome_name,
        layout.treatment_name,
        estimator.maximize,
        *estimator.quantity,
        overview.digests,
        method=estimator.name,
        target=target,
        is_adjusted=estimator.is_adjusted,
        by_visit=fit.sample.visits.time is not None and estimator.at is None,
        when=_when(fit.sample, estimator.at),
        per=_per(data),
        remarks=() if estimator.models_missing else _missing_outcomes(data, kind),
    )


def effects_caption(data: Data, fit: Fit, overview: Overview, estimator: Estimator) -> Caption:
    caption = trial_caption(data, fit, overview, estimator)
    facts = dict(caption.facts)
    last = [(one, facts.pop(one)) for one in (Topic.POPULATION, Topic.SOFTWARE) if one in facts]
    facts |= {Topic.ESTIMATOR: estimator.description, Topic.ADJUSTED_FOR: estimator.adjusted_for}
    facts |= dict([*last[:-1], *estimator.facts, last[-1]])
    if Topic.BETTER in facts:  # it follows the outcome, which then says nothing of that itself
        first = {Topic.OUTCOME: data.layout.outcome_name, Topic.BETTER: facts[Topic.BETTER]}
        facts = first | facts | first
    return replace(caption, facts=list(facts.items()))


def _per(data: Data) -> str:
    name = data.layout.portable.get("exposure")
    return "" if data.sample.exposure is None else per_unit_of(None if name == BY_VALUE else name)


def _when(sample: Sample, at: float | None) -> str:
    if at is None:
        return "" if sample.visits.time is None else ", averaged over the visits"
    (name,) = visit_names(sample, np.array([at]))
    return f" at {name}" if sample.visits.labels else f" at visit {name}"


def _missing_outcomes(data: Data, kind: Outcome) -> tuple[str, ...]:
    sample, missing = data.sample, data.n_no_outcome
    total, visits = sample.n + data.n_dropped, sample.visits.time
    if visits is not None and sample.missing.has_outcome is None and not mixes_arms(sample).any():
        n_visits = len(np.unique(visits))
        if n_visits <= MOST_VISITS:
            total = sample.design.n_units * n_visits
            missing = total - sample.n
    if missing <= _MANY_MISSING * total or not kind.advice_on_missing:
        return ()
    count = f"{missing} of {total} outcomes ({missing / total:.0%}) are missing."
    return (f"{count} {kind.advice_on_missing}",)


def implied_average(fit: Fit, estimator: Estimator) -> tuple[str, ...]:
    """A remark, if a working correlation takes the coefficients far from the average effect."""
    if not fit.regression.mixes_rows or fit.penalty is not None:
        return ()
    implied = fit.terms.effects(fit.coefficients, fit.sample.exog).mean(axis=0)
    direct = estimator.effects("difference").estimates
    k = int(np.argmax(np.nan_to_num(abs(implied - direct.values) / direct.std_err)))
    if not abs(implied[k] - direct.values[k]) > _APART * direct.std_err[k]:
        return ()
    advice = " They also part if dropout follows earlier outcomes, which only the first allows for."
    return (
        f"The coefficients imply an average effect of {implied[k]:.3g}, and the direct estimate is "
        f"{direct.values[k]:.3g}. The first weighs rows by their variance and correlation, and the "
        f"second counts them alike.{advice * (fit.sample.missing.has_outcome is None)}",
    )


def held_out_caption(held_out: HeldOutPredictions, costs: Array | None = None) -> Caption:
    data, scores, settings = held_out.data, held_out.scores, held_out.settings
    kind, layout, count = settings.outcome, data.layout, held_out.evaluated.sum()
    rows = f"all {count} rows; {_FIXED}" if held_out.is_fixed else "new data"
    if held_out.cross_validated:
        rows = f"{count} rows, by sequential {held_out.fold.max() + 1}-fold cross-validation"
    arms = wording.arm_names(scores.sample.arms, layout.treatment_name)
    facts = [
        *header.sample_facts(data, settings),
        *header.of_the_trial(kind.facts(scores.sample, arms)),
        (Topic.EVALUATED_ON, rows),
        (Topic.ASSIGNMENT, header.assignment(data, scores.propensity.scores)),
        (Topic.ADJUSTED_FOR, adjusted_for(scores.sample)),
        header.software(settings.seed),
    ]
    if costs is not None:
        charged = ", ".join(f"{costs[k]:g} for {arm}" for k, arm in enumerate(arms) if k)
        paid = f"the threshold, which every rule and arm pays per patient: {charged}"
        facts.append((Topic.NET_OF, paid))
    return Caption(
        facts,
        [text for text, _ in held_out.concerns],
        kind.response_name(layout.outcome_name) or layout.outcome_name,
        layout.treatment_name,
        settings.maximize,
        *kind.mean_names(scores.sample),
        is_derived=bool(kind.response_name("")),
        per=_per(data),
        by_visit=data.sample.visits.time is not None,
        preface=[_CROSS_VALIDATED] * held_out.cross_validated,
    )
