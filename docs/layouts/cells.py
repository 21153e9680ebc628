"""Reading a result, and writing its numbers as a table's cells."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).parents[2] / "benchmarks" / "results"


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv").drop(columns="commit", errors="ignore")


def fixed(values: pd.Series, digits: int) -> pd.Series:
    return values.map(lambda value: "" if pd.isna(value) else f"{value:.{digits}f}")


def with_error(values: pd.Series, errors: pd.Series, digits: int) -> pd.Series:
    return (fixed(values, digits) + " (" + fixed(errors, digits) + ")").where(values.notna(), "")


def measured(table: pd.DataFrame, column: str, digits: int = 3) -> pd.Series:
    return with_error(table[column], table[f"{column}_se"], digits)


def with_worst(table: pd.DataFrame, column: str) -> pd.Series:
    """Mean coverage, and that of the worst coefficient."""
    return fixed(table[column], 3) + "; " + fixed(table[f"{column}_worst"], 3)


def span(values: pd.Series, digits: int) -> str:
    return " to ".join(fixed(values.agg(["min", "max"]), digits).unique())


def once(labels: pd.Series) -> pd.Series:
    return labels.mask(labels.duplicated(), "")
