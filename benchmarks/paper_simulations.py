"""The paper's Tables 2 and 3 and its prediction-error figure: 24 cells, 10,000 test rows."""

from __future__ import annotations

from functools import partial

import pandas as pd

from benchmarks import harness
from benchmarks.paper_methods import lasso, paper_pair
from sdlearn.simulation import paper_scenario, run_study

if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=100)
    tables = []
    for number in range(1, 9):
        sizes = (30, 60, 120) if number <= 6 else (20, 40, 60)
        methods = paper_pair("lasso" if number in (5, 6) else None)
        methods |= {"default, no weights": partial(lasso, variance=None), "default": lasso}
        table = run_study(
            {f"{number}/{p}": paper_scenario(number, p) for p in sizes},
            methods,
            options.runs,
            baseline="default, no weights",
            directory=harness.runs_folder() / f"scenario_{number}",
            random_state=options.seed,
            n_jobs=options.jobs,
        )
        tables.append(table)
    harness.publish("paper_simulations", pd.concat(tables).drop(columns="error"), options)
