"""Event-free curves, with the numbers at risk beneath them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.outcomes.censored import Timeline
from sdlearn.outcomes.curves import SurvivalCurve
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


@dataclass(frozen=True, eq=False)
class Curves:
    """The lines of one figure."""

    lines: Sequence[Line]
    timeline: Timeline
    title: str


def _shortened(label: str) -> str:
    """From the middle, since the end says which patients these are."""
    return label if len(label) <= 40 else f"{label[:19]}…{label[-20:]}"


def event_free(curves: Curves, name: str, ax: Any) -> Any:
    """For a risk or the time lost, the curves rise."""
    from matplotlib.ticker import MaxNLocator

    lines, timeline = curves.lines, curves.timeline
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
    y = "Cumulative incidence" if timeline.is_loss else "Share event-free"
    return canvas.finish(ax, timeline.label(name), y, curves.title, legend)
