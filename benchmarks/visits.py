"""The effect at the last visit.

Part 1 is its coverage when those who do badly leave. Part 2 times the mixed model against R's
``gls``, and needs Rscript with nlme.
"""

from __future__ import annotations

import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import harness
from sdlearn.runtime import single_threaded

METHODS = ("aipw", "mmrm", "jump_to_reference")
_GLS = """
rows <- transform(na.omit(read.csv(commandArgs(TRUE))), f = factor(visit))
seconds <- system.time(fit <- nlme::gls(
  y ~ 0 + f + f:(arm + base), rows,
  correlation = nlme::corSymm(form = ~ visit | id), weights = nlme::varIdent(form = ~ 1 | f)
))
cat(seconds[["user.self"]], coef(fit)[[paste0("f", max(rows$visit), ":arm")]])
"""


@dataclass(frozen=True)
class Design:
    """The effect grows to 1. `spread` is the treated arm's standard deviation over the other's."""

    n: int
    share: float = 0.5
    skewed: bool = False
    spread: float = 1.0
    n_visits: int = 4

    def trial(self, rng: np.random.Generator, n: int | None = None) -> pd.DataFrame:
        n, count = n or self.n, self.n_visits
        arm, base, visits = 1 * (rng.random(n) < self.share), rng.normal(size=n), np.arange(count)
        steps = rng.gamma(2, 0.5**0.5, (n, count)) - 2**0.5 if self.skewed else None
        noise = (rng.normal(size=(n, count)) if steps is None else steps).cumsum(axis=1)
        y = np.outer(base, 1 - visits / count) + np.outer(arm, (visits + 1) / count)
        y += noise * np.where(arm, self.spread, 1)[:, None]
        chance = np.where(noise < 0, np.where(arm, 1.0, 0.4)[:, None], 0.15) / count
        y[:, 1:][(rng.random((n, count)) < chance).cumsum(axis=1)[:, :-1] > 0] = np.nan
        patients = pd.DataFrame({"id": range(n), "arm": arm, "base": base})
        rows = patients.loc[patients.index.repeat(count)].reset_index(drop=True)
        return rows.assign(visit=np.tile(visits + 1, n), y=y.ravel())


DESIGNS = {
    "60 patients": Design(60),
    "300 patients": Design(300),
    "300, skewed, 2:1": Design(300, 2 / 3, skewed=True),
    "300, 2:1, the smaller arm twice as variable": Design(300, 2 / 3, spread=0.5),
}


def coverage(case: str, rng: np.random.Generator) -> list[harness.Record]:
    design, records = DESIGNS[case], []
    results = sdf.rdlearning(
        "y ~ C(visit)",
        design.trial(rng),
        "arm",
        controls="~ base",
        groups="id",
        time="visit",
        dropout="auto",
        main_effect="~ C(visit) * base",
        repeats=1,
    ).fit()
    # Under a jump to reference, only those who stay keep the effect.
    many = design.trial(np.random.default_rng(0), 40_000)
    stay = many.y[(many.arm == 1) & (many.visit == design.n_visits)].notna().mean()
    for method, truth in zip(METHODS, (1, 1, stay), strict=True):
        one = results.average_effect(method=method, at=design.n_visits).summary_frame()
        error = one.effect[0] - truth
        records.append(
            {"method": method, "bias": error, "square": error**2, "std_err": one.std_err[0]}
            | {"coverage": harness.covers(one, truth)[0]}
        )
    return records


def speed(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial = Design(1000, n_visits=8).trial(rng)
    with TemporaryDirectory() as folder:
        trial.to_csv(path := Path(folder, "trial.csv"), index=False)
        printed = subprocess.check_output(["Rscript", "-e", _GLS, path], text=True)
    theirs, effect = map(float, printed.split())
    start = time.process_time()
    with single_threaded():
        results = sdf.sdlearning("y ~ base", trial, "arm", groups="id", time="visit").fit()
        fitted = time.process_time()
        found = results.average_effect(method="mmrm", at=8).summary_frame()
    end = time.process_time()
    return [
        {
            "gls": theirs,
            "alone": (end - fitted) / theirs,
            "with_fit": (end - start) / theirs,
            "difference": abs(found.effect[0] - effect),
        }
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=300, part=(1, 2))
    if options.part == 1:
        runs = harness.repeat("last_visit", coverage, list(DESIGNS), options)
        table = harness.means_by_case(runs, "method")
        spread = np.sqrt(table.pop("square") - table.bias**2)
        harness.publish("last_visit", table.assign(over_spread=table.std_err / spread), options)
    else:
        runs = harness.repeat("mixed_speed", speed, ["1,000 patients, 8 visits"], options)
        harness.publish("mixed_speed", harness.means_by_case(runs), options)
