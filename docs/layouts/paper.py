"""Our figures beside the paper's: the tables and the figure of the reproduction page."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from docs.layouts.cells import RESULTS, fixed, read

PAPER = pd.read_csv(RESULTS.parent / "paper_tables.csv")
_PAIR = ("unweighted", "stabilized")
_STYLES = {
    "unweighted": ("#999999", "o--"),
    "stabilized": ("#D55E00", "s-"),
    "default, no weights": ("#56B4E9", "^--"),
    "default": ("#0072B2", "D-"),
}


def _of(table: pd.DataFrame, method: str, metric: str, designs: pd.Index) -> pd.DataFrame:
    rows = table[(table.method == method) & (table.metric == metric)]
    return rows.set_index("design").reindex(designs)


def _values(ours: pd.DataFrame) -> pd.DataFrame:
    """A cell's value by each method, and whether the paper's steps fall short of its figures."""
    designs = pd.Index(ours.design.unique())
    table = pd.DataFrame(
        {one: _of(ours, one, "value", designs)["mean"] for one in ours.method.unique()}
    )
    for method in _PAIR:
        theirs, mine = _of(PAPER, method, "value", designs), _of(ours, method, "value", designs)
        z = (mine["mean"] - theirs["mean"]) / np.hypot(mine.std_err, theirs.std_err)
        table[f"paper, {method}"], table[f"short, {method}"] = theirs["mean"], z < -3
    return table


def side_by_side(name: str, first: str, last: dict[str, str], digits: int) -> pd.DataFrame:
    """Means over the cells that differ only in size, of those that the paper reports."""
    table = _values(read(name)).dropna()
    groups = table.groupby(table.index.str.split("/").str[0].rename(first), sort=False)
    means, columns = groups.mean(), {}
    for method in _PAIR:
        columns[f"Paper, {method}"] = fixed(means[f"paper, {method}"], digits)
        daggers = groups[f"short, {method}"].sum().map("†".__mul__)
        columns[f"Ours, {method}"] = fixed(means[method], digits) + daggers
    columns |= {title: fixed(means[method], digits) for method, title in last.items()}
    return pd.DataFrame(columns).reset_index()


def prediction_error_figure() -> Figure:
    ours = read("paper_simulations")
    errors = ours[ours.metric == "prediction_error"]
    cells = errors.design.str.split("/", expand=True).astype(int)
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    for number, ax in enumerate(figure.subplots(2, 4).flat, start=1):
        for method, (colour, style) in _STYLES.items():
            rows = errors[(cells[0] == number) & (errors.method == method)]
            p = cells.loc[rows.index, 1]
            ax.errorbar(p, rows["mean"], rows.std_err, fmt=style, color=colour, ms=4, label=method)
        ax.set(title=f"Scenario {number}", xticks=p, ylim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("Covariates")
    figure.supylabel("Average prediction error")
    return figure


def tables() -> dict[str, pd.DataFrame]:
    defaults = {"default, no weights": "Default, no weights", "default": "Default"}
    single = {"default": "Default", "best arm in training": "Best arm"}
    return {
        "paper_value": side_by_side("paper_simulations", "Scenario", defaults, 2),
        "paper_group_penalty": side_by_side("paper_group_penalty", "Scenario", {}, 2),
        "paper_actg175": pd.concat(
            side_by_side(f"paper_table_{number}", "Arms", single, 1) for number in (5, 4)
        ),
    }
