"""Bias at n = 100,000 on the confounded design, with a nuisance model wrong on purpose."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.designs import CORE

_RIGHT_MAIN, _WRONG_MAIN = "~ x1 + x2 + x1:x3", "~ x4"
_RIGHT_PROPENSITY, _WRONG_PROPENSITY = "~ x1 + x2", "~ x4"
CASES = {
    "wrong propensity": (_WRONG_PROPENSITY, _RIGHT_MAIN),
    "wrong main effect": (_RIGHT_PROPENSITY, _WRONG_MAIN),
    "both wrong": (_WRONG_PROPENSITY, _WRONG_MAIN),
}


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial, (propensity, main_effect) = CORE["confounded"].draw(rng, 100_000), CASES[case]
    model = trial.model(propensity=propensity, main_effect=main_effect, variance="loglinear")
    return [{"error": model.fit().params.to_numpy() - trial.truth}]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=100)
    rows = []
    for case, runs in harness.repeat("robustness", one_run, list(CASES), options).groupby("case"):
        errors = harness.stacked(runs, "error")
        worst = errors[:, abs(errors.mean(axis=0)).argmax()]
        se = worst.std(ddof=1) / np.sqrt(len(worst))
        rows.append({"case": case, "runs": len(runs), "bias": abs(worst.mean()), "bias_se": se})
    harness.publish("robustness", pd.DataFrame(rows), options)
