"""The arms' means and the effects, visit by visit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sdlearn.evaluation.effects import Effects
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array
from sdlearn.report import canvas
from sdlearn.report.caption import Caption
from sdlearn.report.escape import mathtext
from sdlearn.report.footnote import with_footnote
from sdlearn.report.style import Style


def _series(ax: Any, x: Array, ends: Array, arm: int) -> Any:
    """`ends` has an estimate and its interval for each visit."""
    colour, marker = canvas.colour(arm), canvas.MARKERS[arm % len(canvas.MARKERS)]
    ax.vlines(x, ends[:, 1], ends[:, 2], colour, linewidth=1.2)
    return ax.plot(x, ends[:, 0], marker=marker, color=colour, markersize=5)[0]


def _pair_of_axes(given: Any) -> list[Any]:
    import matplotlib.pyplot as plt

    if given is None:
        given = plt.subplots(2, 1, figsize=(7.5, 6.5), sharex=True, layout="constrained")[1]
    if np.shape(given) != (2,):
        raise InputTypeError(
            "axes must be two matplotlib Axes: for the means, and for the effects."
        )
    return [canvas.axes(one) for one in given]


def draw_visits(
    by_visit: Mapping[Any, Effects],
    caption: Caption,
    style: Style,
    yname: Any,
    axes: Any,
    notes: bool,
) -> Any:
    visits, first = list(by_visit), next(iter(by_visit.values()))
    if np.isnan(first.means.values).all():
        raise InputError("plot_visits draws means, which a hazard ratio does not have.")
    x = np.arange(len(visits)) if isinstance(visits[0], str) else np.array(visits)
    means, effects = (
        np.array(
            [
                getattr(one, name).table(style.alpha)[["coef", "ci_lower", "ci_upper"]]
                for one in by_visit.values()
            ]
        )
        for name in ("means", "estimates")
    )
    # Side by side, so that no interval hides another.
    gap = 0.015 * (np.ptp(x) or 1) * (np.argsort(first.shown_arms) - (len(first.arms) - 1) / 2)
    (top, bottom), arms, measure = (
        _pair_of_axes(axes),
        caption.arm_names(first.arms),
        caption.scale(first),
    )
    by_arm = {arms[k]: _series(top, x + gap[k], means[:, k], k) for k in first.shown_arms}
    pairs = {
        f"{arms[k]} vs {arms[first.versus]}": _series(
            bottom,
            x + gap[k] * (len(arms) > 2),
            measure.values(effects[:, first.others.index(k)]),
            k,
        )
        for k in first.shown_others
    }
    bottom.axhline(measure.values(0.0), color=canvas.GREY, linewidth=0.8, zorder=0)
    if measure.ratio:
        bottom.set_yscale("log")
        canvas.ratio_axis(bottom, "y")
    for ax in (top, bottom):
        ax.set_xticks(x, [mathtext(str(one)) for one in visits])
    y = "Adjusted " * caption.is_adjusted + caption.description(yname)
    canvas.finish(top, "", y[0].upper() + y[1:], f"By visit, with {style.level} intervals", by_arm)
    figure = canvas.finish(bottom, "Visit", caption.label(first, yname), "", pairs)
    return with_footnote(figure, None if axes is None else bottom, caption.footnote.shown_if(notes))
