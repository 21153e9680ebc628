"""A time to an event, through the public names."""

import datetime
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sdlearn
import sdlearn.formula.api as sdf
from benchmarks.survival_designs import DESIGNS
from sdlearn.exceptions import DesignWarning, InputError, InputTypeError

QUICK = {"main_effect": "~ x2", "variance": "~ x2", "repeats": 1, "cv": 3}
CENSORED = {"status": "status", "horizon": 0.6, "censoring": "~ x2 + x4"}


@pytest.fixture
def trial():
    return DESIGNS["three arms"].draw(240, "rmst", np.random.default_rng(0))


@pytest.fixture
def small(trial):
    """Too few events for boosting, so it is quick."""
    return trial[trial.arm < 2].head(90)


def model(data, formula="time ~ x1 + x2", **options):
    return sdf.sdlearning(formula, data, "arm", **QUICK | CENSORED | options)


@pytest.mark.parametrize("estimand", ["rmst", "survival"])
def test_without_censoring_before_the_horizon_it_is_the_ordinary_fit(trial, estimand):
    trial["status"] = trial.time < 0.6
    trial.loc[trial.time.between(0.6, 0.8), "time"] = 0.6  # censored at the horizon itself
    trial["y"] = trial.time.clip(upper=0.6) if estimand == "rmst" else ~trial.status
    censored = model(trial, estimand=estimand).fit()
    ordinary = sdf.sdlearning("y ~ x1 + x2", trial, "arm", **QUICK).fit()
    pd.testing.assert_frame_equal(censored.summary_frame(), ordinary.summary_frame())
    pd.testing.assert_frame_equal(
        censored.average_effect().summary_frame(), ordinary.average_effect().summary_frame()
    )


def test_units_and_labels_do_not_matter(trial):
    first = model(trial, censoring="auto").fit()
    other = trial.assign(
        time=365 * trial.time, x2=5 - 10 * trial.x2, arm=trial.arm.map(lambda k: "zyx"[k])
    )
    second = model(other, censoring="auto", horizon=0.6 * 365, reference="z").fit()
    np.testing.assert_allclose(
        second._fit.sample.outcome, 365 * first._fit.sample.outcome, atol=1e-6
    )


def test_what_happens_after_the_horizon_does_not_matter(small):
    cut = small.assign(time=small.time.clip(upper=0.7), status=small.status * (small.time < 0.7))
    np.testing.assert_allclose(model(cut).fit().params, model(small).fit().params, rtol=1e-12)


def test_a_refit_starts_from_the_raw_times_of_its_own_rows(small):
    rows = np.arange(70)
    refit = model(small).fit()._fit.refit(rows)
    alone = model(small.iloc[rows]).fit()._fit
    np.testing.assert_array_equal(refit.sample.outcome, alone.sample.outcome)
    np.testing.assert_allclose(refit.coefficients, alone.coefficients)


def test_new_data_get_their_own_models(small):
    new = DESIGNS["light censoring"].draw(100, "rmst", np.random.default_rng(1))
    results = model(small).fit()
    evaluated = results._record.held_out(new).scores.sample
    np.testing.assert_array_equal(evaluated.outcome, model(new).fit()._fit.sample.outcome)
    assert results.value(new).estimate == results.value(model(new)).estimate
    assert "Horizon" in results.value(new).summary().as_text()
    with pytest.raises(InputError, match="past the follow-up"):
        results.value(new[new.time < 0.5])
    with pytest.raises(InputError, match="needs status"):
        results.value(sdf.sdlearning("time ~ x1 + x2", new, "arm"))


def test_the_summary_gives_the_meaning_the_horizon_and_the_counts(small):
    results = model(small, estimand="survival").fit()
    events = (small.status * (small.time <= 0.6)).groupby(small.arm).sum()
    lost = ((1 - small.status) * (small.time < 0.6)).groupby(small.arm).sum()
    for style in ("full", "journal"):
        text = " ".join(results.summary(style=style).as_text().split())
        assert "probability of being event-free" in text
        assert "Horizon: 0.6" in text
        assert f"Events: by the horizon, {events[0]} (" in text
        assert f"Censored: before it, {lost[0]} (" in text
    assert "censoring: Cox ~ x2 + x4" in " ".join(results.summary().as_text().split())


def test_clusters_propensities_penalties_and_selection(trial):
    trial["site"] = np.arange(len(trial)) // 4
    built = model(trial, groups="site", propensity="~ x3", censoring="~ x2 * C(arm)")
    results, penalised = built.fit(), built.fit_regularized(0.0)
    np.testing.assert_allclose(penalised.params, results.params, atol=1e-5)
    assert results.average_effect().summary_frame().std_err.between(0.01, 0.1).all()
    assert len(results.subgroup_effects("x1").summary_frame()) == 6
    split = built.fit_regularized(0.001).post_selection("split")
    assert split.bse.max() < 0.3


def test_the_effect_tables_name_the_estimand(small):
    results = model(small, estimand="survival").fit()
    odds = results.average_effect(scale="odds_ratio")
    assert "Odds ratio for the chance of being event-free at time 0.6" in odds.summary().as_text()
    with pytest.raises(InputError, match="odds"):
        model(small).fit().average_effect(scale="odds_ratio")


def test_saving(small, tmp_path):
    results = model(small).fit()
    for remove_data in (True, False):
        results.save(tmp_path / "fit.sdl", remove_data=remove_data)
        loaded = sdlearn.load(tmp_path / "fit.sdl")
        assert loaded.summary().as_text() == results.summary().as_text()
    assert loaded.value().estimate == results.value().estimate
    assert pickle.loads(pickle.dumps(results)).summary().as_text() == results.summary().as_text()


@pytest.mark.parametrize("outcome", ["wait", "I(end - start)"])
def test_durations_are_counted_in_days(small, outcome, tmp_path):
    small = small.assign(time=(100 * small.time).round(), start=pd.Timestamp("2020-01-01"))
    small["wait"] = pd.to_timedelta(small.time, unit="D")
    small["end"] = small.start + small.wait
    plain = model(small, horizon=56).fit()
    results = model(small, f"{outcome} ~ x1 + x2", horizon=datetime.timedelta(weeks=8)).fit()
    np.testing.assert_allclose(results.params, plain.params)
    assert "56 days" in results.summary().as_text()
    results.save(tmp_path / "fit.sdl")
    with pytest.warns(sdlearn.exceptions.BiasWarning, match="used to fit"):
        values = [one.value(small).estimate for one in (sdlearn.load(tmp_path / "fit.sdl"), plain)]
    assert values[0] == pytest.approx(values[1])
    with pytest.raises(InputError, match=r"horizon=pd.Timedelta\(days=\d+\)"):
        model(small, f"{outcome} ~ x1", horizon=None)


def test_arrays(small):
    exog = small[["x1", "x2"]].assign(const=1.0)
    options = QUICK | {"status": small.status == 1, "horizon": 0.6, "censoring": "~ 1"}
    results = sdlearn.SDLearning(pd.to_timedelta(small.time, "D"), exog, small.arm, **options).fit()
    expected = model(small, censoring="~ 1").fit().params
    np.testing.assert_allclose(results.params, expected[["x1", "x2", "Intercept"]], atol=1e-6)


def test_the_suggested_horizon_is_accepted(trial):
    with pytest.raises(InputError, match="status needs horizon") as caught:
        model(trial, horizon=None)
    horizon = float(str(caught.value).split("horizon=")[1].split(",")[0])
    assert 0.2 <= (trial.time >= horizon).groupby(trial.arm).mean().min() < 0.3
    assert model(trial, horizon=horizon).fit().nobs == len(trial)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"horizon": 50}, r"past the follow-up of arm \d.*At horizon="),
        ({}, {"horizon": 1e-9}, "do not vary before the horizon"),
        ({}, {"horizon": -1}, "positive"),
        ({}, {"horizon": np.nan}, "positive"),
        ({}, {"horizon": "2 years"}, "one number"),
        ({}, {"horizon": pd.Timedelta(days=1)}, "times are plain numbers"),
        ({"time": lambda d: d.time - 0.1}, {}, r"negative in \d+ row"),
        ({"status": 0}, {}, "no event"),
        ({"status": 1}, {"horizon": 50, "estimand": "survival"}, "Nobody is event-free"),
        ({"status": lambda d: d.status + 1}, {}, "Pass event="),
        ({"status": lambda d: np.where(d.status, "Dead", "censored")}, {}, "Pass event="),
        ({"status": lambda d: d.status * (1 + (d.x1 > 0))}, {}, "competing="),
        ({}, {"censoring": "status"}, "goes in status"),
        ({}, {"censoring": None}, "Give 'auto'"),
        ({}, {"censoring": "~ status"}, "status is among the covariates of censoring"),
        ({}, {"censoring": "~ time"}, "outcome 'time' is among the covariates"),
        ({}, {"formula": "time ~ x1 + status"}, "status is among the covariates"),
        ({}, {"formula": "Surv(time, d) ~ x1", "status": None}, "'time ~ x1' and pass status='d'"),
        ({}, {"formula": "Surv(t / 7, event=d == 2) ~ x1"}, r"I\(t / 7\) ~ x1.*'d == 2'"),
        ({}, {"formula": "Surv(start, stop, d) ~ x1"}, "late entry"),
        ({}, {"link": "log"}, "does not combine with status"),
    ],
)
def test_refusals(small, change, options, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        model(small.assign(**change), **options)


def test_a_small_chance_of_remaining_uncensored_is_counted(trial):
    lost = np.random.default_rng(0).exponential(np.where(trial.x4 > 0.6, 0.05, 50))
    trial = trial.assign(
        status=trial.status * (trial.time < lost), time=np.minimum(trial.time, lost)
    )
    with pytest.warns(DesignWarning, match=f"For {(trial.x4 > 0.6).sum()} of 240 patients"):
        results = model(trial, censoring="~ I(x4 > 0.6)").fit()
    assert np.isfinite(results.bse).all()


@pytest.mark.filterwarnings("ignore:The outcome is constant:sdlearn.exceptions.BiasWarning")
def test_a_group_without_events_does_not_get_a_variance_near_zero(trial):
    """Its transformed times all differ a little, which is no evidence of their spread."""
    trial["well"] = np.arange(len(trial)) % 8 == 0
    trial.loc[trial.well, ["time", "status"]] = 5.0, 0
    options = {"estimand": "survival", "main_effect": "~ well", "variance": "~ well"}
    variance = model(trial, "time ~ well", **options).fit().fitted_variance
    assert variance[trial.well].mean().mean() > 0.3 * variance[~trial.well].mean().mean()


def test_an_arm_without_events_is_named(small):
    small = small.assign(status=small.status * small.arm, time=small.time + 1 - small.arm)
    with pytest.warns(DesignWarning, match=r"arm\(s\) 0 have fewer than 5 events"):
        model(small).fit()


def test_the_plot_counts_patients_by_held_out_recommendation(small):
    results = model(small).fit()
    choice = results._record.held_out(None).choice

    def at_risk(figure):
        texts = [text.get_text() for text in figure.axes[0].texts]
        plt.close(figure)
        return lambda label: int(texts[texts.index(label) + 1])

    start = at_risk(results.plot_survival())
    assert start("arm = 1, as recommended") == ((small.arm == 1) & (choice == 1)).sum()
    assert start("arm = 0, the rest") == ((small.arm == 0) & (choice == 1)).sum()
    start = at_risk(results.plot_survival(recommended=1))
    assert start("received arm = 0") == ((small.arm == 0) & (choice == 1)).sum()
    with pytest.raises(InputError, match="needs a time to an event"):
        sdf.dlearning("time ~ x1", small, "arm").fit().plot_survival()


def test_the_hazard_models_are_a_candidate_for_an_automatic_variance_alone(trial):
    def candidates(results):
        return results._fit.nuisance.variance_scores.names

    automatic = model(trial, variance="auto").fit()
    assert "hazard models" in candidates(automatic)
    assert "hazard models" not in candidates(model(trial, variance="loglinear").fit())
    implied = pickle.loads(pickle.dumps(automatic))._fit.sample.follow_up.adjustment.variance
    np.testing.assert_array_equal(implied, automatic._fit.sample.follow_up.adjustment.variance)
