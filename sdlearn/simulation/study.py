"""Run many methods on many designs, and summarise."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError, InputTypeError, SDLearnWarning, warn
from sdlearn.options import check_count, check_option
from sdlearn.runtime import progress
from sdlearn.simulation.checkpoint import Checkpoint, fingerprint
from sdlearn.simulation.runs import Design, Method, run_once
from sdlearn.simulation.scenarios import Scenario
from sdlearn.simulation.splits import TrialSplits

_Job = Callable[[], list[dict[str, Any]]]
_METRICS = ["value", "misclassification", "prediction_error"]


def run_study(
    designs: Mapping[str, Scenario | TrialSplits],
    methods: Mapping[str, Method],
    runs: int = 100,
    *,
    n_test: int = 10_000,
    baseline: str | None = None,
    per_run: bool = False,
    directory: str | os.PathLike[str] | None = None,
    random_state: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Score every method on the same repeated draws of every design.

    Work is spread by joblib, so ``with joblib.parallel_config(backend="dask"):`` sends it to a
    Dask cluster. The numbers depend on neither the back end nor the number of workers.

    Parameters
    ----------
    designs : dict
        From a name to a `Scenario` or `TrialSplits`.
    methods : dict
        From a name to a function of the training frame. It returns fitted results, or a function
        from the test frame to arms.
    runs : int, default 100
        Draws of each design.
    n_test : int, default 10000
        Test rows for a scenario.
    baseline : str, optional
        A method from which to give paired differences.
    per_run : bool, default False
        Whether to return every run, with its time, first warning and error, instead of means.
    directory : path, optional
        Where finished runs are kept. The same call resumes from them, once a few of them have come
        out the same again. A changed design, seed, method or library runs afresh.
    random_state : int, default 0
        The seed of the draws.
    n_jobs : int, optional
        Workers.

    Returns
    -------
    DataFrame
        A row for each ``design``, ``method`` and ``metric``, with the ``mean``, its ``std_err``,
        the counts of ``runs`` that finished and that ``failed``, and the first ``error``. With a
        `baseline`, also ``difference`` and ``difference_std_err``.

    Warns
    -----
    SDLearnWarning
        If any run failed.

    Examples
    --------
    >>> import sdlearn.formula.api as sdf
    >>> from sdlearn.simulation import paper_scenario, run_study
    >>> methods = {"D": lambda train: sdf.dlearning("y ~ x1 + x2", train, "arm").fit()}
    >>> table = run_study({"first": paper_scenario(1)}, methods, runs=5, n_test=500)
    >>> table.metric.tolist()
    ['value', 'misclassification', 'prediction_error']
    """
    _check_named("designs", designs, "a Scenario or TrialSplits", Design)
    _check_named("methods", methods, "a function of the training frame", Callable)
    check_count("runs", runs, 1)
    check_count("n_test", n_test, 1)
    check_count("random_state", random_state, 0)
    if baseline is not None:
        check_option("baseline", baseline, tuple(methods))

    def rerun(name: str, label: str, run: int) -> dict[str, Any]:
        return run_once(designs[name], name, {label: methods[label]}, run, random_state, n_test)[0]

    checkpoint, marks = Checkpoint(directory), {}
    done: dict[tuple[str, str, int], dict[str, Any]] = {}
    for name, label in product(designs, methods):
        mark = fingerprint(methods[label], name, label, random_state, n_test)
        marks[name, label], kept = checkpoint.resume(mark, partial(rerun, name, label))
        done |= {(name, label, run): record for run, record in kept.items()}
    jobs: list[_Job] = []
    for run, name in product(range(runs), designs):
        wanted = {label: one for label, one in methods.items() if (name, label, run) not in done}
        if wanted:
            jobs.append(partial(run_once, designs[name], name, wanted, run, random_state, n_test))
    with progress("Simulating", len(jobs)) as advance:
        for records in _as_they_finish(jobs, n_jobs):
            for record in records:
                record["fingerprint"] = marks[record["design"], record["method"]]
                done[record["design"], record["method"], record["run"]] = record
            checkpoint.add(records)
            advance()

    columns = ["design", "method", "run", *_METRICS, "seconds", "warning", "error"]
    in_order = [done[name, label, run] for name, label in marks for run in range(runs)]
    table = pd.DataFrame(in_order, columns=columns)
    failed = table[table["error"].notna()]
    if len(failed):
        first_failure = failed.iloc[0]
        warn(
            f"{len(failed)} of {len(table)} runs failed, and are counted in the table. The first "
            f"was {first_failure.method!r} on {first_failure.design!r}: {first_failure.error}",
            SDLearnWarning,
        )
    return table if per_run else _summarise(table, baseline)


def _as_they_finish(jobs: list[_Job], n_jobs: int | None) -> Iterator[list[dict[str, Any]]]:
    from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

    try:
        streaming = Parallel(n_jobs=n_jobs, return_as="generator_unordered")
    except ValueError:
        streaming = None
    if streaming is not None:
        yield from streaming(delayed(_run)(job) for job in jobs)
        return
    # The multiprocessing back end returns only whole lists, and cannot pickle a lambda by itself.
    size = 4 * effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs) as parallel:
        for start in range(0, len(jobs), size):
            batch = map(wrap_non_picklable_objects, jobs[start : start + size])
            yield from parallel(delayed(_run)(job) for job in batch)


def _run(job: _Job) -> list[dict[str, Any]]:
    return job()


def _check_named(name: str, named: Any, kind: str, types: Any) -> None:
    if not isinstance(named, Mapping) or not all(
        isinstance(key, str) and isinstance(value, types) for key, value in named.items()
    ):
        raise InputTypeError(f"{name} must be a dict from a name to {kind}.")
    if not named:
        raise InputError(f"{name} is empty.")


def _summarise(table: pd.DataFrame, baseline: str | None) -> pd.DataFrame:
    rows = []
    for design, of_design in table.groupby("design", sort=False):
        by_method = {k: v.set_index("run") for k, v in of_design.groupby("method", sort=False)}
        for method, runs in by_method.items():
            errors = runs["error"].dropna()
            for metric in _METRICS:
                values = runs[metric].astype(float)
                if metric != "value" and values.isna().all():
                    continue
                row = {"design": design, "method": method, "metric": metric}
                row |= {"mean": values.mean(), "std_err": values.sem()}
                if baseline is not None:
                    gaps = values - by_method[baseline][metric].astype(float)
                    row |= {"difference": gaps.mean(), "difference_std_err": gaps.sem()}
                row |= {"runs": values.count(), "failed": len(errors)}
                rows.append(row | {"error": errors.iloc[0] if len(errors) else np.nan})
    return pd.DataFrame(rows)
