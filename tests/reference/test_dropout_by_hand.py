"""Missing outcomes, where the doubly robust response or its limit has a closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sdlearn.formula.api as sdf
from tests.trials import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
N = 6000


def test_with_too_few_rows_for_a_model_each_arm_has_its_own_mean_and_chance():
    trial = make_trial(30).assign(arm=[*"a" * 10, *"b" * 20])
    seen = trial.groupby("arm").cumcount() < np.where(trial.arm == "a", 7, 16)
    mean = trial.y.where(seen).groupby(trial.arm).transform("mean")
    chance = seen.groupby(trial.arm).transform("mean")
    completed = trial.assign(y=mean + seen * (trial.y - mean) / chance)
    found = sdf.dlearning(
        "y ~ x1", trial.assign(y=trial.y.where(seen)), "arm", dropout="auto"
    ).fit()
    by_hand = sdf.dlearning("y ~ x1", completed, "arm").fit()
    assert_allclose([found.params, found.bse], [by_hand.params, by_hand.bse], rtol=1e-9)


def two_visits():
    """The sick leave before the first visit, and those who did badly there before the last."""
    rng = np.random.default_rng(0)
    arm, sick = rng.integers(0, 2, (2, N))
    first = 1.0 * (rng.random(N) < expit(0.5 + arm - 2 * sick))
    y = arm + 3 * first - 2 * sick + rng.normal(size=N)
    came = rng.random(N) < expit(2 - 1.5 * sick)
    stayed = came & (rng.random(N) < expit(-0.3 - 0.5 * arm + 2.5 * first))
    return pd.DataFrame({"arm": arm, "sick": sick, "first": first, "y": y}), came, stayed


def factored_likelihood(rows):
    """The mean and its standard error under saturated models, which is the efficient estimate."""
    cells, strata = [rows.sick, rows["first"]], rows.sick
    given_both = rows.y.groupby(cells).transform("mean")
    given_sick = given_both.groupby(strata).transform("mean")
    came = rows["first"].notna().groupby(strata).transform("mean")
    stayed = came * rows.y.notna().groupby(cells).transform("mean")
    influence = (
        given_sick
        + ((given_both - given_sick) / came).fillna(0)
        + ((rows.y - given_both) / stayed).fillna(0)
    )
    return given_sick.mean(), influence.sem()


@pytest.mark.parametrize("layout", ["one visit", "wide", "long"])
def test_with_saturated_models_the_means_are_those_of_the_factored_likelihood(layout):
    trial, came, stayed = two_visits()
    trial["y"] = trial.y.where(stayed)
    if layout == "one visit":
        trial = trial[came]
    else:
        trial["first"] = trial["first"].where(came)
    if layout == "long":
        data = pd.concat([trial.assign(visit=1, y=trial["first"]), trial.assign(visit=2)])
        data = data.reset_index(names="patient")
        options = {"groups": "patient", "time": "visit", "dropout": "~ sick"}
    else:
        data, options = trial.assign(visit=2), {"dropout": "~ sick + first"}
    formula = "y ~ sick * visit" if layout == "long" else "y ~ sick"
    results = sdf.dlearning(formula, data, "arm", repeats=1, **options).fit()
    cells = (2 * data.visit + data.sick).rename("cell")
    found = results.subgroup_effects(cells).summary_frame().tail(2)  # those of the last visit
    by_hand = []
    for level, (_, rows) in zip(found.itertuples(), trial.groupby("sick"), strict=True):
        (a, error_a), (b, error_b) = (factored_likelihood(one) for _, one in rows.groupby("arm"))
        error = np.hypot(error_a, error_b)
        by_hand.append((b - a, error))
        # The models are held out, so the two agree only as n grows.
        assert level.effect == pytest.approx(b - a, abs=0.25 * error)
        assert level.std_err == pytest.approx(error, rel=0.03)
    # Among the sick, those who stayed give another answer.
    assert abs(level.mean_arm - level.mean_versus - (b - a)) > 2 * error
    if layout != "long":  # a subgroup rescales the weights, and the whole trial does not
        shares = trial.sick.value_counts(normalize=True).sort_index().to_numpy()
        effects, errors = np.transpose(by_hand)
        between = shares @ (effects - shares @ effects) ** 2 / len(trial)
        error = np.sqrt(shares**2 @ errors**2 + between)
        overall = results.average_effect().summary_frame().iloc[0]
        assert overall.effect == pytest.approx(shares @ effects, abs=0.25 * error)
        assert overall.std_err == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("missed", ["blank", "absent"])
def test_a_column_stays_blank_at_a_visit_where_nobody_has_it(missed):
    trial, came, stayed = two_visits()
    first, last = trial["first"].where(came), trial.y.where(stayed)
    data = pd.concat([trial.assign(visit=1, y=first), trial.assign(visit=2, y=last)])
    data = data.reset_index(names="patient")
    if missed == "absent":
        data = data[data.y.notna() | (data.visit == 2)]
    options = {"groups": "patient", "time": "visit", "dropout": "~ sick", "repeats": 1}
    results = sdf.dlearning("y ~ sick * visit", data, "arm", **options).fit()

    def by(values):
        return results.subgroup_effects(values).summary_frame()

    last_visit = by(data.sick.where(data.visit == 2)).tail(2)
    assert list(last_visit.n_arm + last_visit.n_versus) == list(np.bincount(trial.sick))
    rows = trial.assign(first=first, y=last).groupby(["sick", "arm"])
    means = np.reshape([factored_likelihood(one)[0] for _, one in rows], (2, 2))
    gaps = last_visit.effect - (means[:, 1] - means[:, 0])
    assert (abs(gaps) < 0.25 * last_visit.std_err).all()
    # One blank at an attended visit costs that row alone: the missed visits are still filled in.
    blank = (data.index == np.argmax(came)) | (data.y.isna() & (data.visit == 1))
    sporadic = by(data.sick.mask(blank))
    assert (sporadic.n_arm + sporadic.n_versus).tail(2).sum() == 2 * N - 1
