"""A tipping-point analysis as a sentence, a table and a figure."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.evaluation.tipping import Shiftable
from sdlearn.facts import p_value
from sdlearn.report import canvas
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

MEANING = (
    "A shift is added to every missing outcome of one arm, on top of what the models predict for "
    "it. No shift is the analysis as it stands."
)
_SHADES = ("#F6D3BC", "#F2F2F2", "#BFDCEE")
_MOST_LABELLED = 11


def sentence(means: Shiftable, arm: int, names: list[str], alpha: float) -> str:
    shift, pair = means.tipping_shift(arm, alpha), f"{names[arm]} vs {names[means.versus]}"
    row, boundary = means.row(arm, 0, alpha), means.hypotheses.boundary
    verdict = f"{'' if row.pvalue < alpha else 'not '}significant"
    state = f"The effect of {pair} is {verdict} at {100 * alpha:g}%"
    if boundary is not None:
        verdict = f"{'' if row.noninferior else 'not shown to be '}non-inferior"
        state = f"With a margin of {boundary:g}, {names[arm]} is {verdict} to {names[means.versus]}"
        state += f" at a one-sided {50 * alpha:g}%"
    if not means.missing[arm].any():
        return (
            f"{state}. No outcome is missing in {names[arm]}: see the shifts in "
            f"{names[means.versus]}."
        )
    if np.isnan(shift):
        reach = "possible" if means.means.is_risk else "plausible"
        return (
            f"{state}, and no {reach} shift of the missing outcomes in {names[arm]} alone changes "
            "that."
        )
    size = f"{abs(shift):.3g}" + (
        "" if means.means.is_risk else f" ({abs(shift) / means.spread:.2g} standard deviations)"
    )
    return (
        f"{state}. That changes if the missing outcomes in {names[arm]} are {size} "
        f"{'higher' if shift > 0 else 'lower'} than predicted, with those in "
        f"{names[means.versus]} as predicted."
    )


def grid_table(cells: pd.DataFrame, arm: str, versus: str, label: str, style: Style) -> Table:
    error, brief = float(cells.std_err.median()), Style(style.alpha, style.digits, journal=True)
    texts = [
        brief.number(effect, error) + "*" * shown
        for effect, shown in zip(
            cells.effect, cells.get("noninferior", cells.pvalue < style.alpha), strict=True
        )
    ]
    grid = cells.assign(text=texts).pivot(index="shift_arm", columns="shift_versus", values="text")
    title = f"{label}: {arm} vs {versus}. Rows shift {arm}, and columns {versus}"
    return Table(
        title,
        ["", *(f"{one:g}" for one in grid.columns)],
        [[f"{one:g}", *row] for one, row in zip(grid.index, grid.to_numpy(), strict=True)],
    )


def draw(cells: pd.DataFrame, arm: str, versus: str, null: float, alpha: float, ax: Any) -> Any:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    ax = canvas.axes(ax, 5.0, 8.0)
    cells = cells.assign(side=np.sign(cells.effect - null).fillna(0) * (cells.pvalue < alpha))
    title, names = "P-value", [f"{arm} lower", f"p ≥ {alpha:g}", f"{arm} higher"]
    if "noninferior" in cells:
        cells = cells.assign(side=1 * cells.noninferior, pvalue=cells.pvalue_noninferiority)
        title, names = "One-sided p-value for non-inferiority", ["", "not shown", "non-inferior"]
    sides, pvalues = (
        cells.pivot(index="shift_versus", columns="shift_arm", values=name)
        for name in ("side", "pvalue")
    )
    ax.pcolormesh(
        sides.to_numpy(),
        cmap=ListedColormap(_SHADES),
        vmin=-1,
        vmax=1,
        edgecolors="white",
        linewidth=0.5,
    )
    count = len(sides)
    for (row, column), pvalue in (
        np.ndenumerate(pvalues.to_numpy()) if count <= _MOST_LABELLED else ()
    ):
        unshifted = sides.index[row] == 0 and sides.columns[column] == 0
        ax.text(
            column + 0.5,
            row + 0.5,
            p_value(pvalue),
            ha="center",
            va="center",
            fontsize=7,
            weight="bold" if unshifted else "normal",
        )
    places = np.arange(0, count, -(-count // _MOST_LABELLED))
    for put in (ax.set_xticks, ax.set_yticks):
        put(places + 0.5, [f"{one:g}" for one in sides.index[places]])
    legend = {name: Patch(color=shade) for name, shade in zip(names, _SHADES, strict=True) if name}
    x, y = (f"Shift of the missing outcomes in {name}" for name in (arm, versus))
    return canvas.finish(ax, x, y, f"{title} of {arm} vs {versus}", legend)
