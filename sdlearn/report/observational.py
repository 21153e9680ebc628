"""The tables and figures of sensitivity to an unmeasured confounder."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.evaluation.sensitivity import Sensitivity
from sdlearn.report import canvas
from sdlearn.report.escape import mathtext
from sdlearn.report.rule import brief
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

SHARES = (
    "cf_y is the share of the outcome's unexplained variance that a confounder explains, and cf_d "
    "its share of the variance of the inverse-probability weights. The bounds take its two "
    "effects to be aligned in the worst way. A yardstick is a confounder as strong as one "
    "measured variable. One that predicts only the outcome, or only the arm, moves nothing, and "
    "says nothing of what was not measured."
)
_MOST_YARDSTICKS = 8


def sensitivity_sentence(bias: Sensitivity, k: int, pair: str, style: Style) -> str:
    row = bias.table(style.alpha).iloc[k]
    if np.isnan(row.robustness_value):
        return f"The effect of {pair} has no estimate on this scale."
    text = (
        f"To erase the effect of {pair}, an unmeasured confounder would have to explain "
        f"{row.robustness_value:.1%} of the remaining variance of both the outcome and the weights"
    )
    null = "zero" if bias.effects.scale == "difference" else "1"
    if row.robustness_value_ci:
        text += (
            f". The {style.level} interval would include {null} if a confounder explained "
            f"{row.robustness_value_ci:.1%} of both"
        )
    else:
        text += f". The {style.level} interval already includes {null}"
    twin, when = (
        ("", ", had it been left out") if bias.are_partial_r2 else ("one as strong as ", "")
    )
    for j in bias.ranked(k)[:1]:
        cf_y, cf_d = bias.yardsticks[k, j]
        text += (
            f". For comparison, {twin}{bias.variables[j]}, the strongest measured variable, would "
            f"explain {cf_y:.1%} of the outcome's variance and {cf_d:.1%} of that of the "
            f"weights{when}"
        )
    if "e_value" in row and not np.isnan(row.e_value):
        assert bias.ratios is not None
        ratio = np.exp(bias.ratios.estimates.values[k])
        name = "risk ratio" if bias.ratios.is_risk else "ratio of the arms' means"
        return (
            f"{text}. The E-value of the {name}, {ratio:.3g}, is {row.e_value:.2f}, and that of "
            f"its interval {row.e_value_ci:.2f}."
        )
    return f"{text}."


def sensitivity_table(
    bias: Sensitivity, k: int, title: str, labels: Sequence[str], style: Style
) -> Table:
    cases: list[tuple[Any, ...]] = [("No confounder", 0.0, 0.0), ("As given", bias.cf_y, bias.cf_d)]
    for j in bias.ranked(k)[:_MOST_YARDSTICKS]:
        cases.append((f"As strong as {labels[j]}", *bias.yardsticks[k, j]))
    error, rows = float(bias.effects.estimates.std_err[k]), []
    for name, cf_y, cf_d in cases:
        ends = (bias.bounds(k, cf_y, cf_d, alpha) for alpha in (None, style.alpha))
        texts = (dict.fromkeys(brief(end, error, style) for end in pair) for pair in ends)
        rows.append([name, f"{cf_y:.3f}", f"{cf_d:.3f}", *map(" to ".join, texts)])
    return Table(title, ["", "cf_y", "cf_d", "Bounds", f"With {style.level} CI"], rows)


def yardstick_frame(bias: Sensitivity) -> pd.DataFrame:
    rows = []
    for k, arm in enumerate(bias.effects.others):
        for j in bias.ranked(k):
            shares = bias.yardsticks[k, j]
            rows.append(
                (bias.effects.arms[arm], bias.variables[j], *shares, *bias.bounds(k, *shares))
            )
    columns = ["arm", "variable", "cf_y", "cf_d", "bound_lower", "bound_upper"]
    return pd.DataFrame(rows, columns=columns)


def contour_plot(bias: Sensitivity, k: int, title: str, labels: Sequence[str], ax: Any) -> Any:
    ax = canvas.axes(ax, 5.0, 7.5)
    leading = bias.ranked(k)[:3]
    points = bias.yardsticks[k, leading].reshape(-1, 2)
    robustness = bias.robustness(k)
    reach = np.minimum(np.maximum(1.15 * points.max(axis=0, initial=0.05), 1.6 * robustness), 0.95)
    cf_y, cf_d = (np.linspace(0, end, 80) for end in reach)
    bounds = bias.nearer_bound(k, cf_y[:, None], cf_d)
    lines = ax.contour(
        cf_d, cf_y, bias.shown(bounds), 7, colors=canvas.GREY, linewidths=0.7, linestyles="solid"
    )
    ax.clabel(lines, fontsize=8, fmt="%g")
    ax.contour(cf_d, cf_y, bounds, [0.0], colors=canvas.colour(1), linewidths=1.8)
    legend = {"no effect": ax.plot([], [], color=canvas.colour(1))[0]}
    for rank, (j, (y, x)) in enumerate(zip(leading, points, strict=True)):
        (legend["a measured variable"],) = ax.plot(x, y, "o", color=canvas.colour(0), clip_on=False)
        ax.annotate(
            mathtext(labels[j]),
            (x, y),
            (6, 4 + 9 * (2 - rank)),
            textcoords="offset points",
            fontsize=8,
            color=canvas.colour(0),
            arrowprops={"arrowstyle": "-", "lw": 0.4},
        )
    return canvas.finish(
        ax,
        "Share of the weights' variance explained (cf_d)",
        "Share of the outcome's variance explained (cf_y)",
        title,
        legend,
    )
