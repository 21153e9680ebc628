"""Reading a result, and writing its numbers as a table's cells."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

RESULTS = Path(__file__).parents[2] / "benchmarks" / "results"
# A command, what it runs, the name of its result, and what that shows.
Finding = tuple[str, str, str, str]


def read(name: str, where: str | None = None) -> pd.DataFrame:
    table = pd.read_csv(RESULTS / f"{name}.csv").drop(columns="commit")
    return table if where is None else table.query(where)


def fixed(values: pd.Series, digits: int = 2) -> pd.Series:
    return values.map(lambda one: "" if pd.isna(one) else f"{round(one, digits) + 0.0:.{digits}f}")


def span(*columns: pd.Series, digits: int = 2) -> str:
    values = pd.concat(columns).dropna()
    assert len(values), "A finding selects no row."
    return " to ".join(fixed(values.agg(["min", "max"]), digits).unique())


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def findings(*rows: Finding) -> pd.DataFrame:
    def runs(name: str) -> str:
        counts = read(name).filter(regex="^(runs|seeds)$")
        return f"{counts.max(axis=None):.0f}" if counts.shape[1] else "1"

    cells = [(f"`{command}`", runs(name), design, text) for command, design, name, text in rows]
    return pd.DataFrame(cells, columns=["Command", "Runs", "Design", "Finding"])
