"""Trials drawn as the R package benchtm draws them: 500 patients and 30 covariates.

The package is by Sun, Bornkamp and others (MIT). Its covariates and scenarios are read from the
folder that ``SDLEARN_DATA`` names.
"""

from __future__ import annotations

import os
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

SHAPES = ("step", "linear", "and", "or")
FORMULA = "y ~ " + " + ".join(f"X{k}" for k in range(1, 31))


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ.get("SDLEARN_DATA", "."), name))


@cache
def _patients() -> pd.DataFrame:
    return _read("benchtm_covariates.csv.gz")


@cache
def _scenarios() -> pd.DataFrame:
    table = _read("benchtm_scenarios.csv")
    shape = np.array(SHAPES)[pd.factorize(table.pred)[0]]
    return table.set_index(["type", shape, "b1_rel"])


def draw(
    rng: np.random.Generator, kind: str, shape: str, strength: float = 0, n: int = 500
) -> pd.DataFrame:
    """`kind` is "continuous" or "binary". At a `strength` of 0 nothing modifies the effect.

    A binary outcome then has one odds ratio for all, and so slightly unequal risk differences.
    """
    scenario = _scenarios().loc[kind, shape, strength]
    trial = _patients().sample(n, random_state=rng).reset_index(drop=True)
    prognosis, modifier = (
        eval(text, {"pnorm": ndtr}, dict(trial)) for text in (scenario.prog, scenario.pred)
    )
    arm = rng.permutation(np.arange(n) % 2)
    mean = prognosis + arm * (scenario.b0 + scenario.b1 * modifier)
    y = mean + rng.normal(size=n) if kind == "continuous" else 1.0 * (rng.random(n) < expit(mean))
    return trial.assign(arm=arm, y=y)


def modifiers(kind: str, shape: str) -> set[str]:
    return set(re.findall(r"X\d+", _scenarios().loc[kind, shape, 0].pred))


@cache
def population(kind: str, shape: str, strength: float) -> tuple[pd.DataFrame, np.ndarray]:
    """All of the patients, and their effects on the scale of the link."""
    scenario = _scenarios().loc[kind, shape, strength]
    return _patients(), scenario.b0 + scenario.b1 * np.asarray(
        eval(scenario.pred, {"pnorm": ndtr}, dict(_patients()))
    )
