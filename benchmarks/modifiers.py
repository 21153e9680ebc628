"""Screening, shrunken subgroups and risk groups, mostly on benchtm.

Parts: 1, the screen's level; 2, its power; 3, shrinkage on bonsaiforest2's scenarios; 4, risk
groups under no heterogeneity; 5, the real outcomes, re-randomised. All have ``repeats=1``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import sdlearn.formula.api as sdf
from benchmarks import benchtm, harness
from benchmarks.designs import CORE
from benchmarks.public_data import OUTCOMES
from sdlearn import RDLearning
from sdlearn.results.saving import record_of

QUICK = {"repeats": 1, "main_effect": "spline", "variance": "loglinear"}
_UNEQUAL_RISKS = "risks of 5% and 30%"
_CUTS = {"X11": [0.4615], "X14": [0.2479, 0.3334], "X17": [0.5889]}


def _maximum_test(
    results: Any, rng: np.random.Generator, covariates: pd.DataFrame
) -> tuple[float, str]:
    """Our own version of that in R's coin: the doubly robust scores against each column."""
    values = record_of(results).analysis.scores.values
    scores, columns = (
        values[:, 1] - values[:, 0],
        pd.get_dummies(covariates, prefix_sep=" ").astype(float),
    )
    standard = ((columns - columns.mean()) / columns.std()).fillna(0).to_numpy()
    sizes = abs(np.vstack([scores, rng.permuted(np.tile(scores, (999, 1)), axis=1)]) @ standard)
    return float(np.mean(sizes.max(axis=1) >= sizes[0].max())), columns.columns[
        sizes[0].argmax()
    ].split()[0]


def screening(case: str, rng: np.random.Generator, strength: float) -> list[harness.Record]:
    if case == "funnel":
        made = replace(
            CORE["funnel"], effects=lambda: CORE["funnel"].effects() * strength / 7
        ).draw(rng, 500)
        columns = np.column_stack([made.exog[:, 1:], rng.uniform(-1, 1, (500, 25))])
        trial = pd.DataFrame(columns, columns=[f"X{k}" for k in range(1, 31)]).assign(
            y=made.outcome, arm=made.arm
        )
        true, link = {"X1", "X3"}, "identity"
    elif case == _UNEQUAL_RISKS:
        trial = pd.DataFrame(rng.normal(size=(400, 8)), columns=[f"X{k}" for k in range(1, 9)])
        arm, true, link = rng.integers(0, 2, 400), set(), "identity"
        trial = trial.assign(y=1 * (rng.random(400) < 0.05 + 0.25 * arm), arm=arm)
    else:
        kind, _, shape = case.partition(", ")
        shape = shape or rng.choice(benchtm.SHAPES)
        trial, true = benchtm.draw(rng, kind, shape, strength), benchtm.modifiers(kind, shape)
        link = "logit" if kind == "binary" else "identity"
    controls = "~ " + " + ".join(trial.columns.drop(["y", "arm"]))
    results = sdf.sdlearning(
        "y ~ 1",
        trial,
        "arm",
        controls=controls,
        link=link,
        **QUICK | ({"variance": None} if link == "logit" else {}),
    ).fit()
    found, (pvalue, first) = (
        results.screen_modifiers(),
        _maximum_test(results, rng, trial.drop(columns=["y", "arm"])),
    )
    return [
        {
            "rejects": found.pvalue < 0.05,
            "first": found.summary_frame().index[0] in true,
            "maximum_rejects": pvalue < 0.05,
            "maximum_first": first in true,
        }
    ]


def _subgroups(patients: pd.DataFrame) -> pd.DataFrame:
    cut = {name: pd.cut(patients[name], [-np.inf, *edges, np.inf]) for name, edges in _CUTS.items()}
    return patients[["X1", "X2", "X4", "X8"]].assign(**cut)


def shrinkage(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial, (patients, effects) = (
        benchtm.draw(rng, "continuous", "step", float(case)),
        benchtm.population("continuous", "step", float(case)),
    )
    results = sdf.rdlearning(
        "y ~ 1",
        trial,
        "arm",
        controls=benchtm.FORMULA.removeprefix("y "),
        main_effect="lasso",
        repeats=1,
    ).fit()
    frame, levels = (
        results.subgroup_effects(_subgroups(trial), shrink=True).summary_frame(),
        _subgroups(patients),
    )
    truth = np.array(
        [effects[levels[row.variable] == row.level].mean() for row in frame.itertuples()]
    )
    covered = harness.covers(frame, truth)
    return [
        {
            "square": np.mean((frame.effect - truth) ** 2),
            "plain_square": np.mean((frame.plain_effect - truth) ** 2),
            "coverage": covered.mean(),
            "modifier_coverage": covered[frame.variable == "X11"].mean(),
        }
    ]


def risk_groups(case: str, rng: np.random.Generator) -> list[harness.Record]:
    x, arm = rng.normal(size=(200, 20)), rng.integers(0, 2, 200)
    level = x[:, :3].sum(axis=1) / 2
    y = (
        level + arm + rng.normal(size=200)
        if case == "continuous"
        else 1.0 * (rng.logistic(size=200) < level - 1)
    )
    results = RDLearning(
        y, np.ones((200, 1)), arm, controls=x, main_effect="lasso", repeats=1
    ).fit()
    return [{"rejects": results.risk_groups().summary_frame().pvalue_interaction[0] < 0.05}]


def real(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial = OUTCOMES[case].dealt(rng, unequal=bool(rng.integers(2)))
    results = sdf.sdlearning(OUTCOMES[case].formula, trial, "arm", **QUICK).fit()
    verdicts = results.who_benefits(arm=1).shares
    return [
        {
            "screen_rejects": results.screen_modifiers().pvalue < 0.05,
            "any_verdict": verdicts.unclear < 1,
        }
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=100, part=(1, 2, 3, 4, 5))
    shapes = [f"{kind}, {shape}" for kind in ("continuous", "binary") for shape in benchtm.SHAPES]
    name, work, cases = [
        (
            "screen_level",
            lambda case, rng: screening(case, rng, 0),
            ["continuous", "binary", "funnel", _UNEQUAL_RISKS],
        ),
        ("screen_power", lambda case, rng: screening(case, rng, 2), [*shapes, "funnel"]),
        ("shrinkage", shrinkage, ["0", "1", "2"]),
        ("risk_groups", risk_groups, ["continuous", "binary"]),
        ("modifiers_real", real, list(OUTCOMES)),
    ][options.part - 1]
    harness.publish(
        name, harness.means_by_case(harness.repeat(name, work, cases, options)), options
    )
