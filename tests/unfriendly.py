"""One trial with a planted effect, which is unfriendly in the ordinary ways.

Regions with better outcomes, above all at a middling x, treat more of their patients. Frail
patients have worse outcomes, and leave arm b early. The noise is skewed, and larger in arm b. The
rows are sorted by their outcome.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

N, CENTRES, REGIONS, HORIZON = 3000, 30, 6, 14.5
# Each arm against arm a: an intercept and a slope in x. Under a link these are halved.
EFFECTS = {"a": (0.0, 0.0), "b": (0.5, 1.5), "c": (0.6, -1.5)}
# The time that a competing event saves in each arm.
SAVED = np.array([0.8, 0.1, 0.1])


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
        """By x alone, as a rule must choose."""
        intercepts, slopes = np.vstack([[0, 0], self.coefficients.reshape(-1, 2)]).T
        gains = (intercepts + np.outer(self.data.x, slopes)) * (-1 if self.is_loss else 1)
        return pd.Series(self.means.columns[gains.argmax(axis=1)])

    def with_two_arms(self):
        """As if arm c were part of arm a."""
        chances = pd.DataFrame({"a": 1 - self.chances.b, "b": self.chances.b})
        data = self.data.assign(arm=self.data.arm.replace("c", "a"))
        return Unfriendly(
            data, self.means[["a", "b"]], chances, self.coefficients[:2], self.is_loss
        )


def unfriendly_trial(
    arms="ab",
    kind="numeric",
    bend=0.0,
    *,
    confounded=False,
    clustered=False,
    correlated=False,
    competing=False,
    incomplete=False,
    sampled=False,
):
    """`kind` is "numeric", "counts" or "times". With a `bend` the effects are curved.

    Each flag adds a fault that one option corrects:

    - `confounded`: the ``young`` do better, and get arm b more often.
    - `clustered`: each centre has its own effect of arm b.
    - `correlated`: each centre has a level of its own.
    - `competing`: some patients, mostly in arm a, have another event at the start.
    - `incomplete`: the outcome is missing mostly where an ``interim`` reading in arm b is good.
    - `sampled`: large outcomes in arm b are under-represented, and ``weight`` undoes that.

    The last two spare patients with an extreme x, so that they bend the effect as well as shift it.
    """
    rng, more = np.random.default_rng(23), np.random.default_rng(24)
    centre = np.arange(N) % CENTRES
    good, x, (frail, young) = centre % 2, rng.uniform(-1, 1, N), rng.integers(0, 2, (2, N))
    odds = np.ones((N, len(arms)))
    odds[:, 1] = (0.4 + 2 * good) * np.exp(confounded * (young - 0.5))
    chances = odds / odds.sum(axis=1, keepdims=True)
    code = (rng.random((N, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    rows, leaves, halved = np.arange(N), frail * (code == 1), 2 if kind == "counts" else 1
    planted = np.array([EFFECTS[arm] for arm in arms]) / halved
    effects = planted[:, 0] + np.outer(x, planted[:, 1])
    effects += bend * np.outer(x**2 - 1 / 3, range(len(arms))) / halved
    level = 3 * good * (1 - x**2) - 1.5 * frail + 0.5 * x + confounded * (young - 0.5)
    # Both average to nothing in every region, so the planted effect is still the truth.
    level += correlated * np.array([-2.2, 2.2, 0, -2.2, 2.2])[centre // REGIONS]
    effects[:, 1] += clustered * np.array([0.8, -0.8, 0, -0.8, 0.8])[centre // REGIONS] / halved
    data = pd.DataFrame({"x": x, "frail": frail, "young": young, "arm": np.array([*arms])[code]})
    data["centre"], data["region"] = centre, centre % REGIONS
    if kind == "counts":
        data["weeks"] = rng.uniform(0.8, 1.2, N) * (1 - 0.7 * leaves)
        means = data.weeks.to_numpy()[:, None] * np.exp(1.2 + level[:, None] / 3 + effects)
        data["y"] = rng.poisson(means[rows, code] * rng.gamma(8, 1 / 8, N))
    else:
        means = 6.5 + level[:, None] + effects
        spread = np.exp(-0.3 * x) * np.where(code == 1, 1.2, 0.6)
        data["y"] = means[rows, code] + spread * (rng.exponential(size=N) - 1)
    noise = (data.y - means[rows, code]) / (data.y - means[rows, code]).std()
    data["interim"] = noise + 0.3 * more.normal(size=N)
    data["well"] = (data.interim > -0.3) & (abs(x) < 0.6)
    seen = more.random(N) < np.where((code == 1) & data.well, 0.2, 0.9)
    data["weight"] = np.where((code == 1) & (noise > -0.3) & (abs(x) < 0.6), 5.0, 1.0)
    if kind == "times":
        # A few patients in every arm outlive the horizon, whatever their arm.
        means = 0.97 * means + 0.03 * HORIZON
        data["y"] = np.where(rng.random(N) < 0.03, 2 * HORIZON, data.y.clip(0.01))
        planted = 0.97 * planted
        lost = rng.exponential(np.where(leaves, 10.0, 70.0))
        data["y"], data["died"] = np.minimum(data.y, lost), 1 * (data.y <= lost)
        if competing:  # the time lost to the event is then nothing
            saved = SAVED[: len(arms)]
            other = more.random(N) < saved[code] / (HORIZON - means[rows, code])
            data["y"], data["died"] = data.y.mask(other, 0.001), np.where(other, 2, data.died)
            means, planted = HORIZON - means - saved, -planted - np.outer(saved - saved[0], [1, 0])
    order = np.argsort(data.y.to_numpy(), kind="stable")
    if incomplete:
        data["y"] = data.y.where(seen)
    if sampled:
        order = order[(more.random(N) < 1 / data.weight.to_numpy())[order]]
    tables = data, pd.DataFrame(means, columns=[*arms]), pd.DataFrame(chances, columns=[*arms])
    return Unfriendly(
        *(one.iloc[order].reset_index(drop=True) for one in tables), planted[1:].ravel(), competing
    )
