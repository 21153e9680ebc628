"""The largest analyses against one default fit of the same data, in CPU seconds on one thread.

With ``--against DIR``, also the default fit against that of another checkout, in turns.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import sdlearn.formula.api as sdf
from benchmarks import harness

Row = tuple[str, str, float, float]
# It runs in either checkout, so it uses only public names.
_FIT = """
import sys, time, numpy as np, sdlearn, threadpoolctl
assert sdlearn.__file__.startswith(sys.argv[1]), f"No sdlearn in {sys.argv[1]}"
rng = np.random.default_rng(int(sys.argv[3]))
for n in (200, int(sys.argv[2])):  # the first pays for lazy imports
    x, arm = np.column_stack([np.ones(n), rng.normal(size=(n, 5))]), rng.integers(0, 2, n)
    y = x[:, 1] * x[:, 2] + arm * x[:, 3] + np.exp(x[:, 4] / 2) * rng.normal(size=n)
    with threadpoolctl.threadpool_limits(1):
        start = time.process_time()
        sdlearn.SDLearning(y, x, arm).fit()
print(time.process_time() - start)
"""


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _fitted(formula: str, trial: pd.DataFrame, **options: Any) -> tuple[Any, float]:
    return _timed(lambda: sdf.sdlearning(formula, trial, "arm", **options).fit())


def _trial(rng: np.random.Generator, n: int, p: int, n_arms: int = 2) -> pd.DataFrame:
    """The effect is curved in x0, and linear in the others."""
    x, arm = rng.normal(size=(n, p)), rng.integers(0, n_arms, n)
    slopes = rng.normal(size=(n_arms, p)) / np.sqrt(2 * p)
    y = x[:, 1] + np.sum(x * slopes[arm], axis=1) + (arm > 0) * x[:, 0] ** 2 / 3
    return pd.DataFrame(x).add_prefix("x").assign(arm=arm, y=y + rng.normal(size=n))


def shrinking(rng: np.random.Generator) -> Iterator[Row]:
    levels = pd.DataFrame(rng.integers(0, 100, (5_000, 10))).add_prefix("g").astype("category")
    trial = _trial(rng, len(levels), 5).join(levels)
    for name, controls in ("as controls", "~ " + " + ".join(levels)), ("not in the model", None):
        results, fit = _fitted("y ~ x0 + x1 + x2 + x3 + x4", trial, controls=controls)
        seconds = _timed(partial(results.subgroup_effects, levels, shrink=True))[1]
        yield f"shrinking 10 variables of 100 levels, {name}, n=5,000", "its fit", seconds, fit
    plain = _timed(partial(results.subgroup_effects, levels))[1]
    yield "the same without shrinking", "its fit", plain, fit


def trees(rng: np.random.Generator) -> Iterator[Row]:
    for p, n_factors, n_arms in (5, 0, 2), (10, 0, 2), (10, 0, 3), (5, 3, 2), (10, 5, 3):
        trial, names = _trial(rng, 20_000, p, n_arms), [f"x{j}" for j in range(p)]
        for name, count in zip(names[p - n_factors :], (7, 4, 12, 3, 5), strict=False):
            trial[name] = pd.qcut(trial[name], count, labels=False).astype("category")
        results, fit = _fitted("y ~ I(x0**2) + " + " + ".join(names), trial)
        seconds = _timed(partial(results.policy, depth=4, budget=0.3))[1]
        task = f"depth 4 with a budget, n=20,000, {p} variables, {n_factors} factors, K={n_arms}"
        yield task, "its fit", seconds, fit


def tipping(rng: np.random.Generator) -> Iterator[Row]:
    trial = _trial(rng, 2_000, 5)
    trial["y"] = trial.y.mask(rng.random(len(trial)) < 0.2)
    results, fit = _fitted("y ~ x0 + x1 + x2 + x3 + x4", trial, dropout="auto")
    seconds = _timed(lambda: str(results.tipping_point(np.linspace(-3, 3, 101)).summary()))[1]
    yield "tipping point with 101 shifts and its summary, n=2,000", "its fit", seconds, fit


def default_fits(other: Path, runs: int, seed: int) -> Iterator[Row]:
    def seconds(root: Path, n: int) -> float:
        command = [sys.executable, "-W", "ignore", "-c", _FIT, str(root), str(n), str(seed)]
        environment = os.environ | {"PYTHONPATH": str(root)}
        return float(subprocess.check_output(command, cwd=root, env=environment))

    roots = Path(__file__).resolve().parents[1], other.resolve()
    for n in 1_000, 20_000:
        ours, theirs = np.median([[seconds(one, n) for one in roots] for _ in range(runs)], axis=0)
        yield f"default fit, n={n:,}, p=5", "the other checkout", ours, theirs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--runs", type=int, default=5, help="turns of each checkout")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    generator = np.random.default_rng(options.seed)
    _fitted("y ~ x0", _trial(generator, 200, 2))  # pays for lazy imports
    with threadpool_limits(1):
        rows = [row for task in (shrinking, trees, tipping) for row in task(generator)]
    if options.against:
        rows += default_fits(options.against, options.runs, options.seed)
    table = pd.DataFrame(rows, columns=["task", "against", "ours", "theirs"])
    harness.publish("analysis_speed", table.assign(ratio=table.ours / table.theirs), options)
