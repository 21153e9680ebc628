"""The tables and figures of balance, and of sensitivity to an unmeasured confounder."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.evaluation.balance import Balance
from sdlearn.evaluation.sensitivity import Sensitivity, strength
from sdlearn.report import canvas
from sdlearn.report.escape import mathtext
from sdlearn.report.numbers import level_text
from sdlearn.report.rule import brief
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

BALANCE = (
    "SMD is the standardised difference from the reference: the difference of means over the root "
    "of the two arms' mean variance before weighting. Under 0.1 is usually taken as balanced."
)
SHARES = (
    "cf_y is the share of the outcome's unexplained variance that a confounder explains, and cf_d "
    "its share of the variance of the inverse-probability weights. The bounds take its two effects "
    "to be aligned in the worst way. A yardstick is a confounder as strong as one measured "
    "variable."
    " One that predicts only the outcome, or only the arm, moves nothing, and says nothing of "
    "what was not measured."
)
_BALANCED, _MOST_YARDSTICKS, _MOST_DOTS = 0.1, 8, 45


def balance_table(
    found: Balance, arms: Sequence[str], labels: Sequence[str], style: Style
) -> Table:
    stages = {"SMD": 0} if not found.weighted else {"SMD before": 0, "SMD after": 1}
    columns = [
        (stage, k, text + (f", {arms[k]}" if len(arms) > 2 else ""))
        for k in range(1, len(arms))
        for text, stage in stages.items()
    ]
    blank, previous = [""] * len(columns), None
    rows = [["n", *(f"{n:.0f}" for n in found.sizes), *blank]]
    if not np.allclose(found.sizes, found.effective):
        rows.append(["Effective n, weighted", *(f"{n:.0f}" for n in found.effective), *blank])
    for j, (name, level) in enumerate(zip(labels, found.levels, strict=True)):
        if level is None:
            unit, label = float(found.sds[j].max()) / 3, f"{name}, mean (SD)"
            cells = [
                f"{brief(a, unit, style)} ({brief(b, unit, style)})"
                for a, b in zip(found.means[j], found.sds[j], strict=True)
            ]
        else:
            if found.variables[j] != previous:
                rows.append([f"{name}, %", *[""] * len(arms), *blank])
            label, cells = (
                f"  {level_text(level)}",
                [f"{100 * share:.1f}" for share in found.means[j]],
            )
        rows.append(
            [
                label,
                *cells,
                *(
                    f"{round(found.differences[stage, j, k], 2) + 0.0:.2f}"
                    for stage, k, _ in columns
                ),
            ]
        )
        previous = None if level is None else found.variables[j]
    return Table("Patients by arm", ["", *arms, *(text for *_, text in columns)], rows)


def balance_plot(found: Balance, labels: Sequence[str], ax: Any) -> Any:
    sizes = abs(found.differences).max(axis=2)
    # A factor with two levels says all in its second.
    shown = [
        j
        for j, name in enumerate(found.variables)
        if found.variables.count(name) != 2
        or found.variables.index(name) != j
        or found.levels[j] is None
    ]
    order = sorted(shown, key=lambda j: sizes[:, j].max())[-_MOST_DOTS:]
    ax, legend = canvas.axes(ax, 1.5 + 0.22 * len(order), 7.5), {}
    for stage, name in enumerate(("before weighting", "after weighting")[: 1 + found.weighted]):
        style = {
            "color": canvas.colour(1 - stage),
            "markerfacecolor": "white"
            if found.weighted and not stage
            else canvas.colour(1 - stage),
        }
        (legend[name],) = ax.plot(
            sizes[stage, order], range(len(order)), canvas.MARKERS[stage], markersize=5, **style
        )
    texts = [
        labels[j] if found.levels[j] is None else f"{labels[j]}: {level_text(found.levels[j])}"
        for j in order
    ]
    ax.set_yticks(range(len(order)), [canvas.folded(text, 40) for text in texts], fontsize="small")
    ax.axvline(_BALANCED, color=canvas.GREY, linestyle=":", linewidth=1)
    ax.set(xlim=(0, None), ylim=(-0.7, len(order) - 0.3))
    ax.grid(axis="y", color="#EEEEEE")
    x = "Absolute standardised difference" + (
        ", the largest over the arms" if len(found.arms) > 2 else ""
    )
    title = "Balance" + (
        f": the {len(order)} largest of {len(shown)}" if len(order) < len(shown) else ""
    )
    return canvas.finish(ax, x, "", title, legend if found.weighted else None)


def _ranked(found: Sensitivity, k: int) -> list[int]:
    return [int(j) for j in np.argsort(-strength(*found.yardsticks[k].T), kind="stable")]


def sensitivity_sentence(found: Sensitivity, k: int, pair: str, style: Style) -> str:
    row = found.table(style.alpha).iloc[k]
    if np.isnan(row.robustness_value):
        return f"The effect of {pair} has no estimate on this scale."
    text = (
        f"To erase the effect of {pair}, an unmeasured confounder would have to explain "
        f"{row.robustness_value:.1%} of the remaining variance of both the outcome and the weights"
    )
    interval = (
        f"; {row.robustness_value_ci:.1%} would bring no effect into the {style.level} interval"
    )
    text += (
        interval
        if row.robustness_value_ci
        else f", and the {style.level} interval already includes no effect"
    )
    for j in _ranked(found, k)[:1]:
        cf_y, cf_d = found.yardsticks[k, j]
        text += (
            f" ({found.variables[j]}, the strongest measured variable, would explain {cf_y:.1%} of "
            f"the first and {cf_d:.1%} of the second had it been left out)"
        )
    if "e_value" in row and not np.isnan(row.e_value):
        assert found.ratios is not None
        ratio = np.exp(found.ratios.estimates.values[k])
        name = "risk ratio" if found.ratios.means.limits == (0, 1) else "ratio of the arms' means"
        return (
            f"{text}. The E-value of the {name}, {ratio:.3g}, is {row.e_value:.2f}, and that of "
            f"its interval {row.e_value_ci:.2f}."
        )
    return f"{text}."


def _shown(found: Sensitivity, values: Any) -> Any:
    return values if found.effects.scale == "difference" else np.exp(values)


def sensitivity_table(
    found: Sensitivity, k: int, title: str, labels: Sequence[str], style: Style
) -> Table:
    cases: list[tuple[Any, ...]] = [
        ("No confounder", 0.0, 0.0),
        ("As given", found.cf_y, found.cf_d),
    ]
    cases += [
        (f"As strong as {labels[j]}", *found.yardsticks[k, j])
        for j in _ranked(found, k)[:_MOST_YARDSTICKS]
    ]
    error, rows = float(found.effects.estimates.std_err[k]), []
    for name, cf_y, cf_d in cases:
        size = max(float(strength(cf_y, cf_d)), 1e-300)
        ends = [
            [
                brief(_shown(found, found.bound(k, sign * size, alpha)), error, style)
                for sign in (-1, 1)
            ]
            for alpha in (None, style.alpha)
        ]
        rows.append(
            [
                name,
                f"{cf_y:.3f}",
                f"{cf_d:.3f}",
                *(" to ".join(dict.fromkeys(pair)) for pair in ends),
            ]
        )
    return Table(title, ["", "cf_y", "cf_d", "Bounds", f"With {style.level} CI"], rows)


def yardstick_frame(found: Sensitivity) -> pd.DataFrame:
    rows = [
        (
            found.effects.arms[arm],
            found.variables[j],
            *found.yardsticks[k, j],
            *(
                _shown(found, found.bound(k, sign * float(strength(*found.yardsticks[k, j]))))
                for sign in (-1, 1)
            ),
        )
        for k, arm in enumerate(found.effects.others)
        for j in _ranked(found, k)
    ]
    return pd.DataFrame(
        rows, columns=["arm", "variable", "cf_y", "cf_d", "bound_lower", "bound_upper"]
    )


def contour_plot(found: Sensitivity, k: int, title: str, labels: Sequence[str], ax: Any) -> Any:
    ax, value, leading = (
        canvas.axes(ax, 5.0, 7.5),
        found.effects.estimates.values[k],
        _ranked(found, k)[:3],
    )
    points = found.yardsticks[k, leading].reshape(-1, 2)
    robustness = found.robustness(k)
    reach = np.minimum(np.maximum(1.15 * points.max(axis=0, initial=0.05), 1.6 * robustness), 0.95)
    cf_y, cf_d = (np.linspace(0, end, 80) for end in reach)
    bounds = value - np.sign(value) * found.unit[k] * strength(cf_y[:, None], cf_d)
    lines = ax.contour(
        cf_d, cf_y, _shown(found, bounds), 7, colors=canvas.GREY, linewidths=0.7, linestyles="solid"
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
