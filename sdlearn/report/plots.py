"""Every plot: plain values in, a matplotlib figure out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputTypeError
from sdlearn.options import Array
from sdlearn.report.escape import mathtext

# Okabe and Ito's palette; markers and dashes repeat the distinction without colour.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"
_DASHES = ("-", "--", "-.", ":")
_GREY = "#666666"
_MAX_POINTS = 3_000


def _colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def _axes(ax: Any, height: float = 4.0) -> Any:
    import matplotlib.pyplot as plt

    if ax is None:
        ax = plt.subplots(figsize=(7, height), layout="constrained")[1]
    elif not isinstance(ax, plt.Axes):
        raise InputTypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _finish(ax: Any, x: str, y: str, title: str, legend: Mapping[str, Any] | None = None) -> Any:
    ax.set_xlabel(mathtext(x))
    ax.set_ylabel(mathtext(y))
    ax.set_title(mathtext(title), loc="left", fontsize="medium")
    if legend:
        # matplotlib hides a label that starts with an underscore.
        labels = [" " * label.startswith("_") + mathtext(label) for label in legend]
        ax.legend(legend.values(), labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure


def forest(
    series: Mapping[str, pd.DataFrame], x: str, title: str, ax: Any, reference: float | None = 0.0
) -> Any:
    """Each frame has coef, ci_lower and ci_upper by label. An unbounded end is an arrow."""
    labels = list(dict.fromkeys(label for frame in series.values() for label in frame.index))
    share_rows = sum(map(len, series.values())) > len(labels)
    ax = _axes(ax, min(1.4 + len(labels) * (0.28 + 0.1 * share_rows * (len(series) - 1)), 40))
    ends = np.concatenate([f[["coef", "ci_lower", "ci_upper"]].to_numpy() for f in series.values()])
    finite = np.append(ends[np.isfinite(ends)], [] if reference is None else [reference])
    margin = 0.06 * (np.ptp(finite) or 1.0)
    left, right = finite.min() - margin, finite.max() + margin
    legend = {}
    for k, (name, frame) in enumerate(series.items()):
        y = np.array([labels.index(label) for label in frame.index], dtype=float)
        y += share_rows * (k - (len(series) - 1) / 2) * 0.7 / len(series)
        colour = _colour(k)
        ax.hlines(y, frame.ci_lower.clip(lower=left), frame.ci_upper.clip(upper=right), colour)
        for end, edge, arrow in ((frame.ci_lower, left, "<"), (frame.ci_upper, right, ">")):
            unbounded = y[np.isinf(end.to_numpy())]
            ax.plot(np.full(len(unbounded), edge), unbounded, arrow, color=colour)
        marker = _MARKERS[k % len(_MARKERS)]
        (legend[name],) = ax.plot(frame.coef, y, marker, color=colour, markersize=5)
    if reference is not None:
        ax.axvline(reference, color=_GREY, linewidth=0.8, linestyle="--", zorder=0)
    ax.set_yticks(range(len(labels)), [mathtext(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return _finish(ax, x, "", title, legend if len(series) > 1 else None)


def curves(
    grid: Array,
    series: Mapping[str, pd.DataFrame],
    labels: tuple[str, str, str],
    ax: Any,
    rug: Array | None = None,
) -> Any:
    """Lines with bands. `labels` are the x label, the y label and the title."""
    ax, legend = _axes(ax), {}
    for k, (name, frame) in enumerate(series.items()):
        colour = _colour(k)
        ax.fill_between(grid, frame.ci_lower, frame.ci_upper, color=colour, alpha=0.15, lw=0)
        (legend[name],) = ax.plot(grid, frame.coef, _DASHES[k % len(_DASHES)], color=colour)
    ax.axhline(0, color=_GREY, linewidth=0.8, zorder=0)
    if rug is not None:
        rug = _thinned(rug)
        where = ax.get_xaxis_transform()
        ax.plot(rug, np.full(len(rug), 0.015), "|", color=_GREY, alpha=0.25, transform=where)
    return _finish(ax, *labels, legend if len(series) > 1 else None)


def _thinned(values: Array) -> Array:
    return values[:: -(-len(values) // _MAX_POINTS)]


def residual_spread(fitted_sd: Array, residuals: Array, outcome: str, ax: Any) -> Any:
    """Residual sizes before and after weighting, with their root mean squares by group."""
    ax, legend = _axes(ax), {}
    groups = np.array_split(np.argsort(fitted_sd), int(np.clip(len(residuals) // 80, 2, 10)))
    series = {
        "After weighting": residuals / fitted_sd,
        "Before weighting": residuals / np.sqrt(np.mean(residuals**2)),
    }
    for k, (name, values) in enumerate(series.items()):
        points = _thinned(fitted_sd), _thinned(abs(values))
        ax.plot(*points, _MARKERS[k], color=_colour(k), markersize=2, alpha=0.2, mew=0)
        x = [fitted_sd[rows].mean() for rows in groups]
        y = [np.sqrt(np.mean(values[rows] ** 2)) for rows in groups]
        (legend[name],) = ax.plot(x, y, _MARKERS[k] + _DASHES[k], color=_colour(k), zorder=3)
    ax.axhline(1, color=_GREY, linewidth=0.8)
    ax.set_ylim(0, max(3.0, float(np.quantile(abs(series["Before weighting"]), 0.99))))
    title = "Weighting works if its line is flat at 1"
    return _finish(ax, f"Fitted residual SD of {outcome}", "Size of scaled residual", title, legend)


def histograms(
    series: Mapping[str, Array], labels: tuple[str, str, str], ax: Any, span: Sequence[float]
) -> Any:
    ax, legend = _axes(ax), {}
    bins = np.linspace(span[0], span[1], 41)
    for k, (name, values) in enumerate(series.items()):
        shares = np.histogram(values, bins)[0] / len(values)
        style = {"color": _colour(k), "linestyle": _DASHES[k % len(_DASHES)], "linewidth": 1.5}
        legend[name] = ax.stairs(shares, bins, **style)
        ax.stairs(shares, bins, color=_colour(k), fill=True, alpha=0.08)
    return _finish(ax, *labels, legend)


def calibration(frame: pd.DataFrame, labels: tuple[str, str, str], ax: Any) -> Any:
    ax = _axes(ax)
    ax.vlines(frame.predicted, frame.ci_lower, frame.ci_upper, _colour(0))
    (points,) = ax.plot(frame.predicted, frame.observed, "o", color=_colour(0))
    anchor = (frame.predicted.mean(),) * 2
    diagonal = ax.axline(anchor, slope=1, color=_GREY, linestyle="--", linewidth=0.8)
    return _finish(ax, *labels, {"Quantile group": points, "Perfect calibration": diagonal})


def penalty_path(path: pd.DataFrame, chosen: float, labelled: Sequence[str], ax: Any) -> Any:
    """`path` has a column per coefficient, indexed by penalty."""
    ax, legend = _axes(ax), {}
    for name in path.columns.difference(labelled):
        ax.plot(path.index, path[name], color="#BBBBBB", linewidth=0.7)
    for k, name in enumerate(labelled):
        (legend[name],) = ax.plot(path.index, path[name], _DASHES[k % 4], color=_colour(k))
    legend["chosen penalty"] = _mark_penalty(ax, chosen)
    return _finish(ax, "Penalty (alpha)", "Coefficient per SD of its term", "Penalty path", legend)


def cv_curve(curve: pd.DataFrame, chosen: float, ax: Any) -> Any:
    ax = _axes(ax)
    low, high = curve.error - curve.std_err, curve.error + curve.std_err
    band = ax.fill_between(curve.index, low, high, color=_colour(0), alpha=0.15, lw=0)
    (line,) = ax.plot(curve.index, curve.error, ".-", color=_colour(0))
    legend = {"mean": line, "1 standard error": band, "chosen penalty": _mark_penalty(ax, chosen)}
    return _finish(ax, "Penalty (alpha)", "Held-out weighted error", "Cross-validation", legend)


def _mark_penalty(ax: Any, chosen: float) -> Any:
    from matplotlib.ticker import LogLocator

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high / low < 300 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    return ax.axvline(chosen, color=_GREY, linestyle=":", linewidth=1)
