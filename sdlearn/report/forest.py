"""The forest plot of a medical journal: a table with a column of intervals drawn in it."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.exceptions import InputError
from sdlearn.options import Array, is_number
from sdlearn.report import canvas
from sdlearn.report.escape import mathtext, one_line
from sdlearn.report.footnote import GID, Footnote, remember

_MARKERS, _PALE = "sov^PX", "#999999"
# Lengths are in points.
_FONT, _LINE, _PADDING, _GAP, _INDENT, _PANEL, _MARGIN = 9.0, 11.0, 4.5, 12.0, 10.0, 190.0, 8.0
_LABEL_WIDTH, _CELL_WIDTH, _HEAD_WIDTH = 34, 24, 18


@dataclass(frozen=True)
class Row:
    """One line of a forest plot.

    `left` and `right` are the cells on each side of the panel, the label first. `point` is an
    estimate and its ends. `share` of the patients sets the size of its marker. Another estimate
    may be drawn beside it.
    """

    left: Sequence[str]
    right: Sequence[str]
    point: tuple[float, float, float] | None = None
    series: int | None = None
    share: float = 1.0
    overall: bool = False
    indented: bool = False
    plain: tuple[float, float, float] | None = None


@dataclass(frozen=True)
class Forest:
    """All that a forest plot shows.

    `header` is a row whose cells may have several lines. `favours` is left, then right.
    """

    header: Row
    rows: Sequence[Row]
    label: str
    favours: tuple[str, str]
    ratio: bool
    note: Footnote
    xlim: tuple[float, float] | None = None
    margin: float | None = None


def read_xlim(xlim: Any, ratio: bool) -> tuple[float, float] | None:
    if xlim is None:
        return None
    valid = np.shape(xlim) == (2,) and all(is_number(one) and np.isfinite(one) for one in xlim)
    if not valid or xlim[0] >= xlim[1] or (ratio and xlim[0] <= 0):
        raise InputError(
            f"xlim must be a lower and an upper end{', both above 0' if ratio else ''}, not "
            f"{xlim!r}."
        )
    return float(xlim[0]), float(xlim[1])


def _folded(text: str, width: int) -> str:
    parts = (textwrap.wrap(one_line(part), width) for part in text.split("\n"))
    return "\n".join(line for part in parts for line in part)


def _cells(row: Row, width: int) -> list[str]:
    label, *rest = row.left
    return [
        _folded(label, _LABEL_WIDTH),
        *(_folded(text, width) for text in rest),
        *(_folded(text, width) if width == _HEAD_WIDTH else text for text in row.right),
    ]


def _depth(*texts: str) -> float:
    return _LINE * (1 + max(text.count("\n") for text in texts)) + _PADDING


def _limits(points: Array, null: float) -> tuple[float, float]:
    """All estimates and the null are in view. One very wide interval does not set the scale."""
    if not len(points):
        return null - 1, null + 1
    reach = 2.5 * np.median(points[:, 2] - points[:, 0])
    low = min(max(points[:, 1].min(), points[:, 0].min() - reach), null)
    high = max(min(points[:, 2].max(), points[:, 0].max() + reach), null)
    span = high - low
    return min(low - 0.05 * span, null - 0.15 * span), max(high + 0.05 * span, null + 0.15 * span)


def _ratio_ticks(low: float, high: float) -> list[float]:
    """The finest of some ladders of round ratios whose labels do not touch."""
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    ladders = [1 + step * np.arange(-12, 13) for step in (0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)]
    ladders = [one for one in ladders if one[0] <= low and high <= one[-1]]
    ladders += [np.outer(decades, steps).ravel() for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5))]
    for ladder in [*ladders, np.outer(decades, (1, 3)).ravel(), decades]:
        ticks = ladder[(ladder >= low) & (ladder <= high)]
        if len(ticks) < 2 or np.diff(np.log(ticks)).min() > np.log(high / low) / 8.5:
            return list(ticks)
    return [tick for tick in decades if not round(np.log10(tick)) % (len(decades) // 5 + 1)]


def _cut(ax: Any, ends: Sequence[float], y: float, colour: str) -> Array:
    """An interval's ends within the axis. An arrow marks each that lies beyond."""
    left, right = ax.get_xlim()
    for beyond, edge, arrow in ((ends[0] < left, left, "<"), (ends[1] > right, right, ">")):
        if beyond:
            ax.plot(edge, y, arrow, color=colour, markersize=4, clip_on=False)
    return np.clip(ends, left, right)


def _draw_intervals(ax: Any, forest: Forest, heights: Array) -> None:
    drawn = [(row, y) for row, y in zip(forest.rows, heights, strict=True) if row.point]
    points = np.array([row.point for row, _ in drawn]).reshape(-1, 3)
    null = float(forest.ratio)
    shown = np.vstack(
        [
            points,
            *([row.plain] for row, _ in drawn if row.plain),
            *([[forest.margin] * 3] if forest.margin is not None else []),
        ]
    )
    if forest.margin is not None:
        ax.axvline(forest.margin, color=canvas.colour(1), linewidth=1, linestyle="--", zorder=1)
    if forest.ratio:
        left, right = forest.xlim or np.exp(_limits(np.log(np.clip(shown, 1e-100, 1e100)), 0.0))
        ax.set_xscale("log")
        ticks = _ratio_ticks(left, right)
        ax.set_xticks(ticks, [f"{tick:.6g}" for tick in ticks])
        ax.minorticks_off()
    else:
        left, right = forest.xlim or _limits(shown, null)
        ax.locator_params(axis="x", nbins="auto", steps=[1, 2, 5, 10])
    ax.set_xlim(left, right)
    ax.axvline(null, color="black", linewidth=0.8, zorder=1)
    for (row, y), (value, lower, upper) in zip(drawn, points, strict=True):
        series = row.series or 0
        colour = "black" if row.series is None else canvas.colour(series)
        if row.plain:
            ax.hlines(y + 4.5, *_cut(ax, row.plain[1:], y + 4.5, _PALE), _PALE, linewidth=1)
            ax.plot(
                row.plain[0], y + 4.5, "o", color=_PALE, markerfacecolor="white", markersize=3.5
            )
        lower, upper = _cut(ax, (lower, upper), y, colour)
        if row.overall:
            ax.fill(
                [lower, value, upper, value], [y, y - 4, y, y + 4], color=colour, lw=0, zorder=3
            )
            if row.series is None:
                ax.axvline(value, color=canvas.GREY, linewidth=0.8, linestyle=":", zorder=1)
        else:
            ax.hlines(y, lower, upper, colour, linewidth=1)
            marker, size = _MARKERS[series % len(_MARKERS)], max(7.5 * np.sqrt(row.share), 3)
            ax.plot(value, y, marker, color=colour, markersize=size)


def _text_width(figure: Any, text: str, bold: bool = False) -> float:
    artist = figure.text(0, 0, mathtext(text), fontsize=_FONT, weight="bold" if bold else "normal")
    width = artist.get_window_extent().width * 72 / figure.dpi
    artist.remove()
    return float(width)


def _write(ax: Any, text: str, at: Any, offset: Any, coordinates: Any, **style: Any) -> None:
    if text:
        style = {"fontsize": _FONT, "linespacing": 1.15, "annotation_clip": False, **style}
        ax.annotate(mathtext(text), at, offset, coordinates, "offset points", **style)


def _rule(ax: Any, y: float, reach: tuple[float, float], **style: Any) -> None:
    """A line across the panel and the columns on both sides of it."""
    from matplotlib.patches import ConnectionPatch
    from matplotlib.transforms import ScaledTranslation

    left, right = (
        ax.get_yaxis_transform() + ScaledTranslation(points / 72, 0, ax.figure.dpi_scale_trans)
        for points in (-reach[0], reach[1])
    )
    line = ConnectionPatch((0, y), (1, y), left, right, clip_on=False, in_layout=False, **style)
    ax.add_artist(line)


def _draw_footer(ax: Any, forest: Forest, left: float, width: float) -> float:
    """The axis's name, which side favours which arm, and the note. Returns their depth."""
    label, depth = _folded(forest.label, 60), 19.0
    _write(ax, label, (0.5, 0), (0, -depth), "axes fraction", ha="center", va="top")
    ax.set_xlabel(mathtext(forest.label), visible=False)
    depth += _depth(label)
    sides = [_folded(text, 26) for text in forest.favours]
    null, where = (float(np.clip(forest.ratio, *ax.get_xlim())), 0), ax.get_xaxis_transform()
    for text, sign, side in zip(sides, (-1, 1), ("right", "left"), strict=True):
        arrow = "⟵" if sign < 0 else "⟶"
        _write(ax, arrow, null, (5 * sign, 3 - depth), where, ha=side, va="top")
        _write(ax, text, null, (5 * sign, -depth - 7), where, ha=side, va="top")
    depth += 7 + _depth(*sides)
    remember(ax, forest.note)
    if forest.note.shown and forest.note.text:
        note = _folded(forest.note.text, int(width / 4.4))
        _write(ax, note, (0, 0), (-left, -depth), "axes fraction", va="top", fontsize=8, gid=GID)
        depth += _depth(note)
    return depth


def _place(ax: Any, own: bool, panel: float, room: Array) -> None:
    """Make `room` to the left, right, top and bottom of the panel."""
    figure, (left, right, top, bottom) = ax.figure, room
    if own:
        width, height = left + _PANEL + right, top + panel + bottom
        figure.set_size_inches(width / 72, height / 72)
        ax.set_position([left / width, bottom / height, _PANEL / width, panel / height])
    elif figure.figure.get_layout_engine() is None:
        box, (width, height) = ax.get_position(), figure.bbox.size * 72 / figure.dpi
        free = box.width - (left + right) / width, box.height - (top + bottom) / height
        if min(free) > 0:
            ax.set_position([box.x0 + left / width, box.y0 + bottom / height, *free])


def draw(forest: Forest, ax: Any = None) -> Any:
    """`ax` becomes the panel of intervals, and the columns stand beside it."""
    import matplotlib.pyplot as plt

    own = ax is None
    ax = canvas.axes(plt.figure(layout="none").add_subplot() if own else ax)
    rows, n_left = [forest.header, *forest.rows], len(forest.header.left)
    texts = [_cells(row, _CELL_WIDTH if k else _HEAD_WIDTH) for k, row in enumerate(rows)]
    depths = np.array([_depth(*cells) for cells in texts])
    edges = np.concatenate([[0], np.cumsum(depths[1:])]) + _PADDING / 2
    heights = np.concatenate([[-_PADDING / 2], edges[:-1] + depths[1:] / 2])
    bold = [
        [not k or (not j and not row.indented) for j in range(len(texts[0]))]
        for k, row in enumerate(rows)
    ]
    widths = [
        max(
            _text_width(ax.figure, cells[j], heavy[j]) + _INDENT * (not j and row.indented)
            for row, cells, heavy in zip(rows, texts, bold, strict=True)
        )
        for j in range(len(texts[0]))
    ]
    starts = np.concatenate([[0], np.cumsum(np.add(widths, _GAP))])
    reach = float(starts[n_left]), float(starts[-1] - starts[n_left])
    for k, (row, cells) in enumerate(zip(rows, texts, strict=True)):
        for j, text in enumerate(cells):
            x = starts[j] - reach[0] + _GAP * (j >= n_left)
            x += widths[j] / 2 if j else _INDENT * row.indented
            style = {"ha": "center" if j else "left", "va": "center_baseline" if k else "bottom"}
            style["weight"] = "bold" if bold[k][j] else "normal"
            at = (float(j >= n_left), heights[k])
            _write(ax, text, at, (x, 0), ax.get_yaxis_transform(), **style)
        if k > 1 and row.left[0] and not row.indented:
            _rule(ax, edges[k - 1], reach, color="#DDDDDD", linewidth=0.6, zorder=0)
    _rule(ax, 0, reach, color="black", linewidth=0.8)
    _draw_intervals(ax, forest, heights[1:])
    ax.set_ylim(edges[-1] + _PADDING / 2, 0)
    ax.set_yticks([])
    ax.tick_params(axis="x", labelsize=_FONT)
    ax.spines["left"].set_visible(False)
    below = _draw_footer(ax, forest, reach[0], sum(reach) + _PANEL)
    _place(ax, own, edges[-1] + _PADDING / 2, np.add([*reach, depths[0], below], _MARGIN))
    return ax.figure
