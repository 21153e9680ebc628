"""The power of trials whose size was planned from a pilot of 400 patients.

Each run fits a pilot in which the treatment does nothing, asks for 80% power at the design's
effect, and runs one trial of that size with that effect. The range is held to the size that the
spread of those trials' estimates implies. Real outcomes have the default learners, and the
others quick ones; all have ``repeats=1``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.modifiers import QUICK
from benchmarks.populations import POPULATIONS

PILOT, CLUSTER, HORIZON = 400, 10, 2.0
Draw = Callable[[np.random.Generator, np.ndarray, float], pd.DataFrame]


def _patients(rng: np.random.Generator, arm: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(rng.uniform(-1, 1, (len(arm), 2)), columns=["x0", "x1"]).assign(arm=arm)


def _noisy_arm(rng: np.random.Generator, arm: np.ndarray, effect: float) -> pd.DataFrame:
    trial = _patients(rng, arm)
    noise = (1 + arm) * np.exp(1.2 * trial.x1) * rng.normal(size=len(arm))
    return trial.assign(y=2 * trial.x0 + trial.x1**2 + effect * arm * trial.x0 + noise)


def _dropout(rng: np.random.Generator, arm: np.ndarray, effect: float) -> pd.DataFrame:
    trial = _patients(rng, arm)
    y = trial.x0 + effect * arm + rng.exponential(size=len(arm))
    return trial.assign(y=y.mask(rng.random(len(arm)) < 0.2 + 0.1 * arm + 0.15 * trial.x0))


def _events(rng: np.random.Generator, arm: np.ndarray, effect: float) -> pd.DataFrame:
    trial = _patients(rng, arm)
    risk = 0.2 * np.exp(0.6 * trial.x0 + effect * arm)
    return trial.assign(y=1 * (rng.random(len(arm)) < risk))


def _modified_events(rng: np.random.Generator, arm: np.ndarray, effect: float) -> pd.DataFrame:
    trial = _patients(rng, arm)
    risk = 0.2 * np.exp((0.4 + effect * arm) * trial.x0)
    return trial.assign(y=1 * (rng.random(len(arm)) < risk))


def _censored(rng: np.random.Generator, arm: np.ndarray, effect: float) -> pd.DataFrame:
    """The treatment adds `effect` to the chance of being event-free at the horizon."""
    trial = _patients(rng, arm)
    rate = -np.log(0.5 + 0.25 * trial.x0 + effect * arm) / HORIZON
    time, end = rng.exponential(1 / rate), rng.exponential(5 * np.exp(0.5 * trial.x1 - 0.3 * arm))
    return trial.assign(y=np.minimum(time, end), status=1 * (time < end))


def _clusters(rng: np.random.Generator, arm: np.ndarray, effect: float) -> pd.DataFrame:
    site = np.arange(len(arm)).repeat(rng.integers(4, 2 * CLUSTER - 3, len(arm)))
    trial = _patients(rng, arm[site]).assign(site=site)
    noise = 0.5 * rng.normal(size=len(arm))[site] + rng.normal(size=len(site))
    return trial.assign(y=trial.x0 + effect * trial.arm + noise)


def _real(name: str, term: str | None) -> Draw:
    def draw(rng: np.random.Generator, arm: np.ndarray, effect: float) -> pd.DataFrame:
        trial = POPULATIONS[name].draw(rng, len(arm)).assign(arm=arm)
        centred = trial[term] - POPULATIONS[name].frame[term].mean() if term else 1
        return trial.assign(y=trial.y + effect * arm * centred)

    return draw


@dataclass(frozen=True)
class Case:
    draw: Draw
    term: str | None
    effect: float
    options: dict[str, Any] = field(default_factory=dict)
    share: float = 0.5

    def fit(self, rng: np.random.Generator, n: int, share: float, effect: float) -> Any:
        trial = self.draw(rng, rng.permutation(1 * (np.arange(n) < share * n)), effect)
        formula = "y ~ " + " + ".join(trial.filter(regex="^x"))
        options = self.options | ({} if "chance" in trial else QUICK) | {"repeats": 1}
        return sdf.sdlearning(formula, trial, "arm", **options).fit()


_SURVIVAL = {"status": "status", "horizon": HORIZON, "estimand": "survival"}
CASES = {
    "slope, unequal variance": Case(_noisy_arm, "x0", 0.4),
    "the same, planned 2:1": Case(_noisy_arm, "x0", 0.4, share=2 / 3),
    "average, dropout": Case(_dropout, None, 0.25, {"dropout": "auto"}),
    "risk ratio of 0.6": Case(_events, None, np.log(0.6), {"link": "log"}),
    "slope of a risk ratio": Case(_modified_events, "x0", -0.7, {"link": "log"}),
    "survival, censored": Case(_censored, None, 0.11, _SURVIVAL),
    "average, clusters": Case(_clusters, None, 0.4, {"groups": "site"}),
    "real wages, slope": Case(_real("wages", "x0"), "x0", 22.0),
    "real net assets, slope": Case(_real("net assets", "x0"), "x0", 0.3),
    "real doctor visits, average": Case(_real("doctor visits", None), None, 1.0),
}


def one_run(name: str, rng: np.random.Generator) -> list[harness.Record]:
    case = CASES[name]
    is_ratio, units = "link" in case.options, PILOT // (CLUSTER if "groups" in case.options else 1)
    effect = np.exp(case.effect) if is_ratio else case.effect
    pilot = case.fit(rng, units, 0.5, 0.0)
    plan = pilot.sample_size(case.term, effect=effect, allocation=case.share)
    trial = case.fit(rng, plan.n, case.share, case.effect)
    if case.term is None:
        row = trial.average_effect("ratio" if is_ratio else "difference").summary_frame().iloc[0]
        estimate = np.log(row.effect) if is_ratio else row.effect
    else:
        row = trial.summary_frame().set_index("term").loc[case.term]
        estimate = row.coef
    sizes = plan.summary_frame().iloc[0][["n", "n_lower", "n_upper", "n_ordinary"]].astype(float)
    square = plan.n * (estimate - case.effect) ** 2
    return [{"rejects": bool(row.pvalue < 0.05), "square": square, **sizes}]


def summarise(name: str, runs: pd.DataFrame) -> harness.Record:
    needed = runs.square.mean() * (stats.norm.ppf([0.975, 0.8]).sum() / CASES[name].effect) ** 2
    return {
        "case": name,
        "runs": len(runs),
        "power": runs.rejects.mean(),
        "size": runs.n.median(),
        "ordinary": runs.n_ordinary.median(),
        "range_covers": np.mean((runs.n_lower <= needed) & (needed <= runs.n_upper)),
    }


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=400)
    found = harness.repeat("planning", one_run, list(CASES), options)
    rows = [summarise(*one) for one in found.groupby("case", sort=False)]
    harness.publish("planning", pd.DataFrame(rows), options)
