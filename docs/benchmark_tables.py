"""The tables of the benchmarks page, from the committed results."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).parent.parent / "benchmarks" / "results"


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


def fixed(values: pd.Series, digits: int) -> pd.Series:
    return values.map(lambda value: "" if pd.isna(value) else f"{value:.{digits}f}")


def with_error(values: pd.Series, errors: pd.Series, digits: int) -> pd.Series:
    return (fixed(values, digits) + " (" + fixed(errors, digits) + ")").where(values.notna(), "")


def _measured(table: pd.DataFrame, column: str, digits: int = 3) -> pd.Series:
    return with_error(table[column], table[f"{column}_se"], digits)


def _both_covariances(table: pd.DataFrame) -> dict[str, pd.Series]:
    return {
        "U₀⁻¹": _measured(table, "default"),
        "worst": fixed(table.default_worst, 3),
        "Sandwich": _measured(table, "sandwich"),
        "worst ": fixed(table.sandwich_worst, 3),
        "Advice": fixed(table.advice, 2),
    }


def _coverage(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"Design": table.design, **_both_covariances(table)}
    columns["MSE / oracle"] = _measured(table, "over_oracle", 2)
    if "over_rd" in table:
        columns["MSE / RD"] = _measured(table, "over_rd", 2)
    return pd.DataFrame(columns)


def _rerandomised(table: pd.DataFrame) -> pd.DataFrame:
    rejects = {
        "Rejects, U₀⁻¹": _measured(table, "default_rejects"),
        "Rejects, sandwich": _measured(table, "sandwich_rejects"),
    }
    return pd.DataFrame({"Trial": table.trial, **_both_covariances(table), **rejects})


def _rare_events(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"n": table.n, "Events": fixed(table.events, 0), **_both_covariances(table)}
    unweighted = {
        "Unweighted": _measured(table, "unweighted"),
        "worst  ": fixed(table.unweighted_worst, 3),
    }
    return pd.DataFrame(columns | unweighted)


def _robustness(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"Case": table.case, "Largest bias": _measured(table, "bias", 4)})


def _peers(table: pd.DataFrame) -> pd.DataFrame:
    ours = read("coverage").query("design in @table.design")
    ours = ours.assign(method="sdlearn, defaults", coverage=ours.default)
    both = pd.concat([ours, table], ignore_index=True)
    both["cell"] = _measured(both, "over_oracle", 2) + "; " + fixed(both.coverage, 2)
    wide = both.pivot(index="design", columns="method", values="cell")
    return wide.loc[both.design.unique(), both.method.unique()].rename_axis("Design").reset_index()


def _selection(table: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat(rows for _, rows in table.groupby("case", sort=False))
    return pd.DataFrame(
        {
            "Design": table.case.mask(table.case.duplicated(), ""),
            "Method": table.method,
            "Runs": table.runs,
            "Coverage": _measured(table, "coverage"),
            "Of true signals": _measured(table, "signal_coverage"),
            "Median width": fixed(table.median_width, 2),
            "Unbounded": fixed(table.unbounded, 2),
            "Seconds": fixed(table.seconds, 1),
        }
    )


def _value(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Design": table.case,
            "Judged": table["where"],
            "Method": table.method,
            "Coverage": _measured(table, "coverage"),
            "Width": fixed(table.width, 2),
            "Beats every arm": fixed(table.beats_all, 3),
            "Qini area > 0": fixed(table.qini_positive, 3),
        }
    )


def _speed(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Task": table.task,
            "Ours": fixed(table.ours, 2),
            "Against": table.against,
            "Theirs": fixed(table.theirs, 2),
            "Ratio": fixed(table.ratio, 2),
            "Target": "≤ " + fixed(table.target, 2),
        }
    )


def write_all(folder: Path) -> None:
    for name, layout in {
        "coverage": _coverage,
        "small_samples": _coverage,
        "rerandomised": _rerandomised,
        "rare_events": _rare_events,
        "robustness": _robustness,
        "peers": _peers,
        "selection": _selection,
        "value": _value,
        "speed": _speed,
    }.items():
        layout(read(name)).to_csv(folder / f"{name}.csv", index=False)
