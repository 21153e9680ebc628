"""The paper's pair on its four-arm scenarios, with a group penalty and not an elementwise one.

The paper says only "LASSO". The data sets are those of `benchmarks.paper_simulations`.
"""

from __future__ import annotations

from benchmarks import harness
from benchmarks.paper_methods import paper_pair
from sdlearn.simulation import paper_scenario, run_study

if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=100)
    table = run_study(
        {f"{number}/{p}": paper_scenario(number, p) for number in (7, 8) for p in (20, 40, 60)},
        paper_pair(None, group=True),
        options.runs,
        directory=harness.runs_folder() / "group_penalty",
        random_state=options.seed,
        n_jobs=options.jobs,
    )
    harness.publish("paper_group_penalty", table.drop(columns="error"), options)
