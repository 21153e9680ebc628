"""How far the seed moves the results of real trials, with their own arms.

`spread` is a coefficient's standard deviation over seeds, in standard errors, averaged over the
coefficients. `selection_changes` is the share of seeds whose LASSO terms are not the commonest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.public_data import OUTCOMES

ARMS = {
    "opioid use": "group",
    "improved": "arm",
    "throat pain": "treat",
    "earnings": "treat",
    "pancreatitis": "rx",
    "pocket depth": "arm",
}


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    outcome, seed = replace(OUTCOMES[case], also=(ARMS[case],)), int(rng.integers(2**31))
    records = []
    for repeats in ("auto", 1):
        options = {"repeats": repeats, "random_state": seed}
        model = sdf.sdlearning(outcome.formula, outcome.frame(), ARMS[case], **options)
        results = model.fit()
        records.append(
            {"repeats": str(repeats), "rows": int(results.nobs)}
            | {"coef": results.params.to_numpy(), "se": results.bse.to_numpy()}
            | {"selected": " ".join(model.fit_regularized().selected)}
        )
    return records


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=20)
    found, rows = harness.repeat("seeds", one_run, list(ARMS), options), []
    for (case, repeats), runs in found.groupby(["case", "repeats"], sort=False):
        coef, se = harness.stacked(runs, "coef"), harness.stacked(runs, "se")
        rows.append(
            {"trial": case, "rows": runs.rows.iloc[0], "repeats": repeats, "seeds": len(runs)}
            | {"spread": np.mean(coef.std(axis=0, ddof=1) / se.mean(axis=0))}
            | {"selection_changes": 1 - runs.selected.value_counts(normalize=True).max()}
        )
    harness.publish("seeds", pd.DataFrame(rows), options)
