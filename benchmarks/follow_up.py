"""Missing outcomes and competing risks, at 1,000 patients, with quick learners.

Part 1 is one outcome that may be missing, part 2 four visits with dropout, and part 3 competing
risks. Part 4 is one fit of 100,000 rows with each model wrong in turn, and the default fits' times.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.designs import CORE, COVARIATES

TERMS = " + ".join(COVARIATES)
QUICK = {"repeats": 1, "main_effect": "spline", "variance": "loglinear"}
DROPOUT = {
    "poor readings leave": "funnel",
    "at random": "funnel",
    "2:1, by covariate": "two_to_one",
    "confounded": "confounded",
}
COMPETING = ("risk", "time lost", "three arms, tied times", "heavy censoring, 2:1")
_CORRELATION = 0.75 ** abs(np.subtract.outer(range(4), range(4)))


def with_dropout(
    case: str, rng: np.random.Generator, n: int
) -> tuple[pd.DataFrame, Any, dict[str, Any]]:
    """An interim reading has a correlation of 0.9 with the final noise. A quarter are missing."""
    trial = CORE[DROPOUT[case]].draw(rng, n)
    data = pd.DataFrame(trial.exog[:, 1:], columns=COVARIATES).assign(
        arm=trial.arm, full=trial.outcome
    )
    spread = np.sqrt(trial.variance[np.arange(n), trial.arm])
    noise = (
        trial.outcome - trial.main_effect - (trial.arm - 0.5) * (trial.exog @ trial.truth)
    ) / spread
    reading = 0.9 * noise + np.sqrt(0.19) * rng.normal(size=n)
    stays = {
        "at random": np.full(n, 1.05),
        "2:1, by covariate": 1.3 + data.x1 - data.x3 * data.arm + 0.7 * reading,
    }.get(case, np.where(trial.arm, 0.6 + 1.2 * reading, 1.9))
    data = data.assign(
        y=data.full.where(rng.random(n) < expit(stays)), score=reading, interim=reading * spread
    )
    options = {"propensity": f"~ {TERMS}"} if trial.confounded else {}
    return data, trial.truth, options


def _measures(results: Any, truth: Any, average: Any, prefix: str = "") -> harness.Record:
    frame, overall = results.summary_frame(), results.average_effect().summary_frame()
    found = {
        "error": np.mean((frame.coef - truth) ** 2),
        "coefficients": harness.covers(frame, truth).mean(),
        "bias": np.mean(overall.effect - average),
        "average": harness.covers(overall, average).mean(),
    }
    return {prefix + name: value for name, value in found.items()}


def one_outcome(case: str, rng: np.random.Generator) -> list[harness.Record]:
    data, truth, options = with_dropout(case, rng, 1_000)
    kept = {"dropout": "auto"} | ({} if case == "at random" else {"auxiliary": "~ score + interim"})
    record: harness.Record = {}
    for prefix, outcome, more in (("", "y", kept), ("dropped_", "y", {}), ("full_", "full", {})):
        results = sdf.sdlearning(
            f"{outcome} ~ {TERMS}", data, "arm", **QUICK | options | more
        ).fit()
        record |= _measures(results, truth, truth[0], prefix)
    return [record]


def visits(case: str, rng: np.random.Generator) -> list[harness.Record]:
    """The MMRM here is generalised least squares with the true covariance, which it estimates."""
    n, effects = 1_000, np.array([0.1, 0.3, 0.5, 0.6])
    base, arm = rng.normal(size=n), rng.integers(0, 2, n)
    y = (
        base[:, None] / 2
        + arm[:, None] * effects
        + rng.multivariate_normal(np.zeros(4), _CORRELATION, n)
    )
    seen = np.ones((n, 4), dtype=bool)
    for j in range(1, 4):
        seen[:, j] = seen[:, j - 1] & (rng.random(n) < expit(2.2 + (0.4 + 0.5 * arm) * y[:, j - 1]))
    if case == "some return":
        seen[:, 1:3] &= rng.random((n, 2)) < 0.9
    who, when = np.nonzero(seen)
    data = pd.DataFrame(
        {"id": who, "visit": when, "y": y[seen], "base": base[who], "arm": arm[who]}
    )
    options = {
        "groups": "id",
        "time": "visit",
        "dropout": "auto",
        "controls": "~ base",
        "repeats": 1,
    }
    results = sdf.rdlearning(
        "y ~ C(visit)", data, "arm", main_effect="~ C(visit) * base", **options
    ).fit()
    frame, information = results.subgroup_effects("visit").summary_frame(), np.zeros((12, 12))
    for pattern in np.unique(seen, axis=0):
        design = np.column_stack([arm, np.ones(n), base])[(seen == pattern).all(axis=1)]
        pick = np.eye(4)[pattern]
        information += np.kron(
            design.T @ design, pick.T @ np.linalg.inv(pick @ _CORRELATION @ pick.T) @ pick
        )
    ratios = frame.std_err / np.sqrt(np.linalg.inv(information).diagonal()[:4])
    columns = zip(frame.effect - effects, harness.covers(frame, effects), ratios, strict=True)
    return [
        {"visit": j + 1, "bias": bias, "coverage": covered, "over_mmrm": ratio}
        for j, (bias, covered, ratio) in enumerate(columns)
    ]


def with_competing(
    case: str, rng: np.random.Generator, n: int
) -> tuple[pd.DataFrame, Any, dict[str, Any]]:
    """Each arm's risk by the horizon, 10, is linear in the covariates. Events come uniformly."""
    shares = {"three arms, tied times": [1 / 3] * 3, "heavy censoring, 2:1": [1 / 3, 2 / 3]}.get(
        case, [0.5, 0.5]
    )
    x, arm = rng.uniform(-1, 1, (n, 5)), rng.choice(len(shares), n, p=shares)
    slopes = np.array(
        [[0, 0, 0, 0, 0, 0], [-0.08, 0.08, 0, -0.05, 0, 0], [0.03, 0, 0.06, 0, 0, 0]]
    )[: len(shares)]
    risk = 0.35 + 0.12 * x[:, 1] + np.sum(np.column_stack([np.ones(n), x]) * slopes[arm], axis=1)
    draw = rng.random(n)
    cause = np.select([draw < risk, draw > 0.85 - 0.08 * x[:, 3] - 0.1 * (arm == 1)], [1, 2], 0)
    ends = np.where(cause > 0, rng.uniform(0, 10, n), 99)
    lost = rng.exponential(
        (14 if case.startswith("heavy") else 30) * np.exp(-0.6 * x[:, 1] - 0.3 * (arm == 1))
    )
    if "tied" in case:
        ends, lost = np.ceil(ends), np.ceil(lost)
    data = pd.DataFrame(x, columns=COVARIATES).assign(
        arm=arm, y=np.minimum(ends, lost).clip(max=12), status=cause * (ends <= lost)
    )
    options = {"status": "status", "event": 1, "competing": 2, "horizon": 10}
    if case == "time lost":
        return data, 5 * slopes[1:], options | {"estimand": "time_lost"}
    return data, slopes[1:], options


def competing(case: str, rng: np.random.Generator) -> list[harness.Record]:
    data, truth, options = with_competing(case, rng, 1_000)
    return [
        _measures(
            sdf.sdlearning(f"y ~ {TERMS}", data, "arm", **QUICK | options).fit(),
            truth.ravel(),
            truth[:, 0],
        )
    ]


def _seconds(formula: str, data: pd.DataFrame, **options: Any) -> float:
    start = time.process_time()
    sdf.sdlearning(formula, data, "arm", **options).fit()
    return time.process_time() - start


def large(case: str, rng: np.random.Generator) -> list[harness.Record]:
    formula, is_dropout = f"y ~ {TERMS}", "dropout" in case or "outcome" in case
    draw = (
        (lambda n: with_dropout("poor readings leave", rng, n))
        if is_dropout
        else (lambda n: with_competing("heavy censoring, 2:1", rng, n))
    )
    wrong = {
        "wrong dropout model": {"dropout": "~ 1", "auxiliary": "~ score + interim"},
        "wrong outcome model": {"dropout": "~ score * arm"},  # it lacks the reading's scale
        "wrong censoring model": {"censoring": "~ 1"},
        "wrong event models": {"censoring": "~ x2"},  # the events' hazards are not proportional
    }[case]
    data, truth, options = draw(100_000)
    row = (
        sdf.rdlearning(formula, data, "arm", main_effect="lasso", **options | wrong)
        .fit()
        .average_effect()
        .summary_frame()
    )
    small = draw(1_000)[0]
    ordinary = (
        (formula.replace("y", "full", 1), {})
        if is_dropout
        else (formula, options | {"competing": None, "estimand": "risk"})
    )
    ours = options | ({"dropout": "auto", "auxiliary": "~ score + interim"} if is_dropout else {})
    times = np.median(
        [
            [_seconds(formula, small, **ours), _seconds(ordinary[0], small, **ordinary[1])]
            for _ in range(3)
        ],
        axis=0,
    )
    return [
        {
            "bias": row.effect[0] - truth.flat[0],
            "std_err": row.std_err[0],
            "time_ratio": times[0] / times[1],
        }
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=200, part=(1, 2, 3, 4))
    wrong_models = [
        "wrong dropout model",
        "wrong outcome model",
        "wrong censoring model",
        "wrong event models",
    ]
    name, work, cases, more = [
        ("dropout", one_outcome, list(DROPOUT), []),
        ("dropout_visits", visits, ["all stay away", "some return"], ["visit"]),
        ("competing", competing, list(COMPETING), []),
        ("follow_up_large", large, wrong_models, []),
    ][options.part - 1]
    options.runs = 1 if options.part == 4 else options.runs
    harness.publish(
        name, harness.means_by_case(harness.repeat(name, work, cases, options), *more), options
    )
