"""The four methods of `average_effect`.

Part 1 has 200 patients in four strong strata, whose effects differ. Part 2 has the real outcomes,
re-randomised, and the three methods that use no folds.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.public_data import OUTCOMES

METHODS = ("unadjusted", "ancova", "lin", "aipw")
DESIGNS = [f"{scheme}, {shares}" for scheme in ("blocks", "simple") for shares in ("1:1", "2:1")]
_LEVELS, _EFFECTS = np.array([0, 1.5, 3, 4.5]), np.array([0, 0.5, 1, 2.5])


def stratified(case: str, rng: np.random.Generator) -> list[harness.Record]:
    block, n = [0, 0, 1, 1] if case.endswith("1:1") else [0, 0, 1, 1, 1, 1], 200
    stratum, x, arm = rng.integers(0, 4, n), rng.normal(size=n), rng.choice(block, n)
    declared = {"strata": "stratum"} if case.startswith("blocks") else {"controls": "~ C(stratum)"}
    for k in range(4) if "strata" in declared else ():
        arm[stratum == k] = rng.permuted(np.tile(block, (n, 1)), axis=1).ravel()[
            : np.sum(stratum == k)
        ]
    y = (
        _LEVELS[stratum]
        + x
        + x**2 / 2
        + arm * (_EFFECTS[stratum] + x / 2)
        + (1 + arm / 2) * rng.normal(size=n)
    )
    data = pd.DataFrame({"y": y, "x": x, "arm": arm, "stratum": stratum})
    results = sdf.rdlearning("y ~ x", data, "arm", main_effect="lasso", repeats=1, **declared).fit()
    frames = {method: results.average_effect(method=method).summary_frame() for method in METHODS}
    return [
        {
            "method": method,
            "square": (one.effect[0] - _EFFECTS.mean()) ** 2,
            "std_err": one.std_err[0],
            "coverage": harness.covers(one, _EFFECTS.mean())[0],
        }
        for method, one in frames.items()
    ]


def real(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial = OUTCOMES[case].dealt(rng, unequal=bool(rng.integers(2)))
    results = sdf.rdlearning(OUTCOMES[case].formula, trial, "arm", main_effect=0.0).fit()
    return [
        {
            one: harness.covers(results.average_effect(method=one).summary_frame(), 0).mean()
            for one in METHODS[:3]
        }
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=600, part=(1, 2))
    if options.part == 1:
        table = harness.means_by_case(
            harness.repeat("primary", stratified, DESIGNS, options), "method"
        )
        harness.publish(
            "primary",
            table.assign(over_spread=table.std_err / np.sqrt(table.pop("square"))),
            options,
        )
    else:
        harness.publish(
            "primary_real",
            harness.means_by_case(harness.repeat("primary_real", real, list(OUTCOMES), options)),
            options,
        )
