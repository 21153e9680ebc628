"""Time and memory, as ratios in one run with one thread each. Times are CPU seconds.

The two sides of a ratio take turns, and each side's figure is its median.
"""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS
from threadpoolctl import threadpool_limits

from benchmarks import harness
from benchmarks.designs import CORE
from sdlearn import SDLearning
from sdlearn.estimation.simplex import row_kron, vertices
from sdlearn.exceptions import InputError
from sdlearn.simulation import paper_scenario

_GIGABYTE = 1e9


def _seconds(work: Callable[[], Any]) -> float:
    start = sum(os.times()[:4])  # this process and its children
    work()
    return sum(os.times()[:4]) - start


def _race(*sides: Callable[[], Any], runs: int) -> np.ndarray:
    rounds = [[_seconds(side) for side in sides] for _ in range(runs + 1)]
    return np.median(rounds[1:], axis=0)  # the first pays for lazy imports


def _four_arms(n: int, seed: int) -> tuple[Any, ...]:
    """The four-arm design with 15 more covariates, of no effect."""
    rng = np.random.default_rng(seed)
    trial = CORE["four_arms"].draw(rng, n)
    exog = np.hstack([trial.exog, rng.uniform(-1, 1, (n, 15))])
    return trial.outcome, exog, trial.arm, trial.main_effect, trial.variance


def default_fit(runs: int, seed: int) -> np.ndarray:
    """Our default, our single split, and the peer."""
    from econml.dml import LinearDML

    trial = CORE["funnel"].draw(np.random.default_rng(seed), 1_000)
    peer = LinearDML(discrete_treatment=True)
    return _race(
        lambda: trial.model().fit(),
        lambda: trial.model(repeats=1).fit(),
        lambda: peer.fit(trial.outcome, trial.arm, X=trial.exog[:, 1:]),
        runs=runs,
    )


def penalised_fit(runs: int, seed: int) -> np.ndarray:
    from econml.dml import SparseLinearDML

    train = paper_scenario(2, 120).sample(200, random_state=seed)
    x, arm = train.filter(regex=r"^x\d").to_numpy(), pd.factorize(train["arm"])[0]
    exog, outcome = np.column_stack([np.ones(len(x)), x]), train["y"].to_numpy()
    return _race(
        lambda: SDLearning(outcome, exog, arm).fit_regularized(),
        lambda: SparseLinearDML(discrete_treatment=True).fit(outcome, arm, X=x),
        runs=runs,
    )


def known_nuisances(runs: int, seed: int) -> np.ndarray:
    outcome, exog, arm, main_effect, variance = _four_arms(100_000, seed)
    design, weights = row_kron(exog, vertices(4)[arm]), 1 / variance[np.arange(len(arm)), arm]
    return _race(
        lambda: SDLearning(outcome, exog, arm, main_effect=main_effect, variance=variance).fit(),
        lambda: WLS(outcome - main_effect, design, weights=weights).fit(),
        runs=runs,
    )


def clustered_fit(runs: int, seed: int) -> np.ndarray:
    """A wide fit with clusters, its summary, and the same fit without clusters."""
    rng, groups = np.random.default_rng(seed), np.arange(10_000) // 5
    exog = np.column_stack([np.ones(len(groups)), rng.normal(size=(len(groups), 199))])
    arm = rng.integers(0, 2, len(groups))
    outcome = exog[:, 1] + arm + rng.normal(size=len(groups)) + rng.normal(size=2_000)[groups]
    known, fits = {"main_effect": exog[:, 1], "variance": np.full(len(groups), 2.0)}, []
    return _race(
        lambda: fits.append(SDLearning(outcome, exog, arm, groups=groups, **known).fit()),
        lambda: fits.pop().summary(),
        lambda: SDLearning(outcome, exog, arm, **known).fit(),
        runs=runs,
    )


def import_time(runs: int) -> np.ndarray:
    def importer(name: str) -> Callable[[], Any]:
        return lambda: subprocess.run([sys.executable, "-c", f"import {name}"], check=True)

    return _race(importer("sdlearn"), importer("statsmodels.api"), runs=runs)


def large_fit(n: int, seed: int) -> list[float]:
    """Seconds, and the whole process's peak in gigabytes."""
    SDLearning(*_four_arms(1_000, seed)[:3]).fit()
    data = _four_arms(n, seed)[:3]
    seconds = _seconds(lambda: SDLearning(*data).fit())
    return [seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / _GIGABYTE]


def refusal(n: int) -> float:
    """Seconds to refuse an ID column used as a factor, with the address space capped at 2 GB."""
    resource.setrlimit(resource.RLIMIT_AS, (int(2 * _GIGABYTE),) * 2)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=n), "arm": np.arange(n) % 2, "id": np.arange(n)})
    start = time.process_time()
    try:
        SDLearning.from_formula("y ~ C(id)", frame, "arm")
    except InputError as error:
        if "C(id)" in str(error):
            return time.process_time() - start
        raise
    raise AssertionError("The design was not refused.")


def _in_fresh_process(call: str) -> Any:
    code = f"from benchmarks.speed import *\nwith threadpool_limits(1): print(json.dumps({call}))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code]))


def measure(runs: int, seed: int) -> pd.DataFrame:
    small, large = (_in_fresh_process(f"large_fit({n}, {seed})") for n in (100_000, 1_000_000))
    refused = _in_fresh_process("refusal(200_000)")
    default, single, peer = default_fit(runs, seed)
    clustered, summary, unclustered = clustered_fit(runs, seed)
    rows = [
        ("default fit, n=1,000, p=5", "LinearDML", default, peer),
        ("the same with repeats=1", "LinearDML", single, peer),
        ("penalised fit, n=200, p=120", "SparseLinearDML", *penalised_fit(runs, seed)),
        ("known nuisances, n=100,000, p=20, K=4", "bare WLS", *known_nuisances(runs, seed)),
        ("2,000 clusters, n=10,000, p=200", "no clusters", clustered, unclustered),
        ("its summary()", "its fit", summary, clustered),
        ("default fit, n=1,000,000, p=20, K=4", "n=100,000", large[0], small[0]),
        ("import sdlearn", "import statsmodels.api", *import_time(runs)),
        ("peak memory at n=1,000,000 (GB)", "3 GB", large[1], 3),
        ("refusing 200,000 levels under a 2 GB cap", "2 seconds", refused, 2),
    ]
    table = pd.DataFrame(rows, columns=["task", "against", "ours", "theirs"])
    return table.assign(ratio=table.ours / table.theirs)


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=7)
    warnings.simplefilter("ignore")  # printing the peers' many warnings would count against them
    with threadpool_limits(1):
        harness.publish("speed", measure(options.runs, options.seed), options)
