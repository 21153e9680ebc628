"""One trial with a planted effect, which is unfriendly in the ordinary ways.

Centres with better outcomes treat more of their patients. Frail patients have worse outcomes, and
leave arm b early. The noise is skewed, and larger in arm b. The rows are sorted by their outcome.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

N, CENTRES, HORIZON = 3000, 30, 10.0
# Each arm against arm a: an intercept and a slope in x. Under a link these are halved.
EFFECTS = {"a": (0.0, 0.0), "b": (0.5, 1.5), "c": (0.3, -1.0)}


@dataclass(frozen=True)
class Unfriendly:
    """`means` has each row's expected outcome under each arm, and `chances` their probabilities."""

    data: pd.DataFrame
    means: pd.DataFrame
    chances: pd.DataFrame
    coefficients: np.ndarray
    is_loss: bool = False

    @property
    def best(self):
        return self.means.idxmin(axis=1) if self.is_loss else self.means.idxmax(axis=1)


def unfriendly_trial(arms="ab", kind="numeric", bend=0.0, competing=False, sampled=False):
    """`kind` is "numeric", "counts" or "times". With a `bend` arm b's effect is curved.

    With `competing`, a few patients have another event at the start. If `sampled`, large
    outcomes in arm b are over-represented, and ``weight`` undoes that. ``gappy`` is the outcome,
    missing mostly where an ``interim`` reading in arm b is poor.
    """
    rng = np.random.default_rng(23)
    centre = np.arange(N) % CENTRES
    good, x, frail = centre % 2, rng.uniform(-1, 1, N), rng.integers(0, 2, N)
    odds = np.column_stack([np.ones(N), 0.4 + 2 * good, np.ones(N)])[:, : len(arms)]
    chances = odds / odds.sum(axis=1, keepdims=True)
    code = (rng.random((N, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    rows, leaves = np.arange(N), frail * (code == 1)
    planted = np.array([EFFECTS[arm] for arm in arms]) / (2 if kind == "counts" else 1)
    effects = planted[:, 0] + np.outer(x, planted[:, 1])
    effects[:, 1] += bend * (x**2 - 1 / 3)
    level = 1.5 * good + 0.2 * rng.normal(size=CENTRES)[centre] - 2 * frail + 0.5 * x
    data = pd.DataFrame({"x": x, "frail": frail, "centre": centre, "arm": np.array([*arms])[code]})
    if kind == "counts":
        data["weeks"] = rng.uniform(0.8, 1.2, N) * (1 - 0.7 * leaves)
        means = data.weeks.to_numpy()[:, None] * np.exp(1.5 + level[:, None] / 2 + effects)
        data["y"] = rng.poisson(means[rows, code] * rng.gamma(8, 1 / 8, N))
    else:
        means = 6.5 + level[:, None] + effects
        spread = np.exp(0.3 * x) * np.where(code == 1, 1.0, 0.6)
        data["y"] = means[rows, code] + spread * (rng.exponential(size=N) - 1)
    noise = (data.y - means[rows, code]) / (data.y - means[rows, code]).std()
    more = np.random.default_rng(24)
    data["interim"] = noise + 0.3 * more.normal(size=N)
    data["gappy"] = data.y.where(
        more.random(N) < np.where((code == 1) & (data.interim < 0), 0.35, 0.9)
    )
    data["weight"] = np.where((code == 1) & (noise > 0), 1.0, 1.7)
    if kind == "times":
        # A few patients in every arm outlive the horizon, whatever their arm.
        means = 0.97 * (means - 1.5) + 0.03 * HORIZON
        data["y"] = np.where(rng.random(N) < 0.03, 2 * HORIZON, (data.y - 1.5).clip(0.01))
        planted = 0.97 * planted
        lost = rng.exponential(np.where(leaves, 9.0, 60.0))
        data["y"], data["died"] = np.minimum(data.y, lost), data.y <= lost
        if competing:  # the time lost to the event is then nothing
            other = more.random(N) < 0.04
            data["y"], data["died"] = data.y.mask(other, 0.001), np.where(other, 2, data.died)
            means, planted = 0.96 * (HORIZON - means), -0.96 * planted
    order = np.argsort(data.y.to_numpy(), kind="stable")
    if sampled:
        order = order[(more.random(N) < 1 / data.weight.to_numpy())[order]]
    tables = data, pd.DataFrame(means, columns=[*arms]), pd.DataFrame(chances, columns=[*arms])
    return Unfriendly(
        *(one.iloc[order].reset_index(drop=True) for one in tables), planted[1:].ravel(), competing
    )
