"""Coverage of the value's intervals, and how often its tests and validate's reject.

On new data the target is the fitted rule's true value. Cross-validated, it is the mean true
value of the rules relearned in the folds. Simulated training and new data have 500 rows each. Real
outcomes are re-randomised, so no rule differs from a single arm. "K-fold" judges every
fold by all the others, which sdlearn does not do: it shows what the sequence costs in power.
The main effect and the variance are the quick "lasso" and "loglinear".
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.designs import CORE, TWO_ARMS, Trial
from benchmarks.public_data import OUTCOMES
from sdlearn.data.samples.new_data import fitted_patients
from sdlearn.results.saving import record_of

DESIGNS = {
    "funnel": CORE["funnel"],
    "half the effect": replace(CORE["funnel"], effects=lambda: TWO_ARMS / 2),
    "no effect": replace(CORE["funnel"], effects=lambda: 0 * TWO_ARMS),
}
REAL = ("pancreatitis", "throat pain", "earnings")
QUICK = {"main_effect": "lasso", "variance": "loglinear", "repeats": 1}


def _true_value(population: Trial, terms: Any, coefficients: np.ndarray) -> float:
    treated = terms.effects(coefficients, population.exog)[:, 0] > 0
    effect = population.exog @ population.contrasts[:, 0]
    return float(np.mean(population.main_effect + effect * (treated - 0.5)))


def _tests(results: Any, where: str, data: Any = None, target: float = np.nan) -> harness.Record:
    value, areas = results.value(data), results.validate(data).areas
    lower, upper = value.conf_int()
    return {
        "where": where,
        "coverage": np.nan if np.isnan(target) else float(lower <= target <= upper),
        "differences_reject": (value.differences().pvalue < 0.05).mean(),
        "beats_all": value.beats_every_arm(),
        "qini_rejects": areas.pvalue["Qini"] < 0.05,
        "toc_rejects": areas.pvalue["TOC"] < 0.05,
    }


def _k_fold(results: Any) -> harness.Record:
    record = record_of(results)
    found = record.cross_validation
    choice, effects, number = found.choice.copy(), found.effects.copy(), found.fold.copy()
    for k, fold in enumerate(found.settings.validation_folds(found.data.sample).each):
        policy, patients = record.policy.refit(fold.train), fitted_patients(found.data, fold.test)
        choice[fold.test], effects[fold.test] = policy.recommend(patients), policy.effects(patients)
        number[fold.test] = k
    vars(record)["cross_validation"] = replace(found, choice=choice, effects=effects, fold=number)
    return _tests(results, "K-fold")


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    if case in REAL:
        trial = OUTCOMES[case].dealt(rng, unequal=bool(rng.integers(2)))
        results = sdf.sdlearning(OUTCOMES[case].formula, trial, "arm", **QUICK).fit()
        return [_tests(results, "sequential")]
    train, new, population = (DESIGNS[case].draw(rng, n) for n in (500, 500, 50_000))
    results, relearned = train.model(**QUICK).fit(), []
    record = record_of(results)
    policy = record.policy

    def recorded(rows: np.ndarray) -> Any:
        relearned.append(policy.relearn(rows))
        return relearned[-1]

    vars(record)["policy"] = replace(policy, relearn=recorded)
    results.value()
    target = np.mean([_true_value(population, *one) for one in relearned])
    final = _true_value(population, policy.terms, policy.coefficients)
    return [
        _tests(results, "sequential", target=target),
        _tests(results, "new data", new.model(**QUICK), final),
        _k_fold(results),
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=300)
    found = harness.repeat("value", one_run, [*DESIGNS, *REAL], options)
    grouped = found.drop(columns="run").groupby(["case", "where"], sort=False)
    table = pd.concat([grouped.size().rename("runs"), grouped.mean()], axis=1)
    harness.publish("value", table.reset_index(), options)
