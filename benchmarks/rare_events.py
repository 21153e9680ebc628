"""Coverage with a rare 0/1 outcome, with and without the learned weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import harness
from benchmarks.designs import OTHER
from sdlearn import RDLearning

DESIGN = replace(
    OTHER["correlated_binary"],
    main_effect=lambda x: 0.01 + 0.15 * expit(2 * x[:, 0] - 2),
    effects=lambda: np.array([np.zeros(6), [0.02, 0, 0, 0, 0.03, 0]]).T,
    binary=True,
)


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial = DESIGN.draw(rng, int(case))
    results = trial.model().fit()
    fits = {
        "default": results,
        "sandwich": results.get_robustcov_results(),
        "unweighted": trial.model(RDLearning).fit(),
    }
    record = {name: harness.covers(fit.summary_frame(), trial.truth) for name, fit in fits.items()}
    advice = harness.advises_sandwich(results)
    return [record | {"events": trial.outcome.sum(), "advice": advice}]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=500)
    rows = []
    found = harness.repeat("rare_events", one_run, ["400", "1000", "3000"], options)
    for n, runs in found.groupby("case", sort=False):
        row = {"n": n, "runs": len(runs), **runs[["events", "advice"]].mean()}
        for name in ("default", "sandwich", "unweighted"):
            row |= harness.coverage(harness.stacked(runs, name), name)
        rows.append(row)
    harness.publish("rare_events", pd.DataFrame(rows), options)
