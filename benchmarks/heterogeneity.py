"""The level of the tests with many terms, and what holding it costs in power.

Part 1 is benchtm's null scenarios, all four shapes in turn, and three more with 30 covariates, with
the default learners and one split. Part 2 is the power beside Wald's on the core designs, with a
quarter of their slopes and 300 patients.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import benchtm, harness
from benchmarks.designs import CORE
from sdlearn.exceptions import InputError

NULLS = {
    "continuous": ("continuous", {}),
    "0/1, differences": ("binary", {}),
    "0/1, odds ratios": ("binary", {"link": "logit"}),
    "unequal variance": ("funnel", {}),
    "skewed, 2:1": ("skewed", {}),
    "rare events": ("rare", {}),
}


def _rejections(results: Any) -> harness.Record:
    slopes = np.eye(len(results.params))[len(results.arms) - 1 :]
    record = {}
    for name, one in (("default", results), ("sandwich", results.get_robustcov_results())):
        record[name] = bool(one.test_heterogeneity().pvalue < 0.05)
        record[f"{name}_wald"] = bool(one.wald_test(slopes).pvalue < 0.05)
        record[f"{name}_terms"] = (one.wald_test_terms().table.pvalue[1:] < 0.05).mean()
    return record


def _simulated(kind: str, rng: np.random.Generator, n: int = 400) -> pd.DataFrame:
    x, arm = rng.normal(size=(n, 30)), 1 * (rng.random(n) < (2 / 3 if kind == "skewed" else 0.5))
    outcomes = {
        "funnel": x[:, 0] + arm + np.exp(0.6 * x[:, 1]) * rng.normal(size=n),
        "skewed": x[:, 0] + arm + rng.lognormal(size=n),
        "rare": 1 * (rng.random(n) < 0.12),
    }
    return pd.DataFrame(x, columns=[f"X{k}" for k in range(1, 31)]).assign(
        y=outcomes[kind], arm=arm
    )


def under_the_null(case: str, rng: np.random.Generator) -> list[harness.Record]:
    kind, options = NULLS[case]
    is_benchtm = kind in ("continuous", "binary")
    trial = (
        benchtm.draw(rng, kind, rng.choice(benchtm.SHAPES)) if is_benchtm else _simulated(kind, rng)
    )
    try:
        results = sdf.sdlearning(benchtm.FORMULA, trial, "arm", repeats=1, **options).fit()
        record = _rejections(results)
    except InputError:  # a rare level is missing from an arm
        return []
    return [record | {"linearity": bool(results.test_linearity().pvalue < 0.05)}]


def power(case: str, rng: np.random.Generator) -> list[harness.Record]:
    design = CORE[case]
    trial = replace(design, effects=lambda: design.effects() / 4).draw(rng, 300)
    return [_rejections(trial.model(repeats=1, main_effect="spline", variance="loglinear").fit())]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=500, part=(1, 2))
    name, work, cases = [
        ("heterogeneity_level", under_the_null, NULLS),
        ("heterogeneity_power", power, CORE),
    ][options.part - 1]
    runs = harness.repeat(name, work, list(cases), options)
    harness.publish(name, harness.means_by_case(runs), options)
