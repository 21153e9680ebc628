"""The size of a new trial, from one fit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.analysis.effects import FittedRule, Question
from sdlearn.analysis.fitted import Analysis
from sdlearn.data.columns.arms import arm_position, arms_in_order
from sdlearn.evaluation.hypotheses import Hypotheses
from sdlearn.evaluation.planning.allocation import Pilot, read_allocation
from sdlearn.evaluation.planning.coefficient import PlannedCoefficient
from sdlearn.evaluation.planning.ordinary import OrdinaryRegression
from sdlearn.evaluation.planning.power import Plan, PlannedComparison
from sdlearn.evaluation.planning.precision import PlannedAverage
from sdlearn.exceptions import InputError
from sdlearn.facts import Topic
from sdlearn.options import check_fraction, check_option, is_number, listing
from sdlearn.outcomes.measures import check_reachable
from sdlearn.report import header, planning
from sdlearn.report.caption import Caption


@dataclass(frozen=True)
class Aim:
    """The arguments of ``sample_size``."""

    term: Any
    effect: Any
    power: float
    alpha: float
    allocation: Any
    margin: Any
    at: Any

    def __post_init__(self) -> None:
        check_fraction("power", self.power)
        check_fraction("alpha", self.alpha)
        if self.power <= self.alpha:
            raise InputError(f"power={self.power:g} must be above alpha={self.alpha:g}.")
        for name, given in (("margin", self.margin), ("at", self.at)):
            if self.term is not None and given is not None:
                raise InputError(
                    f"{name} does not combine with term: it is for the average effect."
                )


def _effects(aim: Aim, analysis: Analysis) -> Iterator[tuple[int, float, float]]:
    """Each arm that is compared, its effect as given, and that on the scale of the estimate."""
    arms, measure = analysis.terms.arms, analysis.outcome.measure
    given = dict.fromkeys(arms_in_order(arms)[1:], aim.effect)
    if isinstance(aim.effect, Mapping | pd.Series):
        given = {arm_position(k, arms, "A key of effect"): one for k, one in aim.effect.items()}
        if 0 in given or not given:
            raise InputError(f"effect must name arms other than the reference, {arms[0]!r}.")
    for arm, effect in given.items():
        if not is_number(effect) or not np.isfinite(effect) or (measure.ratio and effect <= 0):
            ratio = f"the {measure.name}, such as 0.8, and not its log"
            what = ratio if measure.ratio else "a number in the outcome's units"
            raise InputError(f"effect must be {what}, but it is {effect!r:.60}.")
        yield arm, float(effect), float(np.log(effect) if measure.ratio else effect)


def _distance(effect: float, margin: float | None, maximize: bool) -> float:
    distance = abs(effect) if margin is None else (effect - margin) * (1 if maximize else -1)
    if distance > 0:
        return distance
    if margin is None:
        raise InputError(
            "No trial can detect the absence of an effect. Give the smallest effect that matters, "
            "or for non-inferiority a margin."
        )
    raise InputError(
        "effect is no better than the margin, so no trial can show non-inferiority. A "
        f"{'larger' if maximize else 'smaller'} effect is the better. Give the one that you "
        "expect, which is often none: a difference of 0, or a ratio of 1."
    )


def _of_average(
    rule: FittedRule, aim: Aim, pilot: Pilot
) -> tuple[list[PlannedComparison], Caption, str, float | None]:
    analysis, outcome = rule.analysis, rule.analysis.outcome
    record = rule.average(Question(outcome.natural_scale, at=aim.at))
    estimator = analysis.estimator(at=aim.at)
    scores = estimator.trial.variance_scores
    rows: Any = slice(None) if aim.at is None else pilot.sample.visits.time == estimator.at
    effects, caption = record.effects, record.caption
    largest, is_ratio = analysis.largest_effect, outcome.measure.ratio
    boundary = Hypotheses.read(aim.margin, None, effects.scale, caption.maximize, largest).boundary
    margin = float(np.log(boundary)) if is_ratio and boundary is not None else boundary
    ordinary, comparisons = OrdinaryRegression(pilot, scores, rows), []
    for arm, given, effect in _effects(aim, analysis):
        check_reachable("effect", 0.0 if is_ratio else effect, largest)
        if reason := effects.reasons[arm - 1]:
            raise InputError(f"These data give the average effect no standard error: {reason}.")
        planned = PlannedAverage(pilot, effects, arm, effect, rows)
        planned.check()
        own = planned.precision(scores, effects, margin)
        distance, other = (
            _distance(effect, margin, caption.maximize),
            ordinary.average(planned, margin),
        )
        comparisons.append(PlannedComparison(arm, given, distance, own, other, planned.means))
    return comparisons, caption, caption.label(effects, None), boundary


def _column(analysis: Analysis, term: Any) -> int:
    """A term that has one column may go by the term's name."""
    names = analysis.terms.names
    columns = [k for k, one in enumerate(analysis.terms.terms) if one == term]
    if term not in names and len(columns) > 1:
        raise InputError(
            f"term={term!r} has several coefficients. Name one: "
            f"{listing(names[k] for k in columns)}."
        )
    if term not in names and columns:
        return columns[0]
    check_option("term", term, names)
    return names.index(term)


def _of_term(
    rule: FittedRule, aim: Aim, pilot: Pilot, column: int
) -> tuple[list[PlannedComparison], Caption]:
    analysis, intervals = rule.analysis, rule.intervals
    if intervals is None or analysis.fit.penalty is not None:
        raise InputError(
            "sample_size(term) does not combine with a penalised or a kernel fit, whose precision "
            "does not grow in step with the trial. Use fit(), with the terms that you will test."
        )
    fit, estimate = intervals.checks.fit, intervals.estimate
    ordinary, comparisons = OrdinaryRegression(pilot, analysis.trial.variance_scores), []
    for arm, given, effect in _effects(aim, analysis):
        planned = PlannedCoefficient(pilot, fit, analysis.scores, column, arm, effect)
        own, other = planned.precision(estimate), ordinary.coefficient(planned)
        comparisons.append(PlannedComparison(arm, given, _distance(effect, None, True), own, other))
    covariance = header.covariance_name(estimate, inverse_variance=fit.weighted)
    caption = analysis.caption.with_facts((Topic.COVARIANCE, covariance))
    return comparisons, replace(caption, cautions=[*intervals.review.notes, *caption.cautions])


def plan_trial(rule: FittedRule, aim: Aim) -> tuple[Plan, Caption]:
    analysis, arms = rule.analysis, rule.analysis.terms.arms
    shares, outcome = read_allocation(aim.allocation, arms), analysis.outcome
    pilot = Pilot(analysis.data, analysis.trial.sample, analysis.fit.nuisance.propensity, shares)
    pilot.check()
    if aim.term is None:
        term, pilot = None, replace(pilot, propensity=analysis.scores.propensity).as_designed()
        comparisons, caption, label, margin = _of_average(rule, aim, pilot)
    else:
        column, fit = _column(analysis, aim.term), analysis.fit
        pilot = pilot if fit.weighted and fit.nuisance.pilot is None else pilot.as_designed()
        comparisons, caption = _of_term(rule, aim, pilot, column)
        term, margin = analysis.terms.names[column], None
        label = outcome.effect_label(analysis.layout.outcome_name)
    test = margin, float(aim.power), float(aim.alpha), shares is not None
    plan = Plan(arms, term, label, *test, pilot.enrolment, tuple(comparisons))
    if not np.isfinite(plan.size):
        raise InputError("effect is too small for any trial to detect. Check its units.")
    cautions = [*planning.cautions(plan, pilot.sample), *caption.cautions]
    by_visit = pilot.sample.visits.time is not None
    return plan, replace(caption, cautions=cautions, by_visit=by_visit)
