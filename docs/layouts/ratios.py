"""The tables of the page on events, counts and costs."""

from __future__ import annotations

import pandas as pd

from docs.layouts.cells import fixed, measured, read, with_worst


def _against_glm(table: pd.DataFrame) -> dict[str, pd.Series]:
    return {
        "Runs": table.runs,
        "Default": with_worst(table, "default"),
        "Sandwich": with_worst(table, "sandwich"),
        "GLM": with_worst(table, "glm"),
        "Error / GLM": measured(table, "over_glm", 2),
    }


def tables() -> dict[str, pd.DataFrame]:
    designs, real, wrong, lasso, speed = (
        read(f"ratios{name}") for name in ("", "_real", "_robustness", "_selection", "_speed")
    )
    columns = {
        "ratios": {
            "Design": designs.case,
            **_against_glm(designs),
            "Error / oracle": measured(designs, "over_oracle", 2),
            "Time": fixed(designs.case.map(speed.set_index("case").time_ratio), 1),
        },
        "ratios_real": {
            "Outcome": real.case,
            **_against_glm(real),
            "False heterogeneity": fixed(real.false_heterogeneity, 3),
        },
        "ratios_robustness": {
            "`main_effect`": wrong.case.map({"none": "`None`", "~ x4": '`"~ x4"`'}),
            "Runs": wrong.runs,
            "Largest bias of six coefficients": measured(wrong, "largest_bias"),
            "Coverage": with_worst(wrong, "default"),
        },
        "ratios_selection": {
            "Design": lasso.case,
            "Runs": lasso.runs,
            "Debiased": measured(lasso, "debiased"),
            "Split": fixed(lasso.split, 3),
            "Split intervals evaluated": lasso.split_intervals,
        },
    }
    return {name: pd.DataFrame(one) for name, one in columns.items()}
