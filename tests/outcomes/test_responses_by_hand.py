"""The response that stands in for a censored or missing outcome, and variances under a link."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError
from sdlearn.nuisance.hazard_learners import KAPLAN_MEIER
from sdlearn.outcomes.censored import Timeline, transform
from tests.by_hand import constant, indicators
from tests.outcomes.test_censored import halves
from tests.trials import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
HORIZON, GRID = 5, np.arange(1.0, 6)


def follow_up(n=240, competing=True, coarse=True):
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=n)
    times = rng.exponential([[9], [6], [12 if competing else 1e9]], (3, n))
    times[1] *= 1 + arm / 2
    time = np.ceil(times.min(axis=0)) if coarse else times.min(axis=0)
    trial = pd.DataFrame({"time": time, "status": times.argmin(axis=0), "arm": arm})
    return trial.assign(w=rng.uniform(0.5, 2, n), sex=rng.choice(["f", "m"], n))


def life_table(rows, grid, weights=None):
    """At each time, the chance of the event, of the other one, and then of being lost."""
    at, w = rows.time.to_numpy()[:, None], np.ones(len(rows)) if weights is None else rows[weights]
    lost, event, other = (np.asarray(w * (rows.status == k)) @ (at == grid) for k in range(3))
    at_risk = np.asarray(w) @ (at >= grid)
    return event / at_risk, other / at_risk, lost / np.maximum(at_risk - event - other, 1e-9)


def incidence(event, other):
    return np.append(1, np.cumprod(1 - event - other)[:-1]) * event


def responses(rows, is_time):
    """The loss R* for each way to leave, by time and status, and the chance of each."""
    event, other, lost = life_table(rows, GRID)
    lost[-1], loss = 0, HORIZON - GRID if is_time else np.ones(5)
    later = np.array([incidence(event[k:], other[k:]) @ loss[k:] for k in range(1, 5)] + [0])
    kept = np.cumprod(1 - lost)
    before, integral = np.append(1, kept[:-1]), np.cumsum(later * lost / kept)
    earlier = np.append(0, integral[:-1])
    values = np.array([later / kept - integral, loss / before - earlier, -earlier])
    reaching = before * np.append(1, np.cumprod(1 - event - other)[:-1])
    leaving = np.append(lost[:-1], 1) * (1 - event - other)
    return values, reaching * np.array([leaving, event, other]), before[-1]


@pytest.mark.parametrize("is_loss", [True, False])
@pytest.mark.parametrize("is_time", [True, False])
@pytest.mark.parametrize("competing", [True, False])
def test_the_transform_and_its_variance_over_every_way_to_leave(competing, is_time, is_loss):
    trial = follow_up(competing=competing)
    time, status, arm = (trial[name].to_numpy() for name in ("time", "status", "arm"))
    timeline = Timeline(time, 1.0 * status, 5.0, is_time, is_loss)
    found = transform(
        timeline, arm, np.empty((240, 0)), np.ones(240), halves(240), [KAPLAN_MEIER], [KAPLAN_MEIER]
    )
    kind, step = np.where(time > 5, 0, status), np.minimum(time, 5).astype(int) - 1
    for half, one in np.ndindex(2, 2):
        test, train = trial.index % 2 == half, trial[(trial.index % 2 != half) & (arm == one)]
        own, (values, chances, uncensored) = test & (arm == one), responses(train, is_time)
        variance = np.sum(chances * values**2) - np.sum(chances * values) ** 2
        assert_allclose(found.variance[test, one], variance)
        assert_allclose(found.uncensored[own], uncensored)
        pairs = [(found.response, values[kind, step])]
        if competing:
            exchanged = responses(train.assign(status=-train.status % 3), is_time)[0]
            pairs.append((found.competing, exchanged[-kind % 3, step]))
        for response, loss in pairs:
            expected = loss if is_loss else (5 if is_time else 1) - loss
            assert_allclose(response[own], expected[own], atol=1e-9)


def survival_fit(trial, estimand, **options):
    if (trial.status == 2).any():
        options |= {"event": 1, "competing": 2}
    options |= {"status": "status", "horizon": 5, "estimand": estimand, "censoring": "~ 1"}
    return sdf.dlearning("time ~ 1", trial, "arm", repeats=1, **options).fit()


def curve_mean(rows, estimand, weights="w"):
    grid = np.unique(rows.time[rows.time <= HORIZON])
    is_time = estimand in ("rmst", "time_lost")
    loss = incidence(*life_table(rows, grid, weights)[:2]) @ (
        HORIZON - grid if is_time else grid * 0 + 1
    )
    return loss if estimand in ("risk", "time_lost") else (HORIZON if is_time else 1) - loss


@pytest.mark.parametrize("estimand", ["rmst", "survival", "risk", "time_lost"])
def test_with_no_covariate_a_subgroup_has_its_own_kaplan_meier_estimate(estimand):
    trial = follow_up(competing=estimand in ("risk", "time_lost"))
    results = survival_fit(trial, estimand, sample_weight="w")
    expected = np.reshape(
        [curve_mean(rows, estimand) for _, rows in trial.groupby(["sex", "arm"])], (2, 2)
    )
    table = results.subgroup_effects(trial.sex, method="unadjusted").summary_frame()
    assert_allclose(table[["mean_versus", "mean_arm"]], expected)
    assert_allclose(table.effect, expected @ [-1, 1])
    # The doubly robust one differs by its folds and by the subgroup's chance imbalance.
    table = results.subgroup_effects(trial.sex).summary_frame()
    assert (abs(table.effect - expected @ [-1, 1]) < 0.25 * table.std_err).all()


@pytest.mark.parametrize("estimand", ["rmst", "time_lost", "risk"])
def test_the_unadjusted_variance_is_the_infinitesimal_jackknifes(estimand):
    trial = follow_up(60, competing=estimand != "rmst", coarse=False).assign(w=1.0)
    table = survival_fit(trial, estimand).average_effect(method="unadjusted").arm_means()
    for arm, rows in trial.groupby("arm"):
        mean = curve_mean(rows, estimand)
        moved = [curve_mean(rows.assign(w=1 + 1e-6 * one), estimand) for one in np.eye(len(rows))]
        expected = [mean, np.linalg.norm(np.array(moved) - mean) / 1e-6]
        assert_allclose(table.loc[arm, ["mean", "std_err"]].astype(float), expected, rtol=1e-5)


@pytest.mark.parametrize("estimand", ["rmst", "risk"])
def test_few_knots_keep_the_mean_of_the_response_at_that_of_the_curve(estimand):
    trial = follow_up(3000, competing=estimand == "risk", coarse=False).assign(w=1.0)
    results = survival_fit(trial, estimand, cv=2)
    plain = results.average_effect(method="unadjusted").arm_means()
    response = pd.Series(results.wls.model.endog / 2).groupby(trial.arm)
    assert (abs(response.mean() - plain["mean"]) < 0.15 * plain.std_err).all()
    assert_allclose(response.sem(), plain.std_err, rtol=0.02)


@pytest.mark.parametrize(("estimand", "size"), [("survival", 1), ("rmst", 25 / 3)])
def test_an_arm_without_events_has_the_variance_of_one_at_a_uniform_time(estimand, size):
    trial = follow_up(60, competing=False)
    trial.loc[trial.arm == 1, ["time", "status"]] = 6, 0
    table, n = (
        survival_fit(trial, estimand).average_effect(method="unadjusted").arm_means(),
        trial.arm.sum(),
    )
    assert table.std_err[1] ** 2 == pytest.approx(size * (n + 1) / (n + 2) ** 2 / n)


@pytest.mark.parametrize("coarse", [True, False])
def test_the_suggested_horizon_is_a_round_time_that_a_fifth_of_every_arm_reaches(coarse):
    trial = follow_up(competing=False, coarse=coarse).assign(status=1)
    trial["time"] *= 36.5
    latest = trial.groupby("arm").time.quantile(0.8, interpolation="lower").min()
    with pytest.raises(InputError, match="status needs horizon") as refusal:
        sdf.dlearning("time ~ 1", trial, "arm", status="status")
    suggested = float(re.search(r"horizon=([\d.]+),", str(refusal.value))[1])
    assert suggested == (latest if coarse else latest // 10 * 10)


@pytest.mark.parametrize("layout", ["one visit", "wide", "long"])
def test_with_too_few_rows_for_models_a_missing_outcome_takes_its_arms_shares_and_means(layout):
    rng, arm = np.random.default_rng(0), np.repeat([0, 1], 7)
    first, last = rng.normal(size=(2, 14)) + 3 * arm
    first[[0, 7, 8]], last[[0, 1, 2, 7, 8, 9]] = np.nan, np.nan
    wide = pd.DataFrame(
        {"arm": arm, "first": first, "y": last, "id": range(14), "w": rng.uniform(1, 2, 14)}
    )

    def completed(y):
        seen = ~np.isnan(y)
        own = indicators(arm) * wide.w.to_numpy()[:, None]
        chance, mean = seen @ own / own.sum(axis=0), np.nan_to_num(y) @ own / (seen @ own)
        return mean[arm] + np.nan_to_num(y - mean[arm]) / chance[arm]

    data, options, expected = (
        wide,
        {"auxiliary": "~ first"} if layout == "wide" else {},
        completed(last),
    )
    if layout == "long":
        data = pd.concat([wide.assign(y=first, week=1), wide.assign(week=2)], ignore_index=True)
        options, expected = {"groups": "id", "time": "week"}, np.append(completed(first), expected)
    results = sdf.dlearning(
        "y ~ 1", data, "arm", dropout="auto", sample_weight="w", cv=2, **options
    ).fit()
    assert_allclose(results.wls.model.endog / 2, expected)


def events(link, n=300):
    trial, rng = make_trial(n), np.random.default_rng(0)
    trial = trial.assign(m=trial.x1 / 2 - 1, years=rng.uniform(0.5, 2, n))
    linear = trial.m + (trial.arm == "b") * (0.3 + 0.4 * trial.x2)
    mean = special.expit(linear) if link == "logit" else np.exp(linear)
    return trial.assign(
        event=1.0 * (rng.random(n) < mean), count=rng.negative_binomial(2, 1 / (1 + mean))
    )


@pytest.mark.parametrize(
    ("outcome", "link"), [("event", "logit"), ("event", "log"), ("count", "log")]
)
def test_the_familys_variance_and_the_covariance_that_follows(outcome, link):
    trial = events(link)
    model = sdf.rdlearning(
        f"{outcome} ~ x2", trial, "arm", link=link, main_effect="m", propensity=0.5
    )
    results = model.fit("asymptotic")
    linear = trial.m.to_numpy()[:, None] + np.outer(results.predict(), [-0.5, 0.5])
    means, own = special.expit(linear) if link == "logit" else np.exp(linear), indicators(trial.arm)
    variance = means * (1 - means)
    if outcome == "count":
        errors = trial[outcome] - np.sum(own * means, axis=1)
        variance = means * np.sum(errors**2) / np.sum(own * means)
    # The variance is held at a rough estimate while the last iterations run.
    assert_allclose(results.fitted_variance, variance, rtol=0.01)
    if link == "logit":
        centred = own[:, 1] - variance[:, 1] / variance.sum(axis=1)
        design = results.model.exog * (centred * np.sqrt(np.sum(own * variance, axis=1)))[:, None]
        assert_allclose(results.cov_params(), np.linalg.inv(design.T @ design), rtol=0.01)


def test_under_a_link_the_main_effect_keeps_the_learners_mean_over_the_arms():
    trial = events("log")
    options = {"link": "log", "main_effect": constant(0.9), "propensity": 0.4, "repeats": 1}
    results = sdf.rdlearning("count ~ x2", trial, "arm", **options).fit()
    linear = results.fitted_main_effect.to_numpy()[:, None] + np.outer(
        results.predict(), [-0.5, 0.5]
    )
    assert_allclose(np.exp(linear) @ [0.6, 0.4], 0.9, rtol=1e-3)


@pytest.mark.parametrize("estimand", ["survival", "risk"])
def test_the_plotted_curve_runs_from_zero_to_the_chosen_end(estimand):
    trial = follow_up(60, competing=estimand == "risk", coarse=False)
    axes = survival_fit(trial, estimand, sample_weight="w").plot_kaplan_meier(until=5).axes[0]
    for line, (_, rows) in zip(axes.lines, trial.groupby("arm"), strict=False):
        grid = np.unique(rows.time[rows.time <= 5])
        steps = incidence(*life_table(rows, grid, "w")[:2])
        risk = np.concatenate([[0], steps.cumsum()[steps > 0], [steps.sum()]])
        assert_allclose(line.get_xdata(), [0, *grid[steps > 0], 5])
        assert_allclose(line.get_ydata(), risk if estimand == "risk" else 1 - risk)
    assert len(axes.lines) >= 2


@pytest.mark.parametrize("missing", [7, 8])
def test_a_response_moves_by_one_over_its_chance_which_eight_missing_outcomes_suffice_to_learn(
    missing,
):
    trial = make_trial(60).assign(arm=list("ab") * 30, x1=np.linspace(-1, 1, 60))
    absent = trial.index.isin([0, 1, 5, 10, 11, 16, 27, 40][:missing])
    thirds = [(np.flatnonzero(trial.index % 3 != k), np.arange(k, 60, 3)) for k in range(3)]

    def response(y):
        model = sdf.dlearning(
            "y ~ x1", trial.assign(y=y.mask(absent)), "arm", dropout="~ x1", cv=thirds
        )
        return model.fit().wls.model.endog[3] / 2

    # A row's own outcome is in no model that predicts it, but for their tuning.
    weight = (response(trial.y + 1e-3 * (trial.index == 3)) - response(trial.y)) / 1e-3
    plain = 1 / np.mean(~absent[trial.arm == "b"])
    assert weight > 1.1 * plain if missing == 8 else weight == pytest.approx(plain, rel=0.02)


def test_a_subgroup_scales_each_arms_weights_to_its_own_rows():
    """The arms are too small for models, so an arm's response averages to its observed mean."""
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"arm": [0, 1] * 10, "y": rng.normal(size=20), "w": rng.uniform(1, 2, 20)})
    trial.loc[[0, 2, 4, 11, 13, 15], "y"] = np.nan
    level = pd.Series(np.repeat(["p", "q"], [6, 14]), name="level").mask(trial.index % 7 == 0, "p")
    options = {"dropout": "auto", "sample_weight": "w", "main_effect": constant(0.0), "cv": 2}
    results = sdf.rdlearning("y ~ 1", trial, "arm", propensity=0.5, **options).fit()
    rows = trial[level == "q"]
    means = [np.average(one.y, weights=one.w) for _, one in rows.dropna().groupby("arm")]
    shares = rows.groupby("arm").w.sum().to_numpy() / rows.w.sum()
    table = results.subgroup_effects(level).summary_frame().set_index("level")
    assert table.effect["q"] == pytest.approx(2 * shares * means @ [-1, 1])
    assert_allclose(table.loc["q", ["mean_versus", "mean_arm"]].astype(float), means)


@pytest.mark.parametrize("n", [40, 400])
def test_between_knots_the_expected_time_is_the_mean_of_its_ends(n):
    trial = follow_up(n, competing=False, coarse=False)
    time, status, arm = (trial[name].to_numpy() for name in ("time", "status", "arm"))
    timeline = Timeline(time, 1.0 * status, 5.0, True)
    ended = np.sort(time[(status == 1) & (time <= 5)])
    if len(ended) > 36:
        evenly = [ended[ended >= 5 * k / 12][0] for k in range(1, 12)]
        ended = [*evenly, *ended[np.arange(1, 24) * len(ended) // 24], ended[-1]]
    knots = np.unique([0, 5, *ended])
    assert_allclose(timeline.knots, knots)
    models = [KAPLAN_MEIER], [KAPLAN_MEIER]
    found = transform(timeline, arm, np.empty((n, 0)), np.ones(n), halves(n), *models).response
    for row in range(12):
        train = trial[(trial.index % 2 != row % 2) & (arm == arm[row])]
        grid = np.sort(train.time[train.time < 5])
        event, _, lost = life_table(train, grid)
        # An event that is no knot is put in the middle of its stretch.
        stretch = np.searchsorted(knots, grid, "right") - 1
        at = np.where(np.isin(grid, knots), grid, (knots[stretch] + knots[stretch + 1]) / 2)

        def expected(later, event=event, at=at):
            return 5 - incidence(event[later], 0) @ (5 - at[later]) if later.any() else 5

        between = (
            np.array([expected(grid > a) + expected(grid >= b) for a, b in pairwise(knots)]) / 2
        )
        inverse = np.append(1, 1 / np.cumprod(1 - lost[grid < time[row]]))
        value = min(time[row], 5)
        if status[row] == 0 and time[row] < 5:
            value = between[np.searchsorted(knots, time[row]) - 1]
        integral = between[stretch[grid < time[row]]] @ np.diff(inverse)
        assert found[row] == pytest.approx(value * inverse[-1] - integral)


@pytest.mark.parametrize(("estimand", "largest"), [("survival", 1), ("rmst", 5)])
def test_a_margin_is_less_than_the_range_of_the_response(estimand, largest):
    results = survival_fit(follow_up(60, competing=False), estimand)
    assert results.average_effect(margin=0.99 * largest).summary_frame().noninferior[0]
    with pytest.raises(InputError, match="cannot be reached"):
        results.average_effect(margin=largest)


@pytest.mark.parametrize("n", [40, 2400])
@pytest.mark.parametrize("separated", [True, False])
def test_one_event_on_the_wrong_side_ends_separation(separated, n):
    trial = pd.DataFrame({"x": np.linspace(-1, 1, n), "arm": [0, 1] * (n // 2), "m": 0.0})
    trial["y"] = np.where(trial.arm == 1, trial.x > 0.5, trial.index % 4 == 0) * 1.0
    trial.loc[n // 2 + 1, "y"] = float(not separated)
    model = sdf.rdlearning("y ~ x", trial, "arm", link="logit", main_effect="m")
    if separated:
        with pytest.raises(InputError, match="Separation: in arm 1, 'x' can tell"):
            model.fit()
    else:
        assert np.isfinite(model.fit().bse).all()


@pytest.mark.parametrize("reach", [1, 0.15])
@pytest.mark.parametrize("arms", [2, 3])
def test_arms_whose_events_lie_on_either_side_have_no_finite_ratio(arms, reach):
    trial = pd.DataFrame({"x": np.linspace(-1, 1, 84), "arm": np.arange(84) % arms, "m": -1.0})
    trial["y"] = 1.0 * np.where(
        trial.arm == 1, trial.x.between(0, 0.15), trial.x.between(-reach, 0)
    )
    with pytest.raises(InputError, match="'x' can tell one arm's events from another's"):
        sdf.rdlearning("y ~ x", trial, "arm", link="log", main_effect="m").fit()


def test_the_summary_of_rates_has_each_arms_events_and_time():
    trial = events("log")
    model = sdf.rdlearning(
        "count ~ x2", trial, "arm", link="log", exposure="years", main_effect="m"
    )
    text = " ".join(str(model.fit().summary()).split())
    for arm, rows in trial.groupby("arm"):
        assert f"{rows['count'].sum()} ({rows.years.sum():.6g} at risk) in {arm}" in text
