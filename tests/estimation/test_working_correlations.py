"""Each working correlation against its normal likelihood, and the centre of each kind of trial."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from tests.clustered_trials import WEEKS, clustered_model, make_visits

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
IRREGULAR = np.array(
    [[1, 0.1, 0.7, -0.2], [0.1, 1, 0.3, 0.6], [0.7, 0.3, 1, 0.1], [-0.2, 0.6, 0.1, 1]]
)


def twinned(correlation, weeks=WEEKS, n=25):
    """Each cluster has a twin in the other arm, so every pilot is 0 and the residuals are known."""
    half = make_visits(n=n, correlation=correlation, attended=0.8)
    half = half.assign(y=half.noise / np.sqrt(np.mean(half.noise**2)), m=0.0, v0=1.0, v1=1.0)
    half["week"] = np.asarray(weeks)[np.searchsorted(WEEKS, half.week)]
    twins = half.assign(arm=1 - half.arm, id=half.id + n)
    return pd.concat([half, twins], ignore_index=True)


def clusters_of(trial):
    return [(rows.week.to_numpy(), rows.y.to_numpy()) for _, rows in trial.groupby("id")]


def deviance(clusters, matrix_at):
    """With the scale profiled out."""
    matrices = [matrix_at(weeks) for weeks, _ in clusters]
    pairs = zip(matrices, clusters, strict=True)
    squares = sum(y @ np.linalg.solve(matrix, y) for matrix, (_, y) in pairs)
    n = sum(len(y) for _, y in clusters)
    return n * np.log(squares) + sum(np.linalg.slogdet(one)[1] for one in matrices)


def most_likely(clusters, structure, low, step=1.0):
    # Two imagined pairs, with no correlation between them.
    weeks = np.array([0, step])
    clusters = [*clusters, (weeks, np.array([1.0, 1])), (weeks, np.array([1.0, -1]))]

    def loss(value):
        def matrix_at(weeks):
            gaps = abs(weeks[:, None] - weeks)
            return value ** (gaps / step if structure == "ar1" else gaps > 0)

        return deviance(clusters, matrix_at)

    best = optimize.minimize_scalar(loss, bounds=(low, 0.99), options={"xatol": 1e-8})
    return best.x, loss(0.0) - best.fun


@pytest.mark.parametrize("truth", [0.9, 0.3, -0.1, -0.25])
def test_an_exchangeable_correlation_is_the_most_likely_unless_negative_by_chance(truth):
    trial = twinned(truth + (1 - truth) * np.eye(4))
    value, gain = most_likely(clusters_of(trial), "exchangeable", -0.31)
    expected = value if value > 0 or gain > 3.84 else 0
    assert clustered_model(trial).fit().fitted_correlation == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("truth", "weeks", "step", "low"),
    [(0.7, [0, 2, 4, 7], 2, 0), (-0.6, [0, 2, 4, 8], 2, -0.99), (0.5, [0, 1, 2, 3], 1, -0.99)],
)
def test_an_autoregressive_correlation_is_the_most_likely(truth, weeks, step, low):
    trial = twinned(truth ** (abs(np.subtract.outer(weeks, weeks)) / step), weeks)
    clusters = clusters_of(trial)
    step = np.quantile(np.concatenate([np.diff(one) for one, _ in clusters]), 0.5, method="lower")
    value = most_likely(clusters, "ar1", low, step)[0]
    expected = np.sign(value) * abs(value) ** (1 / step)
    assert clustered_model(trial, "ar1").fit().fitted_correlation == pytest.approx(
        expected, abs=1e-5
    )


def test_opposed_pairs_leave_the_matrix_of_all_visits_a_least_eigenvalue():
    pairs = np.tile(list(combinations(WEEKS, 2)), (4, 1))
    y = np.repeat([[1.0, -0.2], [-0.2, 1.0]], 12, axis=0)  # a correlation of -0.38
    half = pd.DataFrame({"week": pairs.ravel(), "y": y.ravel(), "id": np.arange(48) // 2})
    trial = pd.concat([half.assign(arm=0), half.assign(arm=1, id=half.id + 24)], ignore_index=True)
    results = clustered_model(trial.assign(m=0.0, v0=1.0, v1=1.0), "unstructured", "y ~ 1").fit()
    assert_allclose(results.fitted_correlation, np.where(np.eye(4), 1, -0.95 / 3))


@pytest.mark.parametrize("heavy", [False, True])
def test_an_unstructured_correlation_is_shrunk_towards_the_exchangeable_one(heavy):
    trial = twinned(IRREGULAR, n=60)
    if heavy:
        trial["y"] *= np.where(trial.id % 10 == 0, 2.5, 1)
        trial["y"] /= np.sqrt(np.mean(trial.y**2))
    clusters = [(np.searchsorted(WEEKS, weeks), y) for weeks, y in clusters_of(trial)]
    value = most_likely(clusters, "exchangeable", 0)[0]
    simple, sizes = value + (1 - value) * np.eye(4), np.array([len(y) for _, y in clusters])

    def distances(matrix):
        return np.array([y @ np.linalg.solve(matrix[np.ix_(at, at)], y) for at, y in clusters])

    def full_deviance(matrix):
        logs = [np.linalg.slogdet(matrix[np.ix_(at, at)])[1] for at, _ in clusters]
        return sum(logs) + distances(matrix).sum()

    free = simple = simple * distances(simple).sum() / len(trial)
    for _ in range(25):  # EM, with two clusters' worth of the exchangeable matrix
        total = 2 * simple
        for at, y in clusters:
            slopes = np.linalg.solve(free[np.ix_(at, at)], free[at]).T
            total = total + np.outer(slopes @ y, slopes @ y) + free - slopes @ free[at]
        free = total / (len(clusters) + 2)
    tails = np.sum(distances(simple) ** 2 - sizes) / np.sum(sizes * (sizes + 1))
    share = max(tails, 1) * (10 - 2) / (full_deviance(simple) - full_deviance(free))
    assert 0 < share < 1
    matrix = share * simple + (1 - share) * free
    expected = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    results = clustered_model(trial, "unstructured").fit()
    assert_allclose(results.fitted_correlation, expected, atol=1e-3)
    assert f"(shrunk {share:.0%} towards" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    ("dealing", "timed", "design", "shares_by"),
    [
        ("clusters", False, "cluster-randomised", "cluster"),
        ("clusters", True, "repeated measures", "cluster"),
        ("rows", True, "multi-centre", "row"),
        ("drifting", True, "multi-centre", "visit"),
        ("sequences", True, "crossover", "visit"),
        ("sequences", False, "crossover", "row"),
    ],
)
def test_without_a_propensity_each_kind_of_trial_takes_its_own_shares(
    dealing, timed, design, shares_by
):
    trial = make_visits("rows" if dealing == "drifting" else dealing, n=80).assign(v0=1.0, v1=1.0)
    if dealing == "drifting":
        trial["arm"] = 1 * (np.random.default_rng(0).random(len(trial)) < 0.2 + 0.15 * trial.week)
    results = clustered_model(trial, **({"time": "week"} if timed else {})).fit("asymptotic")
    assert f"Design: {design} (" in " ".join(str(results.summary()).split())
    share = {
        "cluster": trial.groupby("id").arm.first().mean(),
        "row": trial.arm.mean(),
        "visit": trial.groupby("week").arm.transform("mean"),
    }[shares_by]
    x, rho = results.model.exog, results.fitted_correlation
    centre = np.asarray(share - 0.5) * results.predict()
    sigma = linalg.block_diag(
        *(rho + (1 - rho) * np.eye(size) for size in trial.groupby("id").size())
    )
    centred = x * (trial.arm - share).to_numpy()[:, None]
    expected = sm.GLS(trial.y - trial.m - centre, centred, sigma).fit()
    assert_allclose(results.cov_params(), expected.normalized_cov_params)
    # The response is centred on the pilot, which is near the estimate but not at it.
    assert_allclose(results.params, expected.params, atol=0.02)
