"""The tables of the page on clusters and repeated measures."""

from __future__ import annotations

import pandas as pd

from benchmarks.correlated import STRUCTURES, TRIALS
from docs.layouts.cells import fixed, measured, read, span, with_worst


def _with_structure(study: str) -> pd.DataFrame:
    table = read(f"correlated_{study}")
    return table[table.method.isin(STRUCTURES)].copy()


def _structures() -> pd.DataFrame:
    table = _with_structure("structures")
    cells = fixed(table.over_groups, 2) + "; " + fixed(table.coverage, 3)
    table["cell"] = cells.mask(table.method == table.trial.map(TRIALS), "**" + cells + "**")
    wide = table.pivot(index="trial", columns="method", values="cell")
    wide = wide.loc[list(TRIALS), list(STRUCTURES)].rename(columns='`"{}"`'.format)
    ratios = _with_structure("independent").groupby("trial").over_groups
    wide["Error with no correlation"] = ratios.agg(span, 2)
    return wide.rename_axis("Trial").reset_index()


def _peers() -> pd.DataFrame:
    table = _with_structure("peers")
    rivals = {"`groups` alone": "groups", "GEE": "GEE", "MixedLM": "MixedLM"}
    errors = {f"/ {title}": measured(table, f"over_{name}", 2) for title, name in rivals.items()}
    return pd.DataFrame({"Trial": table.trial, "Coverage": with_worst(table, "coverage")} | errors)


def _bias() -> pd.DataFrame:
    table = _with_structure("bias")
    return pd.DataFrame(
        {
            "Trial": table.trial,
            "Largest bias of six coefficients": fixed(table.largest_bias_in_sd, 2),
            "Coverage": with_worst(table, "coverage"),
        }
    )


def _real() -> pd.DataFrame:
    by_data = _with_structure("real").groupby("trial", sort=False)
    alone = read("correlated_real").query("method == 'groups alone'").set_index("trial")
    columns = {
        "Error / `groups` alone": by_data.over_groups.agg(span, 2),
        "Coverage": by_data.coverage.agg(span, 3),
        "worst": fixed(by_data.coverage_worst.min(), 3),
        "False heterogeneity": by_data.rejects.agg(span, 3),
        "`groups` alone": with_worst(alone, "coverage"),
    }
    return pd.DataFrame(columns).rename_axis("Data").reset_index()


def _speed() -> pd.DataFrame:
    table = _with_structure("speed")
    for kind in TRIALS:
        table["trial"] = table.trial.str.replace(f"{kind},", "four trials,")
    by_case = table.groupby("trial", sort=False)
    columns = {
        "Rows": by_case.rows.mean().round(-3).map("{:,.0f}".format),
        "Seconds": by_case.seconds.agg(span, 2),
        "/ `groups` alone": by_case.over_groups.agg(span, 2),
        "Peak MB": fixed(by_case.peak_mb.max(), 0),
    }
    return pd.DataFrame(columns).rename_axis("Case").reset_index()


def tables() -> dict[str, pd.DataFrame]:
    return {
        "correlated_structures": _structures(),
        "correlated_peers": _peers(),
        "correlated_bias": _bias(),
        "correlated_real": _real(),
        "correlated_speed": _speed(),
    }
