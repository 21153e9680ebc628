"""Kernel rules beside the linear rule and EconML's causal forest, and the test of linearity.

Errors and coverage are over 1,000 new patients. The forests are slow, so they have numbers of runs
of their own, on the first of the same data sets. Part 2 is the test's level, part 3 the size,
and part 4 real outcomes, re-randomised.
"""

from __future__ import annotations

import argparse
import resource
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.curved import CURVED, Curved
from benchmarks.designs import DESIGNS
from benchmarks.public_data import OUTCOMES
from sdlearn.options import Array

N = 1_000
SIZES = (10_000, 100_000)
LINEAR_DESIGNS = ("funnel", "skewed", "heavy_tails", "binary_outcome", "four_arms", "clusters")


def _scores(truth: Array, *bands: Any) -> harness.Record:
    effect, lower, upper = (np.reshape(np.asarray(one), truth.shape) for one in bands)
    covered = (lower <= truth) & (truth <= upper)
    return {"error": np.mean((effect - truth) ** 2), "covered": covered.mean()}


def _judged(results: Any, patients: pd.DataFrame, truth: Array) -> harness.Record:
    bands = results.get_prediction(patients)
    ends = bands.conf_int().to_numpy()
    return _scores(truth, bands.predicted_mean, ends[:, ::2], ends[:, 1::2])


def kernel_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    design = CURVED[case]
    trial, (patients, truth) = design.draw(rng, N), design.patients(rng, N)
    rule = design.model(trial).fit_kernel()
    record = _judged(rule, patients, truth)
    record["rejects"] = bool(rule.test_linearity().pvalue < 0.05)
    if design.kind == "linear":
        record["linear_error"] = _judged(design.model(trial).fit(), patients, truth)["error"]
    return [record]


def _forest(design: Curved, trial: pd.DataFrame, *, tuned: bool) -> Any:
    from econml.dml import CausalForestDML

    given, covariates = (trial.y.to_numpy(), trial.arm.to_numpy()), trial[design.names].to_numpy()
    forest = CausalForestDML(discrete_treatment=True, random_state=0, n_jobs=1)
    if tuned:
        forest.tune(*given, X=covariates)
    return forest.fit(*given, X=covariates)


def forest_run(case: str, rng: np.random.Generator, *, tuned: bool) -> list[harness.Record]:
    design = CURVED[case]
    trial, (patients, truth) = design.draw(rng, N), design.patients(rng, N)
    forest, new = _forest(design, trial, tuned=tuned), patients.to_numpy()
    bands = forest.const_marginal_effect(new), *forest.const_marginal_effect_interval(new)
    return [_scores(truth, *bands)]


def level_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    """The variance is wrong on purpose: the true one upside down, or a trend in the first term."""
    if case in OUTCOMES:
        outcome = OUTCOMES[case]
        trial = outcome.dealt(rng, unequal=True)
        trend = trial[outcome.terms.split(" + ")[0]].rank(pct=True)
        known = {"main_effect": 0 * trend + trial.y.mean(), "variance": np.exp(2 * trend)}
        model = sdf.sdlearning(outcome.formula, trial, "arm", **known)
    else:
        drawn = DESIGNS[case].draw(rng, N)
        wrong = np.exp(drawn.exog[:, [4]]) / drawn.variance
        model = drawn.model(main_effect=drawn.main_effect - drawn.exog[:, 3], variance=wrong)
    return [{"rejects": bool(model.fit().test_linearity().pvalue < 0.05)}]


def real_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    """Every effect is zero. The folds are dealt once, to save time."""
    outcome = OUTCOMES[case]
    trial = outcome.dealt(rng, unequal=True)
    model = sdf.sdlearning(outcome.formula, trial, "arm", repeats=1)
    rule, truth = model.fit_kernel(), np.zeros((len(trial), outcome.n_arms - 1))
    linear_error = np.mean(model.fit().predict().to_numpy() ** 2)
    return [_judged(rule, trial, truth) | {"linear_error": linear_error}]


def _with_runs(options: argparse.Namespace, runs: int) -> argparse.Namespace:
    return argparse.Namespace(**vars(options) | {"runs": runs})


def against_forests(options: argparse.Namespace) -> pd.DataFrame:
    cases = list(CURVED)
    ours = harness.repeat("kernel", kernel_run, cases, options)
    forests = {
        name: harness.repeat(
            f"kernel_{name}",
            partial(forest_run, tuned=name == "tuned"),
            cases,
            _with_runs(options, runs),
        )
        for name, runs in (("forest", options.forest_runs), ("tuned", options.tuned_runs))
    }
    rows = []
    for case, runs in ours.groupby("case", sort=False):
        row = {"design": case, "kind": CURVED[case].kind, "runs": len(runs)}
        row |= {"error": runs.error.mean(), "error_se": runs.error.sem()}
        row |= {"coverage": runs.covered.mean(), "coverage_se": runs.covered.sem()}
        row |= {"rejects": runs.rejects.mean()}
        if CURVED[case].kind == "linear":
            row |= harness.ratio(runs.error, runs.linear_error, "over_linear")
        for name, found in forests.items():
            theirs = found[found.case == case]
            row |= {f"{name}_runs": len(theirs), f"{name}_error": theirs.error.mean()}
            row |= {
                f"{name}_error_se": theirs.error.sem(),
                f"{name}_coverage": theirs.covered.mean(),
            }
        rows.append(
            row | {"over_forest": row["error"] / min(row["forest_error"], row["tuned_error"])}
        )
    return pd.DataFrame(rows)


def level(options: argparse.Namespace) -> pd.DataFrame:
    found = harness.repeat("kernel_level", level_run, [*LINEAR_DESIGNS, *OUTCOMES], options)
    table = found.groupby("case", sort=False).rejects.agg(runs="size", rejects="mean", se="sem")
    return table.rename_axis("design").reset_index()


def size(options: argparse.Namespace) -> pd.DataFrame:
    """One fit of each size, with bands for all its rows. Memory is the process's peak so far."""
    design, rng, rows = CURVED["wave, confounded"], np.random.default_rng(options.seed), []
    sdf.sdlearning("y ~ x1", design.draw(rng, 200), "arm").fit()  # imports are not timed
    for n in SIZES:
        model, start = design.model(design.draw(rng, n)), time.process_time()
        rule = model.fit_kernel()
        row = {"rows": n, "seconds": time.process_time() - start}
        rule.get_prediction()
        row["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append(row | _judged(rule, *design.patients(rng, N)))
    return pd.DataFrame(rows)


def real(options: argparse.Namespace) -> pd.DataFrame:
    found = harness.repeat("kernel_real", real_run, list(OUTCOMES), options)
    return pd.DataFrame(
        {"outcome": case, "runs": len(runs), "coverage": runs.covered.mean()}
        | {"coverage_se": runs.covered.sem()}
        | harness.ratio(runs.error, runs.linear_error, "over_linear")
        for case, runs in found.groupby("case", sort=False)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (
        ("runs", 100),
        ("forest-runs", 100),
        ("tuned-runs", 25),
        ("seed", 0),
        ("jobs", -1),
    ):
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--part", type=int, choices=(1, 2, 3, 4), default=1)
    options = parser.parse_args()
    parts = (
        ("kernel", against_forests),
        ("kernel_level", level),
        ("kernel_size", size),
        ("kernel_real", real),
    )
    name, work = parts[options.part - 1]
    harness.publish(name, work(options), options)
