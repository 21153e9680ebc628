"""The patients by arm: a trial's Table 1, and the balance of an observational study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdlearn.data.columns.arms import arms_in_order
from sdlearn.evaluation.balance import Balance
from sdlearn.report import canvas
from sdlearn.report.numbers import fixed, level_text
from sdlearn.report.rule import brief
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

_SMD = (
    "SMD is the standardised mean difference from the reference: the difference of means over the "
    "root of the two arms' mean variance{}. Under 0.1 is usually taken as balanced."
)
_BALANCED, _MOST_DOTS = 0.1, 45


def balance_notes(balance: Balance, *, sampled: bool, by_row: bool) -> list[str]:
    notes = [_SMD.format(" before weighting" * balance.weighted)]
    if balance.has_dropped:
        after = " The differences after weighting are of those analysed." * balance.weighted
        notes.append(f"The table describes all who were given an arm, analysed or not.{after}")
    if by_row:
        notes.append(
            "Every row counts. If a cluster is one patient, fit with time to count each once."
        )
    return notes + ["Counts are not weighted; all else has the sampling weights."] * sampled


def _of_number(balance: Balance, j: int, style: Style) -> dict[str, list[str]]:
    unit = float(np.nanmax(np.append(balance.sds[j], 0))) / 3

    def cells(template: str, rows: Any, shown: Style = style) -> list[str]:
        texts = ([brief(value, unit, shown) for value in row] for row in rows)
        return [template.format(*one) if one[0] else "" for one in texts]

    lines = {"  Mean (SD)": cells("{} ({})", zip(balance.means[j], balance.sds[j], strict=True))}
    if balance.quartiles is not None:
        is_whole = style.digits is None and not np.nan_to_num(balance.quartiles[j] % 1).any()
        shown = Style(digits=0) if is_whole else style
        lines["  Median (IQR)"] = cells("{1} ({0} to {2})", balance.quartiles[j], shown)
    return lines


def _of_level(balance: Balance, j: int) -> list[str]:
    counts = balance.means[j] * balance.sizes if balance.counts is None else balance.counts[j]
    return [f"{n:.0f} ({100 * p:.1f})" for n, p in zip(counts, balance.means[j], strict=True)]


def balance_table(
    balance: Balance, arms: Sequence[str], labels: Sequence[str], style: Style, *, by_row: bool
) -> Table:
    order = arms_in_order(balance.arms)
    stages = {"SMD": 0} if not balance.weighted else {"SMD before": 0, "SMD after": 1}
    columns = [
        (stage, k, text + (f", {arms[k]}" if len(arms) > 2 else ""))
        for k in order[1:]
        for text, stage in stages.items()
    ]
    rows: list[list[str]] = []

    def add(label: str, cells: Sequence[str] = (), j: int | None = None) -> None:
        gaps = [np.nan if j is None else balance.differences[s, j, k] for s, k, _ in columns]
        by_arm = [cells[k] if cells else "" for k in order]
        rows.append([label, *by_arm, *("" if np.isnan(gap) else fixed(gap, 2) for gap in gaps)])

    analysed = balance.sizes if balance.analysed is None else balance.analysed
    add("n", [f"{n:.0f}" for n in balance.sizes])
    if balance.has_dropped:
        add("  Analysed", [f"{n:.0f}" for n in analysed])
    if not np.allclose(analysed, balance.effective):
        add("  Effective n, weighted", [f"{n:.0f}" for n in balance.effective])
    for j, (name, level) in enumerate(zip(labels, balance.levels, strict=True)):
        if level is None:
            add(name)
            for place, (label, cells) in enumerate(_of_number(balance, j, style).items()):
                add(label, cells, None if place else j)
            continue
        first = balance.variables.index(balance.variables[j])
        if first == j:
            add(f"{name}, n (%)")
        suffix = ", n (%)" * (balance.levels[first] is None)
        add(f"  {level_text(level)}{suffix}", _of_level(balance, j), j)
    header = ["", *(arms[k] for k in order), *(text for *_, text in columns)]
    return Table(f"{'Rows' if by_row else 'Patients'} by arm", header, rows)


def balance_plot(balance: Balance, labels: Sequence[str], ax: Any) -> Any:
    sizes = abs(np.nan_to_num(balance.differences)).max(axis=2)
    # A factor with two levels says all in its second.
    shown = [
        j
        for j, name in enumerate(balance.variables)
        if balance.variables.count(name) != 2
        or balance.variables.index(name) != j
        or balance.levels[j] is None
    ]
    order = sorted(shown, key=lambda j: sizes[:, j].max())[-_MOST_DOTS:]
    ax, legend = canvas.axes(ax, 1.5 + 0.22 * len(order), 7.5), {}
    for stage, name in enumerate(("before weighting", "after weighting")[: 1 + balance.weighted]):
        style = {
            "color": canvas.colour(1 - stage),
            "markerfacecolor": "white"
            if balance.weighted and not stage
            else canvas.colour(1 - stage),
        }
        (legend[name],) = ax.plot(
            sizes[stage, order], range(len(order)), canvas.MARKERS[stage], markersize=5, **style
        )
    texts = [
        labels[j] if balance.levels[j] is None else f"{labels[j]}: {level_text(balance.levels[j])}"
        for j in order
    ]
    ax.set_yticks(range(len(order)), [canvas.folded(text, 40) for text in texts], fontsize="small")
    ax.axvline(_BALANCED, color=canvas.GREY, linestyle=":", linewidth=1)
    ax.set(xlim=(0, None), ylim=(-0.7, len(order) - 0.3))
    ax.grid(axis="y", color="#EEEEEE")
    x = "Absolute standardised difference" + (
        ", the largest over the arms" if len(balance.arms) > 2 else ""
    )
    title = "Balance" + (
        f": the {len(order)} largest of {len(shown)}" if len(order) < len(shown) else ""
    )
    return canvas.finish(ax, x, "", title, legend if balance.weighted else None)
