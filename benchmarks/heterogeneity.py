"""The level of the tests with many terms, and what holding it costs in power.

Part 1 is benchtm's null scenarios, all four shapes in turn, with the default fit. Part 2 is the
power beside Wald's on the core designs, with a quarter of their slopes and 300 patients.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

import sdlearn.formula.api as sdf
from benchmarks import benchtm, harness
from benchmarks.designs import CORE
from sdlearn.exceptions import InputError

NULLS = {
    "continuous": ("continuous", {}),
    "0/1, differences": ("binary", {}),
    "0/1, odds ratios": ("binary", {"link": "logit"}),
}


def _rejections(results: Any) -> harness.Record:
    slopes = np.eye(len(results.params))[len(results.arms) - 1 :]
    record = {}
    for name, one in (("default", results), ("sandwich", results.get_robustcov_results())):
        record[name] = bool(one.test_heterogeneity().pvalue < 0.05)
        record[f"{name}_wald"] = bool(one.wald_test(slopes).pvalue < 0.05)
        record[f"{name}_terms"] = (one.wald_test_terms().table.pvalue[1:] < 0.05).mean()
    return record


def under_the_null(case: str, rng: np.random.Generator) -> list[harness.Record]:
    kind, options = NULLS[case]
    trial = benchtm.draw(rng, kind, rng.choice(benchtm.SHAPES))
    try:
        results = sdf.sdlearning(benchtm.FORMULA, trial, "arm", **options).fit()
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
