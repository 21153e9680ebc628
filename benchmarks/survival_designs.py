"""Censored trials in which the effect is exactly linear in five uniform covariates.

Times are Weibull. Each patient's rate is the one that gives the estimand its wanted value.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

TERMS = "x1 + x2 + x3 + x4 + x5"
HORIZON = 1.0
_EFFECTS = np.array([[0.0] * 6, [0.05, 0.1, 0, -0.05, 0, 0], [-0.03, -0.05, 0, 0, 0, 0.06]])
_LOG_RATES = np.linspace(6, -6, 601)


@dataclass(frozen=True)
class CensoredTrial:
    """`censoring` gives the log of its rate. With `visits`, times are known to the next visit."""

    censoring: Callable[[np.ndarray, np.ndarray], np.ndarray]
    shapes: tuple[float, ...] = (1.0, 1.0)
    visits: int | None = None
    level: Callable[[np.ndarray], np.ndarray] = lambda x: 0.55 + 0.33 * np.tanh(2 * x[:, 1])

    @property
    def truth(self) -> np.ndarray:
        """Each later arm against the first, by term."""
        return _EFFECTS[1 : len(self.shapes)]

    def _rate(self, wanted: np.ndarray, shape: float, estimand: str) -> np.ndarray:
        if estimand == "survival":
            return -np.log(wanted)
        times = np.arange(self.visits) / self.visits if self.visits else np.arange(0.5, 400) / 400
        means = np.exp(-np.outer(np.exp(_LOG_RATES), times**shape)).mean(axis=1)
        return np.exp(np.interp(wanted, means, _LOG_RATES))

    def draw(self, n: int, estimand: str, rng: np.random.Generator) -> pd.DataFrame:
        x, arm = rng.uniform(-1, 1, (n, 5)), rng.integers(len(self.shapes), size=n)
        effects = np.column_stack([np.ones(n), x]) @ _EFFECTS[: len(self.shapes)].T
        wanted = self.level(x) + effects[np.arange(n), arm] - effects.mean(axis=1)
        event = rng.exponential(size=n)
        for k, shape in enumerate(self.shapes):
            own = arm == k
            event[own] = (event[own] / self._rate(wanted[own], shape, estimand)) ** (1 / shape)
        lost = rng.exponential(size=n) / np.exp(self.censoring(x, arm))
        if self.visits:
            event, lost = (np.ceil(time * self.visits) / self.visits for time in (event, lost))
        trial = pd.DataFrame(x, columns=TERMS.split(" + "))
        return trial.assign(arm=arm, time=np.minimum(event, lost), status=(event <= lost) * 1)


def _by_covariates(constant: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    return lambda x, arm: constant + 0.8 * x[:, 1] + 0.6 * x[:, 3] + 0.5 * (arm == 1)


def _milder(x: np.ndarray) -> np.ndarray:
    return 0.55 + 0.26 * np.tanh(2 * x[:, 1])


DESIGNS = {
    "light censoring": CensoredTrial(lambda x, _: np.full(len(x), -1.7)),
    "heavy censoring": CensoredTrial(_by_covariates(-0.2)),
    "crossing hazards": CensoredTrial(_by_covariates(-0.9), shapes=(0.6, 2.0)),
    "heavy ties": CensoredTrial(_by_covariates(-0.7), visits=6, level=_milder),
    "three arms": CensoredTrial(_by_covariates(-0.9), shapes=(1.0, 1.0, 1.0), level=_milder),
}
