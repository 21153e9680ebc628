"""The tables of the benchmarks page, from the committed results."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.public_data import OUTCOMES
from docs.layouts.cells import fixed, measured, once, read, with_worst


def _both_covariances(table: pd.DataFrame) -> dict[str, pd.Series]:
    return {
        "U₀⁻¹": measured(table, "default"),
        "worst": fixed(table.default_worst, 3),
        "Sandwich": measured(table, "sandwich"),
        "worst ": fixed(table.sandwich_worst, 3),
        "Advice": fixed(table.advice, 2),
    }


def _coverage(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"Design": table.design, "Runs": table.runs, **_both_covariances(table)}
    columns["MSE / oracle"] = measured(table, "over_oracle", 2)
    if "over_rd" in table:
        columns["MSE / RD"] = measured(table, "over_rd", 2)
    return pd.DataFrame(columns)


def _real_coverage(table: pd.DataFrame) -> pd.DataFrame:
    kinds = {"U₀⁻¹": "default", "Sandwich": "sandwich", "As advised": "advised", "OLS": "ols"}
    columns = {"Outcome": table.outcome}
    columns |= {title: with_worst(table, kind) for title, kind in kinds.items()}
    rejects = {f"Rejects, {title}": f"{kinds[title]}_rejects" for title in ("As advised", "OLS")}
    columns["Advice"] = fixed(table.advice, 2)
    columns |= {title.replace("As", "as"): fixed(table[name], 3) for title, name in rejects.items()}
    return pd.DataFrame(columns)


def _with_geometric_mean(table: pd.DataFrame, column: str) -> list[str]:
    return [*measured(table, column, 2), f"{np.exp(np.log(table[column]).mean()):.2f}"]


def _real_error(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Outcome": [*table.outcome, "Geometric mean"],
            "Source": [*(OUTCOMES[name].source for name in table.outcome), ""],
            "Shape": [*table["shape"], ""],
            "Rows": [*table.rows, ""],
            "Error / OLS": _with_geometric_mean(table, "over_ols"),
        }
    )


def _real_others(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Outcome": [*table.outcome, "Geometric mean"],
            "Average's error / Lin": _with_geometric_mean(table, "average_over_lin"),
            "Average covers": [*fixed(table.average, 3), ""],
        }
    )


_FITS = {"Default": "default", "`initial`": "initial", "`adaptive`": "adaptive"}


def _against_ols(table: pd.DataFrame, first: str = "Outcome") -> pd.DataFrame:
    columns = {first: once(table.outcome), "Rows": table.rows}
    for title, fit in _FITS.items():
        columns[title] = measured(table, fit, 2) + "; " + fixed(table[f"{fit}_covers"], 2)
    return pd.DataFrame(
        columns | {"OLS covers": fixed(table.ols_covers, 2), "Noted": fixed(table.noted, 2)}
    )


def _real_effects(table: pd.DataFrame) -> pd.DataFrame:
    table = table[table.rows != "linear"]
    overall = {"Outcome": "Geometric mean; mean", "OLS covers": f"{table.ols_covers.mean():.2f}"}
    for title, fit in _FITS.items():
        error, covers = np.exp(np.log(table[fit]).mean()), table[f"{fit}_covers"].mean()
        overall[title] = f"{error:.2f}; {covers:.2f}"
    return pd.concat([_against_ols(table), pd.DataFrame([overall])])


def _linear_effects(table: pd.DataFrame) -> pd.DataFrame:
    table = table[table.rows == "linear"]
    gain = table.initial - table.default
    kept = ((table.initial - table.adaptive) / gain).where(gain > 0.1)
    return _against_ols(table).drop(columns="Rows").assign(Kept=fixed(kept, 2))


def _seeds(table: pd.DataFrame) -> pd.DataFrame:
    auto, single = (table[table.repeats == one].reset_index() for one in ("auto", "1"))
    return pd.DataFrame(
        {
            "Trial": auto.trial,
            "Rows": auto.rows,
            "Spread": fixed(auto.spread, 2),
            "with one split": fixed(single.spread, 2),
            "Selection changes": fixed(auto.selection_changes, 2),
            "with one split ": fixed(single.selection_changes, 2),
        }
    )


def _clusters(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Clusters": once(table.case),
            "`cov_type`": table.cov_type,
            "Coverage": measured(table, "coverage"),
            "worst": fixed(table.coverage_worst, 3),
            "Joint test rejects": fixed(table.joint_rejects, 3),
            "Width": fixed(table.width, 2),
        }
    )


def _rare_events(table: pd.DataFrame) -> pd.DataFrame:
    columns = {"n": table.n, "Events": fixed(table.events, 0), **_both_covariances(table)}
    unweighted = {
        "Unweighted": measured(table, "unweighted"),
        "worst  ": fixed(table.unweighted_worst, 3),
    }
    return pd.DataFrame(columns | unweighted)


def _robustness(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"Case": table.case, "Largest bias": measured(table, "bias", 4)})


def _peers(table: pd.DataFrame) -> pd.DataFrame:
    ours = read("coverage").query("design in @table.design")
    ours = ours.assign(method="sdlearn, defaults", coverage=ours.default)
    both = pd.concat([ours, table], ignore_index=True)
    both["cell"] = measured(both, "over_oracle", 2) + "; " + fixed(both.coverage, 2)
    wide = both.pivot(index="design", columns="method", values="cell")
    return wide.loc[both.design.unique(), both.method.unique()].rename_axis("Design").reset_index()


def _selection(table: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat(rows for _, rows in table.groupby("case", sort=False))
    return pd.DataFrame(
        {
            "Design": once(table.case),
            "Method": table.method,
            "Runs": table.runs,
            "Coverage": measured(table, "coverage"),
            "Of true signals": measured(table, "signal_coverage"),
            "Median width": fixed(table.median_width, 2),
            "Unbounded": fixed(table.unbounded, 2),
            "Seconds": fixed(table.seconds, 1),
        }
    )


def _value(table: pd.DataFrame) -> pd.DataFrame:
    shares = {
        "Coverage": "coverage",
        "Differences reject": "differences_reject",
        "Beats every arm": "beats_all",
        "Qini rejects": "qini_rejects",
        "TOC rejects": "toc_rejects",
    }
    labels = {"Data": once(table.case), "Evaluated": table["where"]}
    return pd.DataFrame(labels | {title: fixed(table[name], 3) for title, name in shares.items()})


def _speed(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Task": table.task,
            "Ours": fixed(table.ours, 2),
            "Against": table.against,
            "Theirs": fixed(table.theirs, 2),
            "Ratio": fixed(table.ratio, 2),
        }
    )


def tables() -> dict[str, pd.DataFrame]:
    real = {"real_error": _real_error, "real_coverage": _real_coverage, "real_others": _real_others}
    own = {
        "coverage": _coverage,
        "small_samples": _coverage,
        "rare_events": _rare_events,
        "seeds": _seeds,
        "clusters": _clusters,
        "robustness": _robustness,
        "peers": _peers,
        "selection": _selection,
        "value": _value,
        "speed": _speed,
        "analysis_speed": _speed,
    }
    found = {name: layout(read("rerandomised")) for name, layout in real.items()}
    found["real_effects"] = _real_effects(read("real_effects"))
    found["linear_effects"] = _linear_effects(read("real_effects"))
    found["rare_treatment"] = _against_ols(read("rare_treatment"), "Design").drop(columns="Rows")
    return found | {name: layout(read(name)) for name, layout in own.items()}
