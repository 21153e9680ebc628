"""The paper's Table 5 (four arms) or Table 4 (pairs of arms), on repeated splits of ACTG175."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import pandas as pd

from benchmarks import harness
from benchmarks.paper_methods import lasso, paper_pair
from sdlearn.datasets._trials import fetch_actg175
from sdlearn.simulation import TrialSplits, run_study

PAIRS = [("ZD", "ZZ"), ("ZD", "D"), ("ZZ", "D"), ("Z", "ZD"), ("Z", "ZZ"), ("Z", "D")]


def best_training_arm(train: pd.DataFrame) -> Callable[[pd.DataFrame], str]:
    best = train.groupby("arm", observed=True)["y"].mean().idxmax()
    return lambda test: best


def fixed_arm(train: pd.DataFrame, arm: str) -> Callable[[pd.DataFrame], str]:
    return lambda test: arm


def study(
    arms: tuple[str, ...], sizes: tuple[int, ...], options: argparse.Namespace
) -> pd.DataFrame:
    trial = fetch_actg175().rename(columns={"cd4_change": "y"})
    trial = trial.loc[trial["arm"].isin(arms), ["y", "arm", *harness.ACTG_COVARIATES.split(" + ")]]
    equal, name = dict.fromkeys(arms, 1 / len(arms)), "-".join(arms)
    methods = paper_pair(None) | {"default": lasso, "best arm in training": best_training_arm}
    methods["best arm in hindsight"] = partial(fixed_arm, arm=best_training_arm(trial)(trial))
    return run_study(
        {f"{name}/{n}": TrialSplits(trial, "y", "arm", n, equal) for n in sizes},
        methods,
        options.runs,
        baseline="unweighted",
        directory=harness.runs_folder() / f"actg175_{name}",
        random_state=options.seed,
        n_jobs=options.jobs,
    )


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=1_000, table=(5, 4))
    if options.table == 5:
        tables = [study(("Z", "ZD", "ZZ", "D"), (100, 200, 400, 800, 1200), options)]
    else:
        tables = [study(pair, (100, 200, 400, 800), options) for pair in PAIRS]
    harness.publish(f"paper_table_{options.table}", pd.concat(tables), options)
