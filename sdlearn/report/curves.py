"""Event-free curves, with the numbers at risk beneath them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.data.columns.arms import arms_in_order
from sdlearn.evaluation.held_out import HeldOutPredictions
from sdlearn.evaluation.scores import Scores
from sdlearn.outcomes.censored import Timeline
from sdlearn.outcomes.curves import SurvivalCurve, kaplan_meier
from sdlearn.report import canvas
from sdlearn.report.escape import mathtext

_FIRST_ROW, _ROW_HEIGHT = 46, 13  # in points below the axis


@dataclass(frozen=True, eq=False)
class Line:
    """One curve of a figure. `arm` sets the colour and the marker."""

    label: str
    curve: SurvivalCurve
    arm: int
    dashed: bool = False


def _shortened(label: str) -> str:
    """From the middle, since the end says which patients these are."""
    return label if len(label) <= 40 else f"{label[:19]}…{label[-20:]}"


def event_free(lines: Sequence[Line], timeline: Timeline, x: str, title: str, ax: Any) -> Any:
    """For a risk or the time lost, the curves rise."""
    from matplotlib.ticker import MaxNLocator

    ax, legend = canvas.axes(ax, 4.0 + 0.2 * len(lines), 9.5), {}
    horizon = timeline.horizon
    ticks = np.array(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(0, horizon))
    ticks = np.append(ticks[(ticks >= 0) & (ticks < 0.9 * horizon)], horizon)

    def write(text: str, time: float | None, row: int, **style: Any) -> None:
        """In a column under `time`, or else to the left of the columns."""
        ax.annotate(
            mathtext(text),
            (time or 0, 0),
            (-20 if time is None else 0, -_FIRST_ROW - row * _ROW_HEIGHT),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha="right" if time is None else "center",
            fontsize="small",
            annotation_clip=False,
            **style,
        )

    write("Number at risk", None, 0, fontweight="bold")
    for row, line in enumerate(lines, start=1):
        colour, curve = canvas.colour(line.arm), line.curve
        (legend[line.label],) = ax.step(
            curve.times,
            1 - curve.survival if timeline.is_loss else curve.survival,
            where="post",
            color=colour,
            linestyle="--" if line.dashed else "-",
            marker=canvas.MARKERS[line.arm % len(canvas.MARKERS)],
            markevery=[-1] if len(curve.times) else None,
            markerfacecolor="white" if line.dashed else colour,
        )
        write(_shortened(line.label), None, row, color=colour)
        for time, count in zip(ticks, curve.at_risk(ticks), strict=True):
            write(str(count), time, row, color=colour)
    ax.set(xlim=(0, 1.02 * horizon), ylim=(0, None if timeline.is_loss else 1.02))
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    return canvas.finish(
        ax, x, "Cumulative incidence" if timeline.is_loss else "Share event-free", title, legend
    )


def by_arm(scores: Scores, arms: Sequence[str], name: str, ax: Any) -> Any:
    sample, timeline = scores.sample, scores.kind.timeline(scores.sample)
    weights = scores.inverse_probability * sample.design.weights
    lines = [
        Line(arms[k], kaplan_meier(timeline, sample.arm == k, weights), k)
        for k in arms_in_order(sample.arms)
    ]
    return event_free(lines, timeline, timeline.label(name), "By arm", ax)


def by_recommendation(
    found: HeldOutPredictions, arms: Sequence[str], only: int | None, name: str, ax: Any
) -> Any:
    """Each arm's curve by whether the rule recommends it, or among those sent to `only`."""
    sample, kind, choice = found.data.sample, found.settings.outcome, found.choice
    timeline, weights, lines = (
        kind.timeline(sample),
        found.scores.inverse_probability * sample.design.weights,
        [],
    )
    for k, arm in enumerate(arms):
        groups = {f"{arm}, as recommended": choice == k, f"{arm}, the rest": choice != k}
        if only is not None:
            groups = {f"received {arm}": choice == only}
        for position, (label, among) in enumerate(groups.items()):
            curve = kaplan_meier(timeline, among & found.evaluated & (sample.arm == k), weights)
            lines.append(Line(label, curve, k, dashed=position > 0))
    title = "By arm received and held-out recommendation"
    if only is not None:
        title = f"Patients whom the held-out rule sends to {arms[only]}"
    return event_free(lines, timeline, timeline.label(name), title, ax)
