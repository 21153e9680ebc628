"""Data-generating designs with a known linear effect, for coverage and efficiency."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from sdlearn import SDLearning
from sdlearn.options import Array

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
EFFECT = np.array([0.5, 1.0, 0.0, -1.0, 0.0, 0.0])
TWO_ARMS = np.column_stack([-EFFECT / 2, EFFECT / 2])
FOUR_ARMS = np.array(
    [[0.5, 2, 1, 1, 0, 0], [1, 1, -1, -1, 0, 0], [1.5, 3, -1, 1, 0, 0], [1, -1, -1, 1, 0, 0]]
).T

Generator = np.random.Generator


@dataclass(frozen=True)
class Trial:
    """One data set, with the truth: `contrasts` is terms × (arms after the first)."""

    outcome: Array
    exog: Array
    arm: Array
    propensity: Array
    main_effect: Array
    variance: Array
    contrasts: Array
    groups: Array | None = None
    confounded: bool = False

    @property
    def truth(self) -> Array:
        """The contrasts in the order of ``summary_frame``."""
        return self.contrasts.T.ravel()

    def model(self, preset: type[SDLearning] = SDLearning, **options: Any) -> SDLearning:
        """The model on its defaults; the propensity is estimated where there is confounding."""
        exog = pd.DataFrame(self.exog, columns=["const", *COVARIATES])
        if self.confounded:
            options.setdefault("propensity", "~ " + " + ".join(COVARIATES))
        return preset(self.outcome, exog, self.arm, groups=self.groups, **options)

    def oracle_error(self) -> Array:
        """The efficient scheme given the true π, m, σ² and B, written out apart from sdlearn."""
        rows, n_arms = np.arange(len(self.arm)), self.variance.shape[1]
        precision = self.propensity / self.variance
        centred = np.eye(n_arms)[self.arm] - precision / precision.sum(axis=1, keepdims=True)
        design = np.hstack([centred[:, [arm]] * self.exog for arm in range(1, n_arms)])
        effects = np.column_stack([np.zeros(len(rows)), self.exog @ self.contrasts])
        noise = self.outcome - self.main_effect - effects[rows, self.arm] + effects.mean(axis=1)
        root = self.variance[rows, self.arm] ** -0.5
        return np.linalg.lstsq(design * root[:, None], noise * root, rcond=None)[0]


def _funnel(x: Array) -> Array:
    return np.exp(2.5 * x[:, [1]])


def _correlated_and_binary(rng: Generator, n: int) -> Array:
    z = rng.normal(size=(n, 5)) * np.sqrt(0.5) + rng.normal(size=(n, 1)) * np.sqrt(0.5)
    return np.column_stack([z[:, 0], z[:, 1] > 0, z[:, 2], z[:, 3] > 0.8, np.exp(z[:, 4] / 2)])


@dataclass(frozen=True)
class Design:
    variance: Callable[[Array], Array] = _funnel
    main_effect: Callable[[Array], Array] = lambda x: 3 + 2 * x[:, 0] + x[:, 1] + x[:, 0] * x[:, 2]
    propensity: Callable[[Array], Array] = lambda x: np.array([0.5, 0.5])
    noise: Callable[[Generator, int], Array] = lambda rng, n: rng.normal(size=n)
    covariates: Callable[[Generator, int], Array] = lambda rng, n: rng.uniform(-1, 1, (n, 5))
    effects: Callable[[], Array] = lambda: TWO_ARMS
    binary: bool = False
    cluster_size: int = 1
    confounded: bool = False

    def draw(self, rng: Generator, n: int) -> Trial:
        x, effects = self.covariates(rng, n), self.effects()
        exog, shape, rows = np.column_stack([np.ones(n), x]), (n, effects.shape[1]), np.arange(n)
        propensity = np.broadcast_to(self.propensity(x), shape)
        cluster = rows // self.cluster_size
        arm = (rng.random(n)[cluster, None] > propensity.cumsum(axis=1)[:, :-1]).sum(axis=1)
        means = self.main_effect(x)[:, None] + exog @ effects
        if self.binary:
            variance, outcome = means * (1 - means), 1.0 * (rng.random(n) < means[rows, arm])
        else:
            variance, noise = np.broadcast_to(self.variance(x), shape), self.noise(rng, n)
            if self.cluster_size > 1:
                noise = np.sqrt(0.8) * noise + np.sqrt(0.2) * rng.normal(size=n)[cluster]
            outcome = means[rows, arm] + np.sqrt(variance[rows, arm]) * noise
        contrasts = effects[:, 1:] - effects[:, :1]
        groups = cluster if self.cluster_size > 1 else None
        return Trial(
            outcome,
            exog,
            arm,
            propensity,
            means.mean(1),
            variance,
            contrasts,
            groups,
            self.confounded,
        )


def _confounding(x: Array) -> Array:
    treated = expit(0.8 * x[:, 0] - 0.6 * x[:, 1])
    return np.column_stack([1 - treated, treated])


_CONSTANT = Design(variance=lambda x: np.ones((len(x), 1)))

CORE = {
    "constant": _CONSTANT,
    "funnel": Design(),
    "two_to_one": Design(propensity=lambda x: np.array([1 / 3, 2 / 3])),
    "noisy_arm": Design(variance=lambda x: _funnel(x) * [1, 9]),
    "confounded": Design(propensity=_confounding, confounded=True),
    "skewed": Design(noise=lambda rng, n: rng.exponential(size=n) - 1),
    "four_arms": Design(
        variance=lambda x: _funnel(x) ** [1, 1, -1, 0] * [1, 4, 1, 2],
        propensity=lambda x: np.array([0.4, 0.2, 0.2, 0.2]),
        effects=lambda: FOUR_ARMS,
    ),
}

OTHER = {
    "step_variance": Design(variance=lambda x: np.where(x[:, [3]] > 0.25, 6.0, 0.5)),
    "u_variance_wavy_mean": Design(
        variance=lambda x: 0.3 + 4 * x[:, [0]] ** 2,
        main_effect=lambda x: (
            2 * np.sin(4 * x[:, 0]) + 3 * abs(x[:, 1]) + np.exp(x[:, 2] * x[:, 4])
        ),
    ),
    "correlated_binary": Design(
        covariates=_correlated_and_binary, variance=lambda x: (0.5 + 2 * x[:, [1]]) * x[:, [4]]
    ),
    "heavy_tails": replace(_CONSTANT, noise=lambda rng, n: rng.standard_t(3, n) / np.sqrt(3)),
    "binary_outcome": Design(
        main_effect=lambda x: 0.12 + 0.6 * expit(3 * x[:, 1] - 1),
        effects=lambda: TWO_ARMS * 0.08,
        binary=True,
    ),
    "clusters": Design(cluster_size=10),
}

JOINT = {
    "checkerboard": Design(variance=lambda x: np.where(x[:, [1]] * x[:, [3]] > 0, 4.0, 0.3)),
    "saddle": Design(variance=lambda x: np.exp(3.5 * x[:, [1]] * x[:, [3]])),
    "valley": Design(variance=lambda x: 0.15 + 2 * (x[:, [0]] - x[:, [4]]) ** 2),
}

DESIGNS = CORE | OTHER | JOINT
