"""Coverage and error of the default fit at n = 1,000, on sixteen designs.

Those outside the core get a third of the runs.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.designs import CORE, DESIGNS, OTHER
from sdlearn import RDLearning


def one_run(case: str, rng: np.random.Generator, n: int = 1_000) -> list[harness.Record]:
    trial = DESIGNS[case].draw(rng, n)
    results = trial.model().fit()
    table = results.summary_frame()
    robust = results if trial.groups is not None else results.get_robustcov_results("sandwich")
    record = {
        "default": harness.covers(table, trial.truth),
        "sandwich": harness.covers(robust.summary_frame(), trial.truth),
        "error": np.mean((table.coef - trial.truth) ** 2),
        "oracle_error": np.mean(trial.oracle_error() ** 2),
        "advice": harness.advises_sandwich(results),
    }
    if case in OTHER:
        unweighted = trial.model(RDLearning).fit().summary_frame()
        record["rd_error"] = np.mean((unweighted.coef - trial.truth) ** 2)
    return [record]


def summarise(all_runs: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for case, runs in all_runs.groupby("case", sort=False):
        row = {"design": case, "runs": len(runs)}
        row |= harness.coverage(harness.stacked(runs, "default"), "default")
        row |= harness.coverage(harness.stacked(runs, "sandwich"), "sandwich")
        row |= harness.ratio(runs.error, runs.oracle_error, "over_oracle")
        if case in OTHER:
            row |= harness.ratio(runs.error, runs.rd_error, "over_rd")
        rows.append(row | {"advice": runs.advice.mean()})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=300)
    fewer = argparse.Namespace(**vars(options) | {"runs": max(options.runs // 3, 2)})
    others = [name for name in DESIGNS if name not in CORE]
    found = pd.concat(
        [
            harness.repeat("coverage", one_run, list(CORE), options),
            harness.repeat("coverage", one_run, others, fewer),
        ]
    )
    harness.publish("coverage", summarise(found), options)
