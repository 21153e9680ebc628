"""Coverage of average and subgroup effects at n = 600, where the effect is far from linear."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import sdlearn
import sdlearn.formula.api as sdf
from benchmarks import harness
from sdlearn.results.saving import record_of

N = 600
FORMULA = "y ~ x1 + x2 + x3 + sex"
BY = ["band", "sex", "region"]
NO_INTERACTION = ["sex", "region"]
TERMS = "~ x1 + x2 + x3"
# Formulas for nuisance models: fast, and wrong about the mean.
LINEAR = {"main_effect": TERMS, "variance": None, "repeats": 1}


@dataclass(frozen=True)
class Design:
    """The effect is a curve in x1, whose thirds are the bands; the spread follows the effect."""

    options: dict[str, Any]
    shares: tuple[float, ...] = (0.5, 0.5)
    binary: bool = False
    scale: str = "difference"
    confounded: bool = False
    clusters: int = 0
    deal_clusters: bool = False
    imputations: int = 0

    def patients(self, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
        """The covariates, and each patient's mean under every arm."""
        x1, x2, x3 = rng.uniform(-1, 1, (3, n))
        frame = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3})
        frame["band"] = np.digitize(x1, [-1 / 3, 1 / 3])
        frame["sex"] = rng.choice(2, n)
        frame["region"] = rng.choice(3, n, p=[0.6, 0.3, 0.1])
        frame["effect"] = 3 * x1**2 + (x1 > 0.4) - 0.5
        doses = np.linspace(0, 1, len(self.shares))
        means = (x1 + x2 + x2 * x3)[:, None] + np.outer(frame.effect, doses)
        return frame, expit(means / 2 - 1.5) if self.binary else means

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        frame, means = self.patients(rng, N)
        arm, shared = rng.choice(len(self.shares), N, p=self.shares), np.zeros(N)
        if self.confounded:
            arm = rng.binomial(1, expit(0.8 * frame.x1 - 0.6 * frame.x2))
        if self.clusters:
            sizes = rng.uniform(0.4, 1.6, self.clusters)
            frame["site"] = site = rng.choice(self.clusters, N, p=sizes / sizes.sum())
            if self.deal_clusters:
                arm = (rng.permutation(self.clusters) < self.shares[1] * self.clusters)[site] * 1
            shared = 0.6 * rng.normal(size=(self.clusters, 2))[site, arm]
        mean = means[np.arange(N), arm]
        noise = (0.75 + 0.5 * frame.effect) * rng.normal(size=N)
        y = rng.binomial(1, mean) if self.binary else mean + shared + noise
        return frame.assign(arm=arm, y=y)

    def fit(self, trial: pd.DataFrame, rng: np.random.Generator) -> Any:
        options = self.options | ({"groups": "site"} if self.clusters else {})
        if not self.imputations:
            return sdf.sdlearning(FORMULA, trial, "arm", **options).fit()
        lost = rng.random(N) < expit(-1 + trial.x1 + 0.5 * trial.arm).to_numpy()
        versions = (imputed(trial, lost, rng) for _ in range(self.imputations))
        return sdlearn.pool(
            sdf.sdlearning(FORMULA, one, "arm", **options).fit() for one in versions
        )


def imputed(trial: pd.DataFrame, lost: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """A bootstrap draw within each arm, from a regression that has the true mean and spread."""
    x1, x2, x3, effect = (trial[name].to_numpy() for name in ("x1", "x2", "x3", "effect"))
    groups = pd.get_dummies(trial[NO_INTERACTION], columns=NO_INTERACTION, drop_first=True)
    design = np.column_stack([np.ones(N), x1, x2, x3, x2 * x3, effect, groups]).astype(float)
    spread, y = 0.75 + 0.5 * effect, trial.y.to_numpy(copy=True)
    for own in (trial.arm.to_numpy() == arm for arm in (0, 1)):
        rows, gaps = rng.choice(np.flatnonzero(own & ~lost), (own & ~lost).sum()), own & lost
        fitted = design @ np.linalg.lstsq(design[rows] / spread[rows, None], (y / spread)[rows])[0]
        y[gaps] = fitted[gaps] + spread[gaps] * rng.choice(
            ((y - fitted) / spread)[rows], gaps.sum()
        )
    return trial.assign(y=y)


DESIGNS = {
    "default learners, one split": Design({"repeats": 1}),
    "linear models": Design(LINEAR),
    "D-Learning, one to two": Design({"main_effect": None, "variance": None}, (1 / 3, 2 / 3)),
    "four arms": Design(LINEAR, (0.25,) * 4),
    "0/1, difference": Design(LINEAR, (1 / 3, 2 / 3), binary=True),
    "0/1, risk ratio": Design(LINEAR, binary=True, scale="ratio"),
    "estimated propensities": Design(LINEAR | {"propensity": TERMS}, confounded=True),
    "rows within 20 sites": Design(LINEAR, clusters=20),
    "20 of 40 sites": Design(LINEAR, clusters=40, deal_clusters=True),
    "3 of 12 sites": Design(LINEAR, (0.75, 0.25), clusters=12, deal_clusters=True),
    "5 imputations": Design(LINEAR, imputations=5),
}


@cache
def truth(case: str) -> tuple[np.ndarray, np.ndarray]:
    """The average effects, and those of the subgroups in the order of their frame."""
    design = DESIGNS[case]
    frame, means = design.patients(np.random.default_rng(0), 1_000_000)

    def effects(rows: Any) -> np.ndarray:
        mean = means[rows].mean(axis=0)
        return mean[1:] / mean[0] if design.scale == "ratio" else mean[1:] - mean[0]

    levels = [rows for name in BY for rows in frame.groupby(name).indices.values()]
    return effects(slice(None)), np.concatenate([effects(rows) for rows in levels])


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    design, (average, by_level) = DESIGNS[case], truth(case)
    trial = design.draw(rng)
    results = design.fit(trial, rng)
    found = results.subgroup_effects(trial[BY], design.scale, joint=True)
    inner = record_of(found).subgroups  # one call then serves for both kinds of interval
    pointwise, joint, overall = (
        effects.frame(table)
        for effects, table in (
            (inner.effects, inner.effects.estimates.table(0.05)),
            (inner.effects, inner.table(0.05)),
            (inner.overall, inner.overall.estimates.table(0.05)),
        )
    )
    given = pointwise.ci_lower.notna().to_numpy()
    rejects = {one.name: one.pvalue < 0.05 for one in inner.variables}
    record = {
        "average": harness.covers(overall, average),
        "levels": harness.covers(pointwise, by_level),
        "given": given,
        "joint": harness.covers(joint, by_level)[given].all(),
        "rejects": [rejects[name] for name in NO_INTERACTION],
        "power": rejects["band"],
    }
    return [record]


def summarise(all_runs: pd.DataFrame) -> pd.DataFrame:
    """A level's coverage is among the runs in which it had an interval."""
    rows = []
    for case, runs in all_runs.groupby("case", sort=False):
        given = harness.stacked(runs, "given")
        levels = harness.stacked(runs, "levels").sum(axis=0) / given.sum(axis=0)
        rows.append(
            {
                "design": case,
                "runs": len(runs),
                "average": harness.stacked(runs, "average").mean(),
                "level_least": levels.min(),
                "level_most": levels.max(),
                "no_interval": 1 - given.mean(),
                "joint": runs.joint.mean(),
                "interaction_rejects": harness.stacked(runs, "rejects").mean(axis=0).max(),
                "interaction_power": runs.power.mean(),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=2_000, part=(0, 1, 2))
    # Part 1 is the default learners, which take most of the time; part 2 is the others.
    cases = [list(DESIGNS), list(DESIGNS)[:1], list(DESIGNS)[1:]][options.part]
    found = harness.repeat("effects", one_run, cases, options)
    name = ["effects", "effects_default", "effects_others"][options.part]
    harness.publish(name, summarise(found), options)
