"""Trials drawn from large public studies, whose effects are real and so never quite linear.

The rival is OLS with every term crossed with the arm, and HC3. In the cases marked "linear" the
arms are dealt again, or the trial is simulated, so that the effect is exactly linear.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.designs import COVARIATES, DESIGNS
from benchmarks.populations import POPULATIONS
from sdlearn.options import Array

SIZES = (1_000, 6_000)
SIMULATED = ("funnel", "noisy_arm", "step_variance")
FITS = ("default", "initial", "adaptive")


def compared(
    trial: pd.DataFrame,
    terms: list[str],
    truth: Array,
    error: Callable[[Array], float],
    **options: object,
) -> harness.Record:
    results = sdf.sdlearning(f"y ~ {' + '.join(terms)}", trial, "arm", repeats=1, **options).fit()
    exog = np.column_stack([np.ones(len(trial)), trial[terms]])
    ols = OLS(trial.y, np.hstack([exog * trial[["arm"]].to_numpy(), exog])).fit(cov_type="HC3")
    record = {"noted": "differ by more than chance" in " ".join(str(results.summary()).split())}
    fits = zip(("ols", *FITS), (ols, results, results.initial, results.adaptive), strict=True)
    for name, one in fits:
        lower, upper = np.asarray(one.conf_int())[: len(truth)].T
        record[name] = error(np.asarray(one.params)[: len(truth)] - truth)
        record[f"{name}_covers"] = np.mean((lower <= truth) & (truth <= upper))
    return record


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    name, kind = case.split(" | ")
    if name in SIMULATED:
        drawn = DESIGNS[name].draw(rng, SIZES[0])
        trial = pd.DataFrame(drawn.exog[:, 1:], columns=COVARIATES)
        trial = trial.assign(y=drawn.outcome, arm=drawn.arm)
        return [
            compared(trial, COVARIATES, drawn.truth, lambda gap: np.mean((drawn.exog @ gap) ** 2))
        ]
    population = POPULATIONS[name]
    if kind == "linear":
        trial = population.draw(rng, SIZES[0])
        trial, truth = trial.assign(arm=rng.permutation(trial.arm)), 0 * population.truth
    else:
        trial, truth = population.draw(rng, int(kind)), population.truth
    return [compared(trial, population.names, truth, population.error)]


def summarise(case: str, runs: pd.DataFrame) -> harness.Record:
    name, kind = case.split(" | ")
    row = {"outcome": name, "rows": kind, "runs": len(runs)}
    for fit in FITS:
        row |= harness.ratio(runs[fit], runs.ols, fit)
    return row | dict(runs.filter(regex="_covers|noted").mean())


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=150)
    cases = [f"{name} | {kind}" for name in POPULATIONS for kind in (*SIZES, "linear")]
    cases += [f"{name} | linear" for name in SIMULATED]
    found = harness.repeat("real_effects", one_run, cases, options)
    table = pd.DataFrame([summarise(*one) for one in found.groupby("case", sort=False)])
    harness.publish("real_effects", table, options)
