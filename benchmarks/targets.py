"""The coverage of each target of `average_effect` under confounding, at 1,000 patients."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import softmax

import sdlearn.formula.api as sdf
from benchmarks import harness
from sdlearn.options import Array

DESIGNS = ("two arms", "three arms", "a third never treated", "sampled by outcome")


def _population(case: str, rng: np.random.Generator, n: int) -> tuple[Array, Array, Array]:
    """The covariates, each arm's chance, and each arm's effect."""
    x, count = rng.uniform(-1, 1, (n, 3)), 3 if case == "three arms" else 2
    odds = np.column_stack([np.zeros(n), 1.2 * x[:, 0] - 0.8 * x[:, 1] - 0.3, 0.8 * x[:, 1]])
    if case == "a third never treated":
        odds[x[:, 2] < -1 / 3, 1] = -60
    effects = np.column_stack([np.zeros(n), 1 + x[:, 0] + x[:, 2], 0.5 - x[:, 1]])
    return x, softmax(odds[:, :count], axis=1), effects[:, :count]


@cache
def _truth(case: str) -> dict[str, Array]:
    _, chances, effects = _population(case, np.random.default_rng(0), 1_000_000)
    overlap = np.repeat(1 / (1 / chances).sum(axis=1, keepdims=True), chances.shape[1], axis=1)
    weights = {"all": np.ones(chances.shape), "treated": chances, "overlap": overlap}
    return {name: np.average(effects, axis=0, weights=one)[1:] for name, one in weights.items()}


def one_run(case: str, rng: np.random.Generator) -> list[harness.Record]:
    n = 2_000 if case == "sampled by outcome" else 1_000
    x, chances, effects = _population(case, rng, n)
    arm = (rng.random((n, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    y = (
        2 * x[:, 0]
        + x[:, 1] ** 2
        + effects[np.arange(n), arm]
        + np.exp(x[:, 1] / 2) * rng.normal(size=n)
    )
    data, options = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=y, arm=arm), {}
    if case == "sampled by outcome":
        sampled = np.where((y > 1) & (arm == 1), 0.9, 0.35)
        data, options = (
            data.assign(weight=1 / sampled)[rng.random(n) < sampled],
            {"sample_weight": "weight"},
        )
    results = sdf.rdlearning(
        "y ~ x1 + x2 + x3",
        data,
        "arm",
        propensity="~ x1 + x2 + x3",
        main_effect="spline",
        repeats=1,
        **options,
    ).fit()
    return [
        {
            name: harness.covers(results.average_effect(target=name).summary_frame(), truth).mean()
            for name, truth in _truth(case).items()
        }
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=300)
    harness.publish(
        "targets",
        harness.means_by_case(harness.repeat("targets", one_run, list(DESIGNS), options)),
        options,
    )
