"""Event-free curves, with the numbers at risk beneath them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.options import Array
from sdlearn.outcomes.censored import Timeline
from sdlearn.outcomes.curves import SurvivalCurve
from sdlearn.report import canvas
from sdlearn.report.escape import mathtext
from sdlearn.report.footnote import Footnote, with_footnote
from sdlearn.report.style import Style

_FIRST_ROW, _ROW_HEIGHT = 46, 13  # in points below the axis


@dataclass(frozen=True, eq=False)
class Line:
    """One curve of a figure. `arm` sets the colour and the marker. `band` has its two edges."""

    label: str
    curve: SurvivalCurve
    arm: int
    dashed: bool = False
    band: Array | None = None


@dataclass(frozen=True, eq=False)
class Curves:
    """The lines of one figure, which ends at the `timeline`'s horizon. The fit has its own."""

    lines: Sequence[Line]
    timeline: Timeline
    title: str
    horizon: float
    alpha: float | None = None


def _shortened(label: str) -> str:
    """From the middle, since the end says which patients these are."""
    return label if len(label) <= 40 else f"{label[:19]}…{label[-20:]}"


def _ticks(end: float, horizon: float) -> Array:
    """Evenly spaced, and with the horizon among them if round steps can reach it."""
    from matplotlib.ticker import MaxNLocator

    usual = np.diff(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end))[0]
    steps = [usual] if np.isclose(horizon / usual, round(horizon / usual)) else []
    parts = [horizon / count for count in (5, 4, 3, 6, 2, 1) if 3 <= end * count / horizon <= 10]
    steps += [step for step in parts if step % 5 == 0 or float(f"{step:.2g}") == step]
    step = [*steps, usual][0]
    return step * np.arange(int(end / step + 1e-9) + 1)


def _draw(ax: Any, line: Line, timeline: Timeline, dashes: str) -> Any:
    def shown(survival: Array) -> Array:
        return 1 - survival if timeline.is_loss else survival

    colour, curve = canvas.colour(line.arm), line.curve
    (drawn,) = ax.step(curve.times, shown(curve.survival), dashes, where="post", color=colour)
    if line.band is not None:
        ax.fill_between(curve.times, *shown(line.band), step="post", color=colour, alpha=0.15, lw=0)
    apart = np.unique(np.round(curve.censored / timeline.horizon, 3), return_index=True)[1]
    marks = curve.censored[apart]
    ax.scatter(marks, shown(curve.at(marks)), 22, colour, marker="|", linewidths=0.8)
    return drawn


def _legend_note(curves: Curves) -> list[str]:
    said = ["Ticks on a curve mark censored patients."]
    if curves.alpha is not None:
        said.append(f"Bands are pointwise {Style(curves.alpha).level} confidence intervals.")
    if curves.horizon < curves.timeline.horizon:
        said.append("The dotted line is the horizon of the analysis.")
    return said


def event_free(curves: Curves, name: str, note: Footnote, given: Any) -> Any:
    """For a risk or the time lost, the curves rise."""
    lines, timeline = curves.lines, curves.timeline
    ax, legend = canvas.axes(given, 4.0 + 0.2 * len(lines), 8.5), {}
    ticks = _ticks(timeline.horizon, curves.horizon)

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
        # Colour alone would not tell the arms apart in print.
        own = "-" if line.band is None else canvas.DASHES[(row - 1) % len(canvas.DASHES)]
        legend[line.label] = _draw(ax, line, timeline, "--" if line.dashed else own)
        write(_shortened(line.label), None, row, color=colour)
        for time, count in zip(ticks, curve.at_risk(ticks), strict=True):
            write(str(count), time, row, color=colour)
    if curves.horizon < timeline.horizon:
        ax.axvline(curves.horizon, color=canvas.GREY, linewidth=0.8, linestyle=":")
    ax.set(xlim=(0, 1.02 * timeline.horizon), ylim=(0, None if timeline.is_loss else 1.02))
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    y = "Cumulative incidence" if timeline.is_loss else "Probability of being event-free"
    figure = canvas.finish(ax, timeline.label(name), y, curves.title, legend)
    return with_footnote(
        figure, given, note.after(*_legend_note(curves)), _ROW_HEIGHT * (len(lines) + 1.5)
    )
