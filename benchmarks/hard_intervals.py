"""Intervals on the designs that strain them most: small groups, long tails, unequal follow-up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.designs import Design
from benchmarks.public_data import OUTCOMES

Generator = np.random.Generator
QUICK = {"repeats": 1, "main_effect": "lasso"}


def _calibration(rng: Generator) -> np.ndarray:
    outcome = OUTCOMES["opioid use"]
    trial = outcome.dealt(rng, unequal=False)
    results = sdf.rdlearning(outcome.formula, trial, "arm", **QUICK).fit()
    return harness.covers(results.validate().calibration, 0)


def _costs(rng: Generator) -> np.ndarray:
    x, arm = rng.uniform(-1, 1, 600), rng.random(600) < 0.75
    trial = pd.DataFrame({"x": x, "arm": arm, "y": rng.lognormal(x / 2 + 0.3 * arm, 1.5)})
    results = sdf.rdlearning("y ~ x", trial, "arm", link="log", **QUICK).fit()
    return harness.covers(results.average_effect("ratio").summary_frame(), np.exp(0.3))


def _noisier_arm(rng: Generator) -> np.ndarray:
    design = Design(
        variance=lambda x: np.exp(2 * x[:, [1]] * [-1, 1]),
        noise=lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    )
    trial = design.draw(rng, 600)
    return harness.covers(trial.model(repeats=1).fit().summary_frame(), trial.truth)


def _rates_in_subgroups(rng: Generator) -> np.ndarray:
    trial = pd.DataFrame(rng.integers(0, 2, (800, 2)), columns=["frail", "arm"])
    trial["x"], trial["t"] = rng.normal(size=800), rng.uniform(0.5, 1.5, 800)
    trial["t"] *= 1 - trial.arm * trial.frail / 2
    trial["y"] = rng.poisson(trial.t * 4.0**trial.frail * rng.gamma(3, 1 / 3, 800))
    results = sdf.rdlearning("y ~ x", trial, "arm", link="log", exposure="t", **QUICK).fit()
    return harness.covers(results.subgroup_effects(trial.frail, "ratio").summary_frame(), 1)


def _survival_in_subgroups(rng: Generator) -> np.ndarray:
    late, arm = rng.random(800) < 0.25, rng.integers(0, 2, 800)
    death = rng.exponential(np.where(late & (arm == 1), 6.0, 2.5))
    end = np.where(late, rng.uniform(0.5, 4.5, 800), rng.uniform(2.5, 5, 800))
    trial = pd.DataFrame({"x": rng.normal(size=800), "arm": arm, "t": np.minimum(death, end)})
    options = {"status": death <= end, "horizon": 3, "estimand": "survival"}
    frame = sdf.rdlearning("t ~ x", trial, "arm", **options, **QUICK).fit().subgroup_effects(late)
    return harness.covers(frame.summary_frame(), [0, np.exp(-0.5) - np.exp(-1.2)])


def _centres(rng: Generator) -> np.ndarray:
    centre = np.repeat(np.arange(30), 30)
    trial = pd.DataFrame({"centre": centre, "x": rng.normal(size=900)})
    trial["arm"] = rng.random(900) < 0.5 + centre % 2 / 4
    trial["y"] = centre % 2 + rng.normal(size=30)[centre] / 2 + trial.x + rng.normal(size=900)
    options = {"propensity": "~ C(centre)", "main_effect": "~ x + C(centre)", "groups": "centre"}
    results = sdf.rdlearning("y ~ x", trial, "arm", repeats=1, **options).fit()
    frames = results.summary_frame(), results.average_effect().summary_frame()
    return np.concatenate([harness.covers(one, 0) for one in frames])


CASES: dict[str, Callable[[Generator], np.ndarray]] = {
    "calibration groups, 97 patients": _calibration,
    "ratio of skewed costs, 600 patients, 3:1": _costs,
    "U₀⁻¹, heavy tails, the noisier arm changes": _noisier_arm,
    "rate ratios in subgroups that the model lacks": _rates_in_subgroups,
    "survival in subgroups that the model lacks": _survival_in_subgroups,
    "30 centres, named and given as groups": _centres,
}


def one_run(case: str, rng: Generator) -> list[harness.Record]:
    return [{"covered": CASES[case](rng)}]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=500)
    found = harness.repeat("hard_intervals", one_run, list(CASES), options)
    rows = [
        {"case": case, "runs": len(runs)}
        | harness.coverage(harness.stacked(runs, "covered"), "coverage")
        for case, runs in found.groupby("case", sort=False)
    ]
    harness.publish("hard_intervals", pd.DataFrame(rows), options)
