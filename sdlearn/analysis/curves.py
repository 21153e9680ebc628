"""The Kaplan-Meier curves of a fit's arms, and of the patients whom its rule sends to each."""

from __future__ import annotations

from typing import Any

from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.overview import held_out_caption
from sdlearn.analysis.rules import PolicyRecord
from sdlearn.data.columns.arms import arm_position, arms_in_order
from sdlearn.evaluation.estimators.unadjusted import Unadjusted
from sdlearn.evaluation.scores import Scores
from sdlearn.options import Array
from sdlearn.outcomes.curves import kaplan_meier
from sdlearn.report.caption import Caption
from sdlearn.report.curves import Curves, Line


def _weights(scores: Scores) -> Array:
    return scores.inverse_probability * scores.sample.design.weights


def curves_by_arm(analysis: Analysis) -> tuple[Curves, Caption]:
    analysis.outcome.check_has_times("plot_kaplan_meier")
    estimator, sample = analysis.estimator(Unadjusted), analysis.fit.sample
    timeline, weights = analysis.outcome.timeline(sample), _weights(estimator.scores_for(0))
    lines = [
        Line(analysis.arm_names[k], kaplan_meier(timeline, sample.arm == k, weights), k)
        for k in arms_in_order(sample.arms)
    ]
    return Curves(lines, timeline, "By arm"), analysis.caption_of(estimator)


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
    return Curves(lines, timeline, title), held_out_caption(judged)
