"""Simulated trials whose effects are linear on the log or the logit scale.

The covariates are five uniforms on (-1, 1), and the rule has them all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from sdlearn import SDLearning

TERMS = "x1 + x2 + x3 + x4 + x5"
_EFFECT = np.array([-0.3, 0.4, 0, -0.3, 0, 0])
_MORE_ARMS = np.array([[0.2, 0, -0.3, 0, 0, 0], [-0.1, -0.3, 0, 0, 0.2, 0]])

# Each family's variance as a function of the mean, and a way to draw from it.
_FAMILIES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "binary": (lambda mu: mu * (1 - mu), lambda rng, mu: rng.random(len(mu)) < mu),
    "negative binomial": (
        lambda mu: mu + 0.5 * mu**2,
        lambda rng, mu: rng.poisson(rng.gamma(2, mu / 2)),
    ),
    "zero-inflated": (
        lambda mu: mu + mu**2 * 0.4 / 0.6,
        lambda rng, mu: rng.poisson(mu / 0.6) * (rng.random(len(mu)) < 0.6),
    ),
    "lognormal": (
        lambda mu: mu**2 * np.expm1(0.64),
        lambda rng, mu: mu * rng.lognormal(-0.32, 0.8, len(mu)),
    ),
}


def _curved(x: np.ndarray) -> np.ndarray:
    return x[:, 0] + 1.5 * x[:, 1] + 1.5 * x[:, 0] * x[:, 2]


def _mild(x: np.ndarray) -> np.ndarray:
    return 0.4 * x[:, 0] + 0.5 * np.tanh(2 * x[:, 1])


@dataclass(frozen=True)
class Trial:
    """`truth` is each arm against the first, by term. The rest is what an oracle knows.

    `means` and `variances` are n×K.
    """

    frame: pd.DataFrame
    options: dict[str, Any]
    truth: np.ndarray
    propensity: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def model(self, **options: Any) -> SDLearning:
        return SDLearning.from_formula(f"y ~ {TERMS}", self.frame, "arm", **self.options | options)


@dataclass(frozen=True)
class Design:
    family: str
    constant: float
    shape: Callable[[np.ndarray], np.ndarray] = _curved
    link: str = "log"
    shares: tuple[float, ...] = (1, 1)
    confounded: bool = False
    exposure: tuple[float, ...] | None = None  # its mean in each arm

    def draw(self, rng: np.random.Generator, n: int = 1_000) -> Trial:
        x, n_arms = rng.uniform(-1, 1, (n, 5)), len(self.shares)
        pull = self.confounded * np.outer(0.8 * x[:, 0] + 0.8 * x[:, 1], np.arange(n_arms))
        propensity = softmax(np.log(self.shares) + pull, axis=1)
        arm = (rng.random((n, 1)) > propensity.cumsum(axis=1)[:, :-1]).sum(axis=1)
        truth = np.vstack([_EFFECT, _MORE_ARMS])[: n_arms - 1]
        effects = np.column_stack([np.zeros(n), truth[:, 0] + x @ truth[:, 1:].T])
        main_effect = self.constant + self.shape(x)
        linear = main_effect[:, None] + effects - effects.mean(axis=1, keepdims=True)
        means = np.exp(linear) if self.link == "log" else expit(linear)
        frame = pd.DataFrame(x, columns=TERMS.split(" + ")).assign(arm=arm)
        options: dict[str, Any] = {"link": self.link}
        if self.exposure is not None:
            times = np.outer(rng.uniform(0.2, 1.8, n), self.exposure)
            means, frame["time"] = means * times, times[np.arange(n), arm]
            options["exposure"] = "time"
        if self.confounded:
            options["propensity"] = f"~ {TERMS}"
        variance, draw = _FAMILIES[self.family]
        frame["y"] = draw(rng, means[np.arange(n), arm]).astype(float)
        return Trial(frame, options, truth.ravel(), propensity, means, variance(means))


_COUNTS = Design("negative binomial", 1.0)
DESIGNS = {
    "common events, logit": Design("binary", -0.7, link="logit"),
    "common events, log": Design("binary", -1.4, _mild),
    "rare events, log": Design("binary", -2.7, _mild),
    "rare events, logit, 2:1": Design("binary", -2.6, _mild, "logit", (1, 2)),
    "overdispersed counts": _COUNTS,
    "zero-inflated counts, exposure": Design("zero-inflated", 0.3, _mild, exposure=(1.0, 0.5)),
    "costs, 3:1": Design("lognormal", 7.0, shares=(1, 3)),
    "confounded counts": replace(_COUNTS, confounded=True),
    "four arms, counts": replace(_COUNTS, shares=(1, 1, 1, 1)),
}
