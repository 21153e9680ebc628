"""The Kaplan-Meier curves of a fit's arms, and of the patients whom its rule sends to each."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.overview import held_out_caption
from sdlearn.analysis.rules import PolicyRecord
from sdlearn.data.columns.arms import arm_position, arms_in_order
from sdlearn.evaluation.estimators.unadjusted import Unadjusted
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.facts import Topic
from sdlearn.options import Array, is_number
from sdlearn.outcomes.censored import Timeline
from sdlearn.outcomes.curves import SurvivalCurve, kaplan_meier, standard_errors
from sdlearn.report.caption import Caption
from sdlearn.report.curves import Curves, Line


def _weights(scores: Scores) -> Array:
    return scores.inverse_probability * scores.sample.design.weights


def _band(curve: SurvivalCurve, errors: Array, timeline: Timeline, alpha: float) -> Array:
    """On the log scale, as in R: of the survival, or of the incidence where events compete."""
    competes = timeline.competing.any()
    values = 1 - curve.survival if competes else curve.survival
    half = stats.norm.isf(alpha / 2) * errors / np.where(values > 1e-12, values, np.inf)
    ends = np.minimum(values * np.exp([-half, half]), 1)
    return 1 - ends[::-1] if competes else ends


def curves_by_arm(analysis: Analysis, alpha: float, until: Any) -> tuple[Curves, Caption]:
    analysis.outcome.check_has_times("plot_kaplan_meier")
    estimator, sample = analysis.estimator(Unadjusted), analysis.fit.sample
    timeline, weights = analysis.outcome.timeline(sample), _weights(estimator.scores_for(0))
    if until is not None and not (is_number(until) and 0 < until < np.inf):
        raise InputError(f"until must be a positive time, in the outcome's unit, not {until!r}.")
    whole, lines = replace(timeline, horizon=float(until or timeline.time.max())), []
    for k in arms_in_order(sample.arms):
        curve = kaplan_meier(whole, rows := sample.arm == k, weights)
        errors = standard_errors(whole, rows, weights, analysis.design.units, curve.times)
        lines.append(Line(analysis.arm_names[k], curve, k, band=_band(curve, errors, whole, alpha)))
    # The curves do not stop at the horizon, as the fit's estimand and counts do.
    of_the_fit = Topic.ESTIMAND, Topic.HORIZON, Topic.EVENTS, Topic.CENSORED, Topic.COMPETING
    caption = analysis.caption_of(estimator).with_facts(without=of_the_fit)
    return Curves(lines, whole, "", timeline.horizon, alpha), caption


def curves_by_recommendation(
    record: PolicyRecord, data: Any, recommended: Any
) -> tuple[Curves, Caption]:
    """Each arm's curve by whether the rule recommends it, or among those sent to one arm."""
    analysis, arms = record.analysis, record.analysis.arm_names
    analysis.outcome.check_has_times("plot_survival")
    title, only = "By arm received and held-out recommendation", None
    if recommended is not None:
        only = arm_position(recommended, analysis.terms.arms, "recommended")
        title = f"Patients whom the held-out rule sends to {arms[only]}"
    judged, lines = record.held_out(data), []
    sample, choice, weights = judged.data.sample, judged.choice, _weights(judged.scores)
    timeline = judged.settings.outcome.timeline(sample)
    for k, arm in enumerate(arms):
        among = {f"{arm}, as recommended": choice == k, f"{arm}, the rest": choice != k}
        if only is not None:
            among = {f"received {arm}": choice == only}
        for position, (label, rows) in enumerate(among.items()):
            curve = kaplan_meier(timeline, rows & judged.evaluated & (sample.arm == k), weights)
            lines.append(Line(label, curve, k, dashed=position > 0))
    return Curves(lines, timeline, title, timeline.horizon), held_out_caption(judged)
