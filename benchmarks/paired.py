"""Has a published result moved? ``python -m benchmarks.paired NAME MODULE [its arguments]``.

About 30 of the study's runs, spread over its cases, are made on the same data by today's code and
by the commit that made ``results/NAME.csv``. It has moved if some figure's paired t statistic is
over 3, and its mean has changed by over 2%. The verdict is added to ``paired.csv``.
"""

from __future__ import annotations

import contextlib
import json
import os
import runpy
import subprocess
import sys
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

RUNS, _LARGE_T, _MATERIAL = 30, 3, 0.02
_TIMES = "seconds|run$"


class _EnoughError(Exception):
    """The rest of the study is not needed."""


def _figures(records: list[dict[str, Any]]) -> dict[str, float]:
    """One run's numbers, by their names and any labels."""
    found = {}
    for record in records:
        labels = [one for one in record.values() if isinstance(one, str)]
        for name, value in record.items():
            if value is not None and not isinstance(value, str) and np.size(value):
                found[", ".join([*labels, name])] = float(np.mean(value))
    return found


def probe(module: str, out: Path) -> None:
    """Runs in either checkout, and so relies only on what every commit's harness has."""
    from benchmarks import harness
    from sdlearn import simulation

    runs, run_study = [], simulation.run_study

    def repeat(name: str, work: Any, cases: list[str], options: Any) -> None:
        for k in range(RUNS):
            run, case = divmod(k * max(len(cases), RUNS) // RUNS, len(cases))
            rng = np.random.default_rng([options.seed, zlib.crc32(cases[case].encode()), run])
            runs.append(_figures(work(cases[case], rng)))
        raise _EnoughError

    def study(*given: Any, **options: Any) -> pd.DataFrame:
        table = run_study(*given, **options | {"per_run": True, "directory": None, "n_jobs": 1})
        for _, rows in table.groupby(["design", "run"], sort=False):
            runs.append(_figures(rows.drop(columns=["design", "warning"]).to_dict("records")))
        return table

    harness.repeat, harness.publish, simulation.run_study = repeat, lambda *_: None, study
    warnings.simplefilter("ignore")
    with contextlib.suppress(_EnoughError):
        runpy.run_module(module, run_name="__main__")
    out.write_text(json.dumps(runs))


def _runs(checkout: Path, command: list[str], out: Path) -> pd.DataFrame:
    call = "import runpy, sys; runpy.run_path(sys.argv.pop(1), run_name='probe')"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    words = [sys.executable, "-c", call, __file__, str(out), *command]
    subprocess.run(words, cwd=checkout, env=environment, check=True)
    return pd.DataFrame(json.loads(out.read_text()))


def compare(name: str, command: list[str]) -> dict[str, Any]:
    from benchmarks import harness

    made_by = pd.read_csv(harness.RESULTS / f"{name}.csv", dtype=str).commit[0].rstrip("+")
    with tempfile.TemporaryDirectory() as folder:
        then, out = Path(folder, "then"), Path(folder, "runs.json")
        harness.git("clone", "-q", ".", str(then))
        harness.git("-C", str(then), "checkout", "-q", made_by)
        before, after = (_runs(one, command, out) for one in (then, Path(__file__).parents[1]))
    gaps = (after - before).dropna(axis=1, how="all")
    gaps = gaps.drop(columns=gaps.filter(regex=_TIMES))
    change = gaps.mean() / before[gaps.columns].abs().mean()
    statistic = (gaps.mean() / gaps.sem()).where(change.abs() > _MATERIAL).fillna(0)
    figure = statistic.abs().idxmax()
    return {
        "result": name,
        "made_by": made_by,
        "compared_with": harness.commit(),
        "runs": len(gaps),
        "figure": figure,
        "change": round(change.fillna(0)[figure], 3),
        "t": round(statistic[figure], 1),
        "moved": abs(statistic[figure]) > _LARGE_T,
    }


if __name__ == "probe":
    target = Path(sys.argv.pop(1))
    probe(sys.argv.pop(1), target)
elif __name__ == "__main__":
    verdict, path = compare(sys.argv[1], sys.argv[2:]), Path(__file__).with_name("paired.csv")
    print(verdict)
    pd.DataFrame([verdict]).to_csv(path, mode="a", header=not path.exists(), index=False)
