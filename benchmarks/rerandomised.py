"""Real outcomes with the arms re-randomised, so that every effect is zero.

Half of the runs deal equal shares, and half give arm 1 twice as many. The rival is OLS with every
term crossed with the arm, and HC3. With centred terms its arm coefficients are Lin's estimate of
the average effect. Error is the mean squared predicted effect.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.regression.linear_model import OLS

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.public_data import OUTCOMES

ALLOCATIONS = ("1:1", "2:1")


def _fitted(case: str, rng: np.random.Generator) -> tuple[Any, harness.Record]:
    name, allocation = case.split(" | ")
    outcome = OUTCOMES[name]
    trial = outcome.dealt(rng, unequal=allocation == "2:1")
    results = sdf.sdlearning(outcome.formula, trial, "arm").fit()
    exog = np.asarray(patsy.dmatrix(outcome.terms, trial))
    exog[:, 1:] -= exog[:, 1:].mean(axis=0)
    width = exog.shape[1]
    crossed = [exog * (trial.arm == arm).to_numpy()[:, None] for arm in range(1, outcome.n_arms)]
    ols = OLS(trial.y.to_numpy(), np.hstack([exog, *crossed])).fit(cov_type="HC3")
    effects = ols.params[width:].reshape(-1, width)
    slopes = [k for k in range(width, len(ols.params)) if k % width]
    return results, {
        "error": np.mean(results.predict().to_numpy() ** 2),
        "ols_error": np.mean((exog @ effects.T) ** 2),
        "lin_error": np.mean(effects[:, 0] ** 2),
        "ols": ols.pvalues[width:] > 0.05,
        "ols_rejects": bool(
            ols.wald_test(np.eye(len(ols.params))[slopes], scalar=True).pvalue < 0.05
        ),
    }


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    results, record = _fitted(case, rng)
    record["advice"] = harness.advises_sandwich(results)
    for name, one in (("default", results), ("sandwich", results.get_robustcov_results())):
        record[name] = harness.covers(one.summary_frame(), 0)
        record[f"{name}_rejects"] = bool(one.test_heterogeneity().pvalue < 0.05)
    followed = "sandwich" if record["advice"] else "default"
    record |= {"advised": record[followed], "advised_rejects": record[f"{followed}_rejects"]}
    average = results.average_effect().summary_frame()
    record |= {
        "average_error": np.mean(average.effect**2),
        "average": harness.covers(average, 0).mean(),
        "linearity_rejects": bool(results.test_linearity().pvalue < 0.05),
    }
    return [record]


def summarise(name: str, runs: pd.DataFrame) -> harness.Record:
    outcome = OUTCOMES[name]
    row = {"outcome": name, "shape": outcome.shape, "rows": len(outcome.frame()), "runs": len(runs)}
    row |= harness.ratio(runs.error, runs.ols_error, "over_ols")
    for kind in ("default", "sandwich", "advised", "ols"):
        row |= harness.coverage(harness.stacked(runs, kind), kind)
        row[f"{kind}_rejects"] = runs[f"{kind}_rejects"].mean()
    row |= harness.ratio(runs.average_error, runs.lin_error, "average_over_lin")
    return row | dict(runs[["advice", "average", "linearity_rejects"]].mean())


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=250)
    study = "rerandomised"
    cases = [f"{name} | {allocation}" for name in OUTCOMES for allocation in ALLOCATIONS]
    found = harness.repeat(study, one_run, cases, options)
    by_outcome = found.groupby(found.case.str.split(" | ", regex=False).str[0], sort=False)
    harness.publish(study, pd.DataFrame([summarise(*one) for one in by_outcome]), options)
