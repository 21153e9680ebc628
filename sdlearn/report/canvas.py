"""What all plots share: colours, axes, and labels that stay inside the figure."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdlearn.exceptions import InputTypeError
from sdlearn.report.escape import mathtext

# Okabe and Ito's palette; markers and dashes repeat the distinction without colour.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP"
DASHES = ("-", "--", "-.", ":")
GREY = "#666666"

_CHARACTERS_PER_INCH = 13  # of 10-point type
_LEGEND_WIDTH = 28
_LEAST_WIDTH = 24


def colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def axes(ax: Any, height: float = 4.0, width: float = 7.0) -> Any:
    import matplotlib.pyplot as plt

    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    elif not isinstance(ax, plt.Axes):
        raise InputTypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def folded(text: object, width: float) -> str:
    """Escaped, and in lines of `width` characters. A long name breaks after "_" or ":"."""
    size = max(int(width), _LEAST_WIDTH)
    lines = []
    for line in str(text).splitlines():
        for part in textwrap.wrap(line, size, break_long_words=False, break_on_hyphens=False):
            lines += re.findall(rf".{{1,{size}}}$|.{{1,{size - 1}}}[_:]|.{{1,{size}}}", part)
    return mathtext("\n".join(lines))


def _longest_line(texts: list[str]) -> int:
    return max((len(line) for text in texts for line in text.splitlines()), default=0)


def finish(ax: Any, x: str, y: str, title: str, legend: Mapping[str, Any] | None = None) -> Any:
    # matplotlib hides a label that starts with an underscore.
    labels = [
        (" " if one.startswith("_") else "") + folded(one, _LEGEND_WIDTH) for one in legend or ()
    ]
    if legend:
        ax.legend(legend.values(), labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    # The layout is settled only when drawn, so the room that it will leave is estimated.
    box = ax.bbox
    across, up = (_CHARACTERS_PER_INCH * side / ax.figure.dpi for side in (box.width, box.height))
    ticks = _longest_line([tick.get_text() for tick in ax.get_yticklabels()])
    side = folded(y, up)
    left = max(ticks, 6) + 4 * len(side.splitlines())
    room = 1.18 * across - left - (_longest_line(labels) + 8) * bool(labels)
    ax.set_xlabel(folded(x, room + 8 * bool(labels)))
    ax.set_ylabel(side)
    ax.set_title(folded(title, room + _longest_line(labels)), loc="left", fontsize="medium")
    return ax.figure


def ratio_axis(ax: Any, which: str) -> None:
    """A log scale with plain numbers. Call it once the limits are known."""
    from matplotlib import ticker

    low, high = getattr(ax, f"get_{which}lim")()
    axis, decades = getattr(ax, f"{which}axis"), np.log10(high) - np.log10(low)
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        steps = (1, 2, 5) if decades < 2.5 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def beyond(count: int | np.integer, noun: str) -> str:
    """A second line for the label of an axis that leaves some values out."""
    return f"\n({count} {noun}{'s lie' if count > 1 else ' lies'} beyond the axis)" if count else ""
