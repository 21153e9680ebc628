import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.analysis import rule_map
from sdlearn.exceptions import InputError, StorageError
from tests.estimation.test_kernel import bent
from tests.trials import design, known_model, make_trial, quick_model


@pytest.fixture(scope="module")
def curved():
    return bent("2 - 6 * x3**2", n=400)


@pytest.fixture(scope="module")
def rule(curved):
    return known_model(curved, "y ~ x1 + x3 + sex").fit_kernel()


@pytest.fixture(autouse=True)
def _small_plots(monkeypatch):
    monkeypatch.setattr(rule_map, "_MAP_ROWS", 4)
    yield
    plt.close("all")


def test_predictions_follow_the_rows_given(rule, curved):
    new = curved.iloc[[5, 2, 9]].assign(x1=lambda t: t.x1.mask(t.index == 2))
    frame = rule.get_prediction(new).summary_frame(0.1)
    np.testing.assert_allclose(frame["mean"], rule.predict().loc[[5, 2, 9]].mask(new.x1.isna()))
    np.testing.assert_allclose(frame.mean_ci_upper - frame["mean"], 1.644854 * frame.mean_se, 1e-5)
    assert (rule.recommend() == np.where(curved.truth > 0, "b", "a")).mean() > 0.93
    assert rule.get_prediction(new.iloc[[1]]).se_mean.isna().all()


def test_bands_widen_away_from_the_data(rule):
    errors = rule.get_prediction({"x1": [0, 0], "x3": [0, 4], "sex": ["f", "f"]}).se_mean
    assert errors[1] > 5 * errors[0]


def test_the_summary_ranks_the_terms_and_judges_the_linear_rule(rule, curved):
    assert rule.importance.importance.x3 == pytest.approx((6 * curved.x3**2).std(), rel=0.15)
    assert rule.importance.share.sex < 0.01
    report = rule.summary(xname={"x3": "<b>&"}, yname="Pain")
    assert report.tables[-1].data[1][0] == "<b>&"
    assert "Against linear: fits better" in report.as_text()
    assert "<b>" not in report.as_html()
    assert r"\&" in report.as_latex()
    assert "Effect on Pain" in report.as_csv()
    assert "landmarks" not in str(rule.summary(style="journal"))
    assert rule.test_linearity().pvalue == rule.model.fit().test_linearity().pvalue
    with pytest.raises(AttributeError, match="no coefficients"):
        _ = rule.params


def test_it_is_judged_by_refitting_kernel_rules(curved):
    rule = quick_model(curved, "y ~ x3", variance=None, cv=2, repeats=1).fit_kernel(n_landmarks=20)
    both = sdlearn.compare({"kernel": rule, "linear": rule.model.fit()}).estimate
    assert both["kernel"] > both["linear"] + 0.3
    assert rule.value().estimate == pytest.approx(both["kernel"])
    new = bent("2 - 6 * x3**2", seed=1, n=200)
    assert "Qini" in str(rule.validate(new).summary())


def test_the_effect_tables(rule, curved):
    average = rule.average_effect().summary_frame().iloc[0]
    assert average.ci_lower < curved.truth.mean() < average.ci_upper
    low, middle, high = rule.subgroup_effects("x3").summary_frame().effect
    assert middle > max(low, high) + 1
    assert "x3" in str(rule.rule_summary().summary())


def test_the_curve_is_the_mean_prediction_and_not_that_of_a_mean_patient(rule, curved):
    grid, line = rule.plot_effect("x1").axes[0].lines[0].get_data()
    assert line[10] == pytest.approx(rule.predict(curved.assign(x1=grid[10])).mean())
    assert [one.get_text() for one in rule.plot_effect("sex").axes[0].get_yticklabels()] == [
        "sex = f",
        "sex = m",
    ]


@pytest.mark.parametrize("maximize", [True, False])
def test_the_map_shades_the_better_arm(curved, maximize):
    model = sdlearn.DLearning(
        curved.y - curved.m, design(curved, "x1", "x3"), curved.arm, maximize=maximize
    )
    ax = model.fit_kernel().plot_recommendation("x1", "x3").axes[0]
    image, patches = ax.images[0].get_array(), ax.get_legend().get_texts()
    is_second = image[..., 0] > image[..., 2]  # orange, and not blue
    assert is_second[120, 5] == is_second[120, -5] == maximize != is_second[2, 120]
    assert [one.get_text() for one in patches] == ["a", "b"]


def test_the_map_takes_factors_and_refuses_nonsense(rule):
    assert rule.plot_recommendation("x3", "sex").axes[0].images[0].get_array().shape[0] == 2
    with pytest.raises(InputError, match="two different"):
        rule.plot_recommendation("x1", "x1")
    with pytest.raises(InputError, match="not a covariate"):
        rule.plot_recommendation("x1", "x2")


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(rule, curved, tmp_path, remove_data):
    rule.save(tmp_path / "rule.sdl", remove_data)
    loaded = pickle.loads(pickle.dumps(sdlearn.load(tmp_path / "rule.sdl")))
    pd.testing.assert_frame_equal(
        *(one.get_prediction(curved).summary_frame() for one in (loaded, rule))
    )
    assert str(loaded.summary()) == str(rule.summary())
    assert loaded.test_linearity().pvalue == rule.test_linearity().pvalue


def test_rows_that_are_landmarks_cannot_be_removed(tmp_path):
    exact = known_model(make_trial(60)).fit_kernel(alpha=1, n_landmarks=60)
    with pytest.raises(StorageError, match="landmark"):
        exact.save(tmp_path / "rule.sdl", remove_data=True)


def test_a_censored_outcome():
    trial, rng = make_trial(900), np.random.default_rng(0)
    rate = np.where(trial.arm == "b", np.exp(4 * trial.x1**2 - 2), 1.0)
    event, lost = rng.exponential(1 / rate), rng.exponential(2, 900)
    trial = trial.assign(days=np.minimum(event, lost), seen=event <= lost)
    options = {"status": "seen", "horizon": 1, "censoring": "~ 1", "repeats": 1}
    found = sdf.rdlearning(
        "days ~ x1 + x2", trial, "arm", main_effect="~ x1", **options
    ).fit_kernel()
    treated = np.exp(4 * trial.x1**2 - 2)
    truth = (1 - np.exp(-treated)) / treated - (1 - np.exp(-1))
    assert np.mean((found.predict() - truth) ** 2) < truth.var() / 5
    assert "restricted mean" in str(found.summary()).lower()


def test_the_published_scheme(curved):
    found = quick_model(curved, "y ~ x1 + x3", scheme="published", repeats=1).fit_kernel()
    assert np.mean((found.predict() - curved.truth) ** 2) < curved.truth.var() / 10
    assert found.plot_variance().axes


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ({"groups": "site"}, {}, "does not combine with groups"),
        ({"groups": "site", "cov_struct": "exchangeable"}, {}, "groups and cov_struct"),
        ({}, {"kernel": "gauss"}, "kernel"),
        ({}, {"alpha": 0}, "positive number"),
        ({}, {"alpha": "cv"}, "positive number"),
        ({}, {"length_scale": 1}, "needs alpha"),
        ({}, {"n_landmarks": 0}, "n_landmarks"),
        ({}, {"kernel": "linear", "n_landmarks": 5}, "does not combine"),
    ],
)
def test_refusals(model, arguments, message):
    with pytest.raises(InputError, match=message):
        known_model(make_trial(), **model).fit_kernel(**arguments)


def test_a_link_is_refused_by_the_kernel_and_tested_on_its_own_scale():
    trial, rng = make_trial(600), np.random.default_rng(0)
    pvalues = []
    for effect in (2 * trial.x1, 2 * trial.x1**2):
        counts = trial.assign(y=rng.poisson(np.exp(1 + (trial.arm == "b") * effect)))
        model = sdf.sdlearning("y ~ x1", counts, "arm", link="log", main_effect="~ x1", repeats=1)
        pvalues.append(model.fit().test_linearity().pvalue)
    assert pvalues[1] < 0.001 < 0.01 < pvalues[0]
    with pytest.raises(InputError, match="does not combine with link"):
        model.fit_kernel()
