"""Coverage of the cluster sandwiches when clusters are few, unequal or outlying.

Clusters are randomised whole, a fifth of the noise is shared within them, and ``repeats=1``. The
last case deals the 166 addresses of causaldata's social_insure again, two to one.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.public_data import OUTCOMES
from sdlearn.exceptions import InputError

# Clusters, those treated, whether sizes differ, and whether one row's covariate is far out.
CASES = {
    "12 equal": (12, 6, False, False),
    "12 unequal, 3 treated": (12, 3, True, False),
    "12, one outlying covariate": (12, 4, True, True),
    "social_insure": None,
}
KINDS = ("cluster", "CR2", "CR3")


def _trial(rng: np.random.Generator, count: int, treated: int, *uneven: bool) -> pd.DataFrame:
    unequal, outlying = uneven
    site = np.repeat(np.arange(count), rng.integers(8, 53, count) if unequal else 30)
    x1, x2, noise = rng.normal(size=(3, len(site)))
    x1[0] = 15 if outlying else x1[0]
    arm = 1 * (rng.permutation(count) < treated)[site]
    noise = np.sqrt(0.8) * noise + np.sqrt(0.2) * rng.normal(size=count)[site]
    y = np.tanh(x1) + x2 + arm * (0.5 + 0.5 * x2) + np.exp(x2 / 3) * noise
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "arm": arm, "site": site})


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    design = CASES[case]
    if design is None:
        outcome, truth = OUTCOMES["insurance"], np.zeros(4)
        formula, groups = outcome.formula, "address"
        trial = outcome.dealt(rng, unequal=True, unit=groups)
    else:
        formula, groups, truth = "y ~ x1 + x2", "site", np.array([0.5, 0, 0.5])
        trial = _trial(rng, *design)
    results, records = sdf.sdlearning(formula, trial, "arm", groups=groups, repeats=1).fit(), []
    for kind in KINDS:
        robust = results.get_robustcov_results(kind)
        table = robust.summary_frame()
        try:
            rejects = robust.wald_test((np.eye(len(truth))[1:], truth[1:])).pvalue < 0.05
        except InputError:
            rejects = False
        records.append(
            {"kind": kind, "covered": harness.covers(table, truth), "rejects": bool(rejects)}
            | {"width": np.log(table.ci_upper - table.ci_lower).mean()}
        )
    return [record | {"width": record["width"] - records[0]["width"]} for record in records]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=500)
    found, rows = harness.repeat("clusters", one_run, list(CASES), options), []
    for (case, kind), runs in found.groupby(["case", "kind"], sort=False):
        rows.append(
            {"case": case, "cov_type": kind, "runs": len(runs)}
            | harness.coverage(harness.stacked(runs, "covered"), "coverage")
            | {"joint_rejects": runs.rejects.mean(), "width": np.exp(runs.width.mean())}
        )
    harness.publish("clusters", pd.DataFrame(rows), options)
