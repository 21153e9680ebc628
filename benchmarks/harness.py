"""What the benchmarks share: arguments, resumable repetition, and result tables."""

from __future__ import annotations

import argparse
import json
import subprocess
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sdlearn.runtime import progress, single_threaded


def git(*words: str) -> str:
    folder = Path(__file__).parents[1]
    return subprocess.check_output(["git", *words], cwd=folder, text=True).strip()


@cache
def commit() -> str:
    """The commit of the code that is running. A plus marks changes that are not committed."""
    changed = git("status", "--porcelain", "--", "sdlearn", "benchmarks/*.py")
    return git("rev-parse", "--short=7", "HEAD") + "+" * bool(changed)


def runs_folder() -> Path:
    """One for each commit, so that no study resumes from the runs of other code."""
    folder = Path(__file__).parent / ".runs" / commit()
    folder.mkdir(exist_ok=True, parents=True)
    return folder


RESULTS = Path(__file__).parent / "results"
ACTG_COVARIATES = (
    "age + wtkg + karnof + cd40 + cd80 + hemo + homo + drugs + race + gender + str2 + symptom"
)

Record = dict[str, Any]


def arguments(description: str | None, runs: int, **choices: tuple[int, ...]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    for name, values in choices.items():
        parser.add_argument(f"--{name}", type=int, choices=values, default=values[0])
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    return parser.parse_args()


def _one(work: Callable[..., list[Record]], case: str, run: int, seed: int) -> Record:
    rng = np.random.default_rng([seed, zlib.crc32(case.encode()), run])
    with single_threaded(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {"case": case, "run": run, "records": work(case, rng)}


def repeat(
    name: str, work: Callable[..., list[Record]], cases: list[str], options: argparse.Namespace
) -> pd.DataFrame:
    """Call ``work(case, rng)`` for every case and run. A case's data depend on its name alone."""
    path, done = runs_folder() / f"{name}-{options.seed}.jsonl", {}
    for line in path.read_text().splitlines() if path.exists() else []:
        if line.endswith("]}"):
            entry = json.loads(line)
            done[entry["case"], entry["run"]] = entry["records"]
    wanted = [(case, run) for case in cases for run in range(options.runs)]
    # Run by run, so that a study that is stopped early has some of every case.
    left = sorted((key for key in wanted if key not in done), key=lambda key: key[1])
    jobs = [delayed(_one)(work, *key, options.seed) for key in left]
    with progress(name, len(jobs)) as advance, path.open("a") as file:
        for entry in Parallel(options.jobs, return_as="generator_unordered")(jobs):
            line = json.dumps(entry, default=lambda value: value.tolist())
            done[entry["case"], entry["run"]] = json.loads(line)["records"]
            print(f"\n{line}", end="", file=file, flush=True)
            advance()
    return pd.DataFrame([{"case": c, "run": r, **one} for c, r in wanted for one in done[c, r]])


def publish(name: str, table: pd.DataFrame, options: argparse.Namespace) -> None:
    """Print the table. Only seed 0 is kept: other seeds are for trying out changes."""
    print(table.round(3).to_string(index=False))
    if options.seed == 0:
        RESULTS.mkdir(exist_ok=True)
        made = table.assign(commit=commit())
        made.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")


def means_by_case(runs: pd.DataFrame, *more: str) -> pd.DataFrame:
    """Each column's mean, with the number of runs."""
    groups = runs.drop(columns="run").groupby(["case", *more], sort=False)
    return pd.concat([groups.size().rename("runs"), groups.mean()], axis=1).reset_index()


def stacked(runs: pd.DataFrame, column: str) -> np.ndarray:
    return np.array(runs[column].tolist(), dtype=float)


def coverage(covered: np.ndarray, prefix: str) -> Record:
    """From runs × coefficients: the mean, its Monte Carlo error, and the worst coefficient."""
    by_run = covered.mean(axis=1)
    return {
        prefix: by_run.mean(),
        f"{prefix}_se": by_run.std(ddof=1) / np.sqrt(len(by_run)),
        f"{prefix}_worst": covered.mean(axis=0).min(),
    }


def ratio(top: np.ndarray, bottom: np.ndarray, name: str) -> Record:
    """A ratio of paired means, with its Monte Carlo error."""
    value = top.sum() / bottom.sum()
    error = (top - value * bottom).std(ddof=1) / np.sqrt(len(top)) / bottom.mean()
    return {name: value, f"{name}_se": error}


def covers(frame: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((frame.ci_lower <= truth) & (truth <= frame.ci_upper)).to_numpy()


def advises_sandwich(results: Any) -> bool:
    return "cov_type='sandwich'" in results.summary().extra_txt
