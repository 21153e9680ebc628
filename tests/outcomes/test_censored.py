"""The transform and its two models."""

import tracemalloc

import numpy as np
import pytest

from sdlearn.data.samples.sample import FormulaMatrix, standardise
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.hazard_learners import BOOSTED, COX, KAPLAN_MEIER, learn_hazard
from sdlearn.nuisance.hazards import Process
from sdlearn.outcomes.censored import Timeline, transform


def halves(n):
    even, odd = np.arange(0, n, 2), np.arange(1, n, 2)
    return Folds((Fold(even, odd, even, odd, 0), Fold(odd, even, odd, even, 1)), None)


def draw(n, restricted_mean=True, visits=None):
    """The same patients tend to fail and to be lost. Also gives f(T) for all."""
    rng = np.random.default_rng(0)
    x, arm = standardise(rng.uniform(size=(n, 2))), rng.integers(2, size=n)
    event = rng.exponential(np.exp(0.5 * arm - x[:, 0]))
    lost = rng.exponential(np.exp(0.4 - 0.3 * arm - 0.7 * x[:, 0]))
    if visits:
        event, lost = np.ceil(visits * event) / visits, np.ceil(visits * lost) / visits
    timeline = Timeline(np.minimum(event, lost), 1.0 * (event <= lost), 1.0, restricted_mean)
    return timeline, arm, x, np.minimum(event, 1) if restricted_mean else event > 1


@pytest.mark.parametrize("visits", [None, 5])
@pytest.mark.parametrize("restricted_mean", [True, False])
def test_one_right_model_is_enough(restricted_mean, visits):
    timeline, arm, x, hidden = draw(16_000, restricted_mean, visits)

    def bias(event, censoring):
        found = transform(timeline, arm, x, np.ones(len(x)), halves(len(x)), [censoring], [event])
        return abs(np.mean(found.response - hidden))

    neither = bias(KAPLAN_MEIER, KAPLAN_MEIER)
    assert neither > 0.015
    assert bias(COX, KAPLAN_MEIER) < neither / 6
    assert bias(KAPLAN_MEIER, COX) < neither / 6


def test_the_formula_by_hand():
    """Every time is a knot, so the sum is exact."""
    timeline, arm, x, _ = draw(300, visits=5)
    time, event = timeline.time, timeline.status == 1
    found = transform(
        timeline, arm, x, np.ones(len(x)), halves(300), [KAPLAN_MEIER], [KAPLAN_MEIER]
    ).response
    grid = np.arange(5) / 5
    for row in range(40):
        others = (arm == arm[row]) & (np.arange(300) % 2 != row % 2)
        at, failed = time[others, None], event[others, None]
        survival = np.cumprod(1 - ((at == grid) & failed).sum(0) / (at >= grid).sum(0))
        lost = ((at == grid) & ~failed).sum(0)
        hazard = lost / (lost + (at > grid).sum(0))
        uncensored = np.cumprod(1 - hazard)
        expected = grid + np.cumsum(survival[::-1])[::-1] / 5 / survival
        seen = event[row] or time[row] >= 1
        exposed = grid < time[row] if seen else grid <= time[row]
        value = min(time[row], 1) if seen else expected[exposed][-1]
        integral = (expected * hazard / uncensored)[exposed].sum()
        assert found[row] == pytest.approx(value / uncensored[exposed][-1] - integral)


def test_a_row_is_transformed_by_models_that_did_not_see_it():
    timeline, arm, x, _ = draw(400, visits=5)
    changed = Timeline(timeline.time.copy(), timeline.status.copy(), 1.0, True)
    changed.status[:100:2] = 1 - changed.status[:100:2]
    first, second = (
        transform(one, arm, x, np.ones(len(x)), halves(400), [FormulaMatrix("", x)], [COX]).response
        for one in (timeline, changed)
    )
    np.testing.assert_allclose(first[100::2], second[100::2])
    assert abs(first[1::2] - second[1::2]).max() > 0.05


@pytest.mark.parametrize(
    ("log_time", "width", "winner"),
    [
        (lambda x, noise: noise, 3, KAPLAN_MEIER),
        (lambda x, noise: x[:, 0] - x[:, 1] * x[:, 2] + noise, 3, COX),
        (lambda x, noise: noise * np.exp(np.sign(x[:, 0])), 3, BOOSTED),  # the hazards cross
        (lambda x, noise: x[:, 0] - x[:, 1] + noise, 700, COX),
    ],
)
def test_the_held_out_choice(log_time, width, winner):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, width))
    clock = np.argsort(np.argsort(log_time(x, np.log(rng.exponential(size=600)))))
    process = Process(clock, clock < 500, rng.integers(2, size=600), 2, x, np.ones(600))
    assert learn_hazard(process, halves(600), ["auto"])[1].selected == winner


def test_memory_does_not_grow_with_rows_times_distinct_times():
    timeline, arm, x, _ = draw(30_000)
    tracemalloc.start()
    transform(timeline, arm, x, np.ones(len(x)), halves(len(x)), [COX], [COX])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000 * len(x)


@pytest.mark.parametrize("visits", [None, 5])
@pytest.mark.parametrize("restricted_mean", [True, False])
def test_the_implied_variance_is_that_of_the_transform(restricted_mean, visits):
    """Within cells of one arm and one value of the covariate, where R* has one mean."""
    rng, n = np.random.default_rng(0), 40_000
    high, arm = rng.integers(2, size=(2, n))
    event, lost = rng.exponential(np.exp([0.5 * arm - high, 0.6 - 0.3 * arm - 0.7 * high]))
    if visits:
        event, lost = np.ceil(visits * event) / visits, np.ceil(visits * lost) / visits
    timeline = Timeline(np.minimum(event, lost), 1.0 * (event <= lost), 1.0, restricted_mean)
    found = transform(
        timeline, arm, standardise(1.0 * high[:, None]), np.ones(n), halves(n), [COX], [COX]
    )
    for level, given in np.ndindex(2, 2):
        seen = found.response[(high == level) & (arm == given)].var()
        assert found.variance[high == level, given].mean() == pytest.approx(seen, rel=0.08)
