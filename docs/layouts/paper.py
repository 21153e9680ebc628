"""Our figures beside the paper's: the tables and the figure of the reproduction page."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from docs.layouts.cells import RESULTS, fixed, read, with_error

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


def side_by_side(ours: pd.DataFrame, metric: str, others: dict[str, str]) -> pd.DataFrame:
    """A dagger marks a result that is worse than the paper's by three combined errors."""
    designs, columns = pd.Index(ours.design.unique(), name="Cell"), {}
    for method in _PAIR:
        theirs, mine = _of(PAPER, method, metric, designs), _of(ours, method, metric, designs)
        z = (mine["mean"] - theirs["mean"]) / np.hypot(mine.std_err, theirs.std_err)
        worse = z < -3 if metric == "value" else z > 3
        columns[f"Paper, {method}"] = with_error(theirs["mean"], theirs.std_err, 2)
        cells = with_error(mine["mean"], mine.std_err, 2)
        columns[f"Ours, {method}"] = cells.mask(worse, cells + " †")
    for method, title in others.items():
        mine = _of(ours, method, metric, designs)
        columns[title] = with_error(mine["mean"], mine.std_err, 2)
    return pd.DataFrame(columns).reset_index()


def paired_gains(ours: pd.DataFrame) -> pd.DataFrame:
    """Each method's value minus the unweighted one's, on the same splits."""
    designs, columns = pd.Index(ours.design.unique(), name="Cell"), {}
    paper = [_of(PAPER, method, "value", designs)["mean"] for method in _PAIR]
    columns["Paper, stabilized"] = fixed(paper[1] - paper[0], 2)
    for method in ours.method.unique()[1:]:
        mine = _of(ours, method, "value", designs)
        title = "Ours, stabilized" if method == "stabilized" else method.capitalize()
        columns[title] = with_error(mine.difference, mine.difference_std_err, 2)
    return pd.DataFrame(columns).reset_index()


def sources_of_gain(ours: pd.DataFrame) -> pd.DataFrame:
    """By scenario, averaged over its three cells."""
    designs = pd.Index(ours.design.unique())
    plain, default = (
        _of(ours, one, "value", designs) for one in ("default, no weights", "default")
    )
    first = _of(ours, "unweighted", "value", designs)
    scenario = pd.Index(designs.str.split("/").str[0], name="Scenario")

    def averaged(gain: pd.Series, error: pd.Series) -> pd.Series:
        combined = (error**2).groupby(scenario).sum() ** 0.5 / 3
        return with_error(gain.groupby(scenario).mean(), combined, 3)

    columns = {
        "From the main effect": averaged(-first.difference, first.difference_std_err),
        "From the weights": averaged(default["mean"] - plain["mean"], default.difference_std_err),
    }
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
    simulations = read("paper_simulations")
    defaults = {"default, no weights": "Default, no weights", "default": "Default"}
    single = {"default": "Default", "best arm in hindsight": "Best arm in hindsight"}
    found = {
        "paper_value": side_by_side(simulations, "value", defaults),
        "paper_misclassification": side_by_side(simulations, "misclassification", defaults),
        "paper_gain": sources_of_gain(simulations),
        "paper_group_penalty": side_by_side(read("paper_group_penalty"), "value", {}),
    }
    for number in (4, 5):
        ours = read(f"paper_table_{number}")
        found[f"paper_table_{number}"] = side_by_side(ours, "value", single)
        found[f"paper_table_{number}_paired"] = paired_gains(ours)
    return found
