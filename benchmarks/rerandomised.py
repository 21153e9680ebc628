"""Real outcomes with the arms dealt again at random, so that every effect is zero."""

from __future__ import annotations

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness
from sdlearn import datasets

TRIALS = {
    "ACTG175": (datasets.fetch_actg175, f"cd4_change ~ {harness.ACTG_COVARIATES}"),
    "OPT": (datasets.load_opt, "pd_reduction ~ pd_baseline + bleeding + age + black + clinic"),
}


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    load, formula = TRIALS[case]
    trial = load()
    trial["arm"] = rng.permutation(trial["arm"].to_numpy())
    results = sdf.sdlearning(formula, trial, "arm").fit()
    record = {"advice": harness.advises_sandwich(results)}
    for name, one in (("default", results), ("sandwich", results.get_robustcov_results())):
        record[name] = harness.covers(one.summary_frame(), 0)
        record[f"{name}_rejects"] = bool(one.test_heterogeneity().pvalue < 0.05)
    return [record]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=2_000)
    rows = []
    found = harness.repeat("rerandomised", one_run, list(TRIALS), options)
    for case, runs in found.groupby("case", sort=False):
        row = {"trial": case, "runs": len(runs), "advice": runs.advice.mean()}
        for name in ("default", "sandwich"):
            rejects = runs[f"{name}_rejects"]
            row |= harness.coverage(harness.stacked(runs, name), name)
            row |= {f"{name}_rejects": rejects.mean(), f"{name}_rejects_se": rejects.sem()}
        rows.append(row)
    harness.publish("rerandomised", pd.DataFrame(rows), options)
