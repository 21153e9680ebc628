"""Every plot: plain values in, a matplotlib figure out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.bulk import bulk
from sdlearn.options import Array
from sdlearn.report import canvas
from sdlearn.report.canvas import DASHES, GREY, MARKERS, axes, beyond, colour, finish

_MAX_POINTS = 3_000
_LABEL_WIDTH = 32
_LARGEST_LOG = np.log(1e6)  # an interval for a ratio that runs further ends in an arrow


def _forest_rows(
    labels: Mapping[Any, str], sections: Mapping[Any, str], height: float
) -> tuple[dict[Any, float], dict[float, str], float]:
    """Where each row's middle and each section's heading go, and where all end."""
    middles, headings, top = {}, {}, 0.0
    for key, label in labels.items():
        if key in sections:
            headings[top] = sections[key]
            top += 1
        size = max(height, 0.6 * label.count("\n") + 1)
        middles[key], top = top + size / 2, top + size
    return middles, headings, top


def forest(
    series: Mapping[str, pd.DataFrame],
    x: str,
    title: str,
    ax: Any,
    reference: float | None = 0.0,
    *,
    ratio: bool = False,
    rows: Mapping[Any, str] | None = None,
    sections: Mapping[Any, str] | None = None,
) -> Any:
    """Each frame has coef, ci_lower and ci_upper by row. An unbounded end is an arrow.

    `rows` labels the frames' index, and `sections` puts a heading above some of its keys. With
    `ratio`, the frames and `reference` are logs.
    """
    rows = rows or {key: str(key) for frame in series.values() for key in frame.index}
    labels = {key: canvas.folded(label, _LABEL_WIDTH) for key, label in rows.items()}
    share_rows = sum(map(len, series.values())) > len(labels)
    height = 1 + 0.36 * share_rows * (len(series) - 1)
    middles, headings, bottom = _forest_rows(labels, sections or {}, height)
    keys = [canvas.folded(name, _LABEL_WIDTH) for name in series] * (len(series) > 1)
    tall = max(0.28 * bottom, 0.2 * sum(key.count("\n") + 1.5 for key in keys))
    wide = sum(min(max(map(len, one), default=0), _LABEL_WIDTH) for one in (rows.values(), keys))
    ax = axes(ax, min(1.6 + tall, 40), max(7, 4.5 + wide / 13))
    ends = np.concatenate([f[["coef", "ci_lower", "ci_upper"]].to_numpy() for f in series.values()])
    within = abs(ends) < (_LARGEST_LOG if ratio else np.inf)
    within[:, 0] = np.isfinite(ends[:, 0])
    finite = np.append(ends[within], [] if reference is None else [reference])
    margin = 0.06 * (np.ptp(finite) or 1.0)
    left, right = finite.min() - margin, finite.max() + margin
    shown, legend = _scale(ax, "x", ratio), {}
    for k, (name, frame) in enumerate(series.items()):
        y = np.array([middles[key] for key in frame.index], dtype=float)
        y += share_rows * (k - (len(series) - 1) / 2) * 0.7 * height / len(series)
        lower, upper = frame.ci_lower.to_numpy(), frame.ci_upper.to_numpy()
        ax.hlines(y, shown(lower.clip(left, right)), shown(upper.clip(left, right)), colour(k))
        for cut, edge, arrow in ((lower < left, left, "<"), (upper > right, right, ">")):
            ax.plot(shown(np.full(cut.sum(), edge)), y[cut], arrow, color=colour(k))
        marker = MARKERS[k % len(MARKERS)]
        (legend[name],) = ax.plot(shown(frame.coef), y, marker, color=colour(k), markersize=5)
    if reference is not None:
        ax.axvline(shown(reference), color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    for top, heading in headings.items():
        ax.axhspan(top + 0.1, top + 0.9, color="#EEEEEE", linewidth=0, zorder=1)
        where = {"transform": ax.get_yaxis_transform(), "va": "center", "in_layout": False}
        ax.text(0.01, top + 0.53, heading, fontsize="small", fontweight="bold", **where)
    ax.set_yticks(list(middles.values()), list(labels.values()))
    ax.set_ylim(bottom, 0)
    if ratio:
        canvas.ratio_axis(ax, "x")
    return finish(ax, x, "", title, legend if len(series) > 1 else None)


def _scale(ax: Any, which: str, ratio: bool) -> Callable[[Any], Any]:
    """What turns estimates into positions on this axis."""
    if not ratio:
        return lambda values: values
    getattr(ax, f"set_{which}scale")("log")
    return lambda logs: np.exp(np.clip(logs, -100, 100))


def curves(
    grid: Array,
    series: Mapping[str, pd.DataFrame],
    labels: tuple[str, str, str],
    ax: Any,
    rug: Array | None = None,
    *,
    ratio: bool = False,
) -> Any:
    """Lines with bands, of logs if `ratio`. `labels` are the x label, the y label and the title."""
    ax, legend, (x, y, title) = axes(ax), {}, labels
    shown = _scale(ax, "y", ratio)
    for k, (name, frame) in enumerate(series.items()):
        band = shown(frame.ci_lower), shown(frame.ci_upper)
        ax.fill_between(grid, *band, color=colour(k), alpha=0.15, lw=0)
        (legend[name],) = ax.plot(grid, shown(frame.coef), DASHES[k % len(DASHES)], color=colour(k))
    ax.axhline(shown(0.0), color=GREY, linewidth=0.8, zorder=0)
    if rug is not None:
        inside = (rug >= grid.min()) & (rug <= grid.max())
        x += beyond(np.count_nonzero(~inside), "row")
        marks, where = _thinned(rug[inside]), ax.get_xaxis_transform()
        ax.plot(marks, np.full(len(marks), 0.015), "|", color=GREY, alpha=0.25, transform=where)
    if ratio:
        canvas.ratio_axis(ax, "y")
    return finish(ax, x, y, title, legend if len(series) > 1 else None)


def _thinned(values: Array) -> Array:
    return values[:: -(-len(values) // _MAX_POINTS)]


def residual_spread(fitted_sd: Array, residuals: Array, outcome: str, ax: Any) -> Any:
    """Residual sizes before and after weighting, with their root mean squares by group."""
    ax, legend = axes(ax), {}
    groups = np.array_split(np.argsort(fitted_sd), int(np.clip(len(residuals) // 80, 2, 10)))
    series = {
        "After weighting": residuals / fitted_sd,
        "Before weighting": residuals / np.sqrt(np.mean(residuals**2)),
    }
    x = [np.median(fitted_sd[rows]) for rows in groups]
    lines = [[np.sqrt(np.mean(one[rows] ** 2)) for rows in groups] for one in series.values()]
    sizes = np.abs(list(series.values()))
    top = max(3.0, 1.05 * np.max(lines), *(1.02 * bulk(one)[1] for one in sizes))
    inside = (fitted_sd <= bulk(fitted_sd)[1]) & (sizes <= top).all(axis=0)
    for k, name in enumerate(series):
        points = _thinned(fitted_sd[inside]), _thinned(sizes[k, inside])
        ax.plot(*points, MARKERS[k], color=colour(k), markersize=2, alpha=0.2, mew=0)
        (legend[name],) = ax.plot(x, lines[k], MARKERS[k] + DASHES[k], color=colour(k), zorder=3)
    legend["Constant variance"] = ax.axhline(1, color=GREY, linewidth=0.8)
    ax.set_ylim(0, top)
    label = f"Fitted residual SD of {outcome}" + beyond(np.count_nonzero(~inside), "row")
    title = "Residuals, with their root mean square by group"
    return finish(ax, label, "Size of scaled residual", title, legend)


def histograms(
    series: Mapping[str, Array], labels: tuple[str, str, str], ax: Any, span: Sequence[float]
) -> Any:
    ax, legend, (x, y, title) = axes(ax), {}, labels
    bins = np.linspace(span[0], span[1], 41)
    for k, (name, values) in enumerate(series.items()):
        shares = np.histogram(values, bins)[0] / len(values)
        style = {"color": colour(k), "linestyle": DASHES[k % len(DASHES)], "linewidth": 1.5}
        legend[name] = ax.stairs(shares, bins, **style)
        ax.stairs(shares, bins, color=colour(k), fill=True, alpha=0.08)
    every = np.concatenate(list(series.values()))
    outside = np.count_nonzero(every > span[1])
    if outside:
        x += beyond(outside, "row").removesuffix(")") + f", up to {every.max():.3g})"
    return finish(ax, x, y, title, legend)


def calibration(frame: pd.DataFrame, labels: tuple[str, str, str], ax: Any) -> Any:
    ax = axes(ax)
    ax.vlines(frame.predicted, frame.ci_lower, frame.ci_upper, colour(0))
    (points,) = ax.plot(frame.predicted, frame.observed, "o", color=colour(0))
    anchor = (frame.predicted.mean(),) * 2
    diagonal = ax.axline(anchor, slope=1, color=GREY, linestyle="--", linewidth=0.8)
    return finish(ax, *labels, {"Quantile group": points, "Perfect calibration": diagonal})


def penalty_path(
    path: pd.DataFrame,
    chosen: float,
    labelled: Mapping[Any, str],
    y: str,
    ax: Any,
    *,
    ratio: bool = False,
) -> Any:
    """`path` has a column per coefficient, indexed by penalty. Some columns are `labelled`."""
    lines = sum(
        canvas.folded(label, _LABEL_WIDTH - 4).count("\n") + 1.4 for label in labelled.values()
    )
    ax, legend = axes(ax, max(4, 1.2 + 0.18 * lines)), {}
    path = _scale(ax, "y", ratio)(path)
    for name in path.columns.difference(list(labelled)):
        ax.plot(path.index, path[name], color="#BBBBBB", linewidth=0.7)
    for k, (name, label) in enumerate(labelled.items()):
        (legend[label],) = ax.plot(path.index, path[name], DASHES[k % 4], color=colour(k))
    if ratio:
        canvas.ratio_axis(ax, "y")
    legend["chosen penalty"] = _mark_penalty(ax, chosen)
    return finish(ax, "Penalty (alpha)", y, "Penalty path", legend)


def cv_curve(curve: pd.DataFrame, chosen: float, ax: Any) -> Any:
    ax = axes(ax)
    low, high = curve.error - curve.std_err, curve.error + curve.std_err
    band = ax.fill_between(curve.index, low, high, color=colour(0), alpha=0.15, lw=0)
    (line,) = ax.plot(curve.index, curve.error, ".-", color=colour(0))
    legend = {"mean": line, "1 standard error": band, "chosen penalty": _mark_penalty(ax, chosen)}
    return finish(ax, "Penalty (alpha)", "Held-out weighted error", "Cross-validation", legend)


def _mark_penalty(ax: Any, chosen: float) -> Any:
    from matplotlib.ticker import LogLocator

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high / low < 300 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    return ax.axvline(chosen, color=GREY, linestyle=":", linewidth=1)
