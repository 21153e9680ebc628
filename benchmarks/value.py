"""Coverage of the value's intervals, and false claims that a rule beats every arm.

On new data the target is the fitted rule's true value. Cross-validated, it is the mean true
value of the rules relearned in the folds. Training and new data have 500 rows each.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.designs import CORE, TWO_ARMS, Trial

CASES = {
    "funnel": CORE["funnel"],
    "no effect": replace(CORE["funnel"], effects=lambda: 0 * TWO_ARMS),
}


def _true_value(population: Trial, coefficients: np.ndarray) -> float:
    treated = population.exog @ coefficients > 0
    effect = population.exog @ population.contrasts[:, 0]
    return float(np.mean(population.main_effect + effect * (treated - 0.5)))


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    design = CASES[case]
    train, new, population = design.draw(rng, 500), design.draw(rng, 500), design.draw(rng, 200_000)
    results, fold_values = train.model().fit(), []
    coefficients_of = results._coefficients_of

    def record_fold(refit: Any) -> np.ndarray:
        fold_values.append(_true_value(population, refit.to_original @ refit.coefficients))
        return coefficients_of(refit)

    results._results._coefficients_of = record_fold
    records = []
    for where, data in (("new data", new.model()), ("cross-validated", None)):
        area = results.validate(data).areas.loc["Qini"]
        for method in ("aipw", "ipw"):
            value = results.value(data, method)
            target = (
                np.mean(fold_values) if data is None else _true_value(population, results.params)
            )
            lower, upper = value.conf_int()
            records.append(
                {"where": where, "method": method, "covered": lower <= target <= upper}
                | {"width": upper - lower, "beats_all": value.beats_every_arm()}
                | {"qini_positive": area.ci_lower > 0}
            )
    return records


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=300)
    found = harness.repeat("value", one_run, list(CASES), options)
    table = found.groupby(["case", "where", "method"], sort=False).agg(
        runs=("covered", "size"),
        coverage=("covered", "mean"),
        coverage_se=("covered", "sem"),
        width=("width", "mean"),
        beats_all=("beats_all", "mean"),
        qini_positive=("qini_positive", "mean"),
    )
    harness.publish("value", pd.DataFrame(table).reset_index(), options)
