"""Designs whose effect need not be linear: the funnel design of `designs`, with other effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import sdlearn.formula.api as sdf
from sdlearn.options import Array


@dataclass(frozen=True)
class Curved:
    """`effects` gives each arm against the first. `kind` is linear, smooth or rough."""

    kind: str
    effects: Callable[[Array], list[Array]]
    unequal_variance: bool = True
    n_covariates: int = 5
    confounded: bool = False

    @property
    def names(self) -> list[str]:
        return [f"x{j + 1}" for j in range(self.n_covariates)]

    def patients(self, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, Array]:
        x = rng.uniform(-1, 1, (n, self.n_covariates))
        return pd.DataFrame(x, columns=self.names), np.column_stack(self.effects(x.T))

    def draw(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        trial, effects = self.patients(rng, n)
        x, by_arm = trial.to_numpy().T, np.column_stack([np.zeros(n), effects])
        arm = rng.integers(by_arm.shape[1], size=n)
        if self.confounded:
            arm = 1 * (rng.random(n) < expit(0.8 * x[0] - 0.6 * x[1]))
        mean = 3 + 2 * x[0] + x[1] + x[0] * x[2] + by_arm[np.arange(n), arm] - by_arm.mean(axis=1)
        spread = np.exp(1.25 * x[1] * self.unequal_variance)
        return trial.assign(arm=arm, y=mean + spread * rng.normal(size=n))

    def model(self, trial: pd.DataFrame, **options: Any) -> Any:
        terms = " + ".join(self.names)
        propensity = f"~ {terms}" if self.confounded else None
        return sdf.sdlearning(f"y ~ {terms}", trial, "arm", propensity=propensity, **options)


def _sine(x: Array) -> Array:
    return np.sin(3 * x[0]) + x[2] ** 2


def _circle(x: Array) -> Array:
    return 1.5 * (0.7 - x[0] ** 2 - x[2] ** 2)


def _step(x: Array) -> Array:
    return 1.5 * ((x[0] > 0) & (x[2] < 0.3)) - 0.5


CURVED = {
    "linear": Curved("linear", lambda x: [0.5 + x[0] - x[2]]),
    "sine": Curved("smooth", lambda x: [_sine(x)]),
    "circle": Curved("smooth", lambda x: [_circle(x)]),
    "step": Curved("rough", lambda x: [_step(x)]),
    "step, constant variance": Curved("rough", lambda x: [_step(x)], False),
    "kinks": Curved("rough", lambda x: [2 * np.maximum(x[0] + x[2], 0) - abs(x[3]) - 0.2]),
    "bump, constant variance": Curved(
        "smooth", lambda x: [2 * np.exp(-2 * (x[0] - 0.3) ** 2 - 2 * x[2] ** 2) - 0.6], False
    ),
    "sine, 20 covariates": Curved("smooth", lambda x: [_sine(x)], n_covariates=20),
    "wave, confounded": Curved(
        "smooth", lambda x: [np.sin(2 * x[0] + 1.5 * x[2])], confounded=True
    ),
    "four arms": Curved("smooth", lambda x: [_sine(x), _circle(x), 0.5 + 2 * x[0] * x[3]]),
}
