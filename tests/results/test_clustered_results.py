"""What users see of a fit with cov_struct, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import BiasWarning, InputError, PropensityWarning
from sdlearn.inference import added_terms
from tests.clustered_trials import EFFECT, STRUCTURES, clustered_model, make_visits


@pytest.fixture(scope="module")
def visits():
    return make_visits()


@pytest.mark.parametrize(
    ("dealing", "cov_struct", "words"),
    [
        ("clusters", "exchangeable", "cluster-randomised"),
        ("clusters", "ar1", "repeated measures"),
        ("rows", "exchangeable", "multi-centre"),
        ("blocks", "unstructured", "crossover"),
    ],
)
def test_the_summary_names_the_trial_and_the_correlation(dealing, cov_struct, words):
    results = clustered_model(make_visits(dealing, 120), cov_struct).fit()
    text, found = str(results.summary()), results.fitted_correlation
    assert results.cov_type == "CR2" and words in text
    assert f"{np.min(found):.3f}" in text
    assert words not in str(results.initial.summary())


def test_unequal_sequences_are_pointed_out():
    with pytest.warns(PropensityWarning, match="differ between visits"):
        clustered_model(make_visits("sequences", 300), "ar1").fit()


def test_carry_over_is_pointed_out():
    trial = make_visits("rows", 500, attended=1)
    trial["y"] += 1.5 * trial.groupby("id").arm.shift().fillna(0)
    with pytest.warns(BiasWarning, match="carry-over"):
        clustered_model(trial, "ar1").fit()


def test_a_covariance_that_trusts_the_structure_says_so(visits):
    model = clustered_model(visits)
    assert "hold only if" in str(model.fit("asymptotic").summary())
    assert "hold only if" not in str(model.fit().summary())


@pytest.mark.parametrize(
    ("cov_struct", "options", "message"),
    [
        ("exchangeable", {"groups": None}, "needs groups"),
        ("ar1", {"time": None}, "needs time"),
        ("unstructured", {"time": None}, "needs time"),
        ("ar1", {"time": "half"}, "repeated visit within"),
        ("unstructured", {"time": "x1"}, "too many for cov_struct='unstructured'"),
        ("ar1", {"time": "label"}, "how far apart"),
        ("ar1", {"time": "endless"}, "infinite"),
        ("exchangeable", {"scheme": "published"}, "does not combine with cov_struct"),
        ("toeplitz", {}, "is not valid"),
    ],
)
def test_refusals_name_the_cause(visits, cov_struct, options, message):
    trial = visits.assign(half=visits.week // 2, label="week " + visits.week.astype(str))
    trial["endless"] = visits.week.replace(4, np.inf)
    with pytest.raises(InputError, match=message):
        clustered_model(trial, cov_struct, **options)


def test_visits_may_be_dates_durations_or_labels(visits):
    expected = clustered_model(visits, "ar1").fit().params
    days = pd.to_timedelta(7 * visits.week, unit="D")
    dates = pd.Timestamp("2020-01-01") + days + pd.to_timedelta(visits.id, unit="D")
    labels = "week " + visits.week.astype(int).astype(str)
    ordered = pd.Categorical(labels, [f"week {k}" for k in range(5)], ordered=True)
    for time in (days, dates, dates.dt.date, ordered, visits.week.astype("category")):
        assert_allclose(clustered_model(visits, "ar1", time=time).fit().params, expected, atol=1e-6)
    named = visits.week.map({0: "start", 1: "early", 3: "late", 4: "end"})
    results = clustered_model(visits, "unstructured", time=named).fit()
    assert_allclose(results.params, clustered_model(visits, "unstructured").fit().params, atol=1e-6)
    assert list(results.fitted_correlation) == ["early", "end", "late", "start"]


def test_a_row_with_no_visit_is_dropped(visits):
    gaps = visits.assign(week=visits.week.mask(visits.index < 3))
    assert clustered_model(gaps, "ar1").fit().nobs == len(visits) - 3


def test_a_sandwich_may_join_clusters_but_not_split_them(visits):
    results = clustered_model(visits).fit()
    assert "30 clusters" in str(
        results.get_robustcov_results("cluster", groups=visits.id // 2).summary()
    )
    with pytest.raises(InputError, match="hold the model's clusters whole"):
        results.get_robustcov_results("CR2", groups=visits.week)


@pytest.mark.parametrize("dealing", ["clusters", "rows"])
def test_penalties_and_selection_use_the_whitened_rows(dealing):
    model = clustered_model(make_visits(dealing, 300), "ar1")
    plain, lasso = model.fit(), model.fit_regularized(1e-9)
    assert_allclose(lasso.params, plain.params, atol=1e-4)
    assert_allclose(lasso.post_selection("debiased").bse, plain.bse, rtol=1e-3)
    for method in ("selective", "split"):
        after = model.fit_regularized(0.01).post_selection(method)
        assert abs(after.params["x1"] - EFFECT[1]) < 3 * after.bse["x1"] < 1.5


def test_linearity_is_tested_on_whole_clusters(monkeypatch):
    trial = make_visits(n=600)
    straight = clustered_model(trial, main_effect=None).fit().test_linearity()
    assert straight.pvalue > 0.01
    monkeypatch.setattr(added_terms, "_CELLS", 1_000)
    in_pieces = clustered_model(trial, main_effect=None).fit().test_linearity()
    assert in_pieces.statistic == pytest.approx(straight.statistic)
    curved = trial.assign(y=trial.y + 3 * trial.arm * trial.x1**2)
    assert clustered_model(curved).fit().test_linearity().pvalue < 0.001


@pytest.mark.parametrize("preset", [sdf.dlearning, sdf.rdlearning])
def test_presets_take_a_correlation(visits, preset):
    options = {"main_effect": "m"} if preset is sdf.rdlearning else {}
    results = preset(
        "y ~ x1", visits, "arm", groups="id", cov_struct="exchangeable", **options
    ).fit()
    assert 0.1 < results.fitted_correlation < 0.9


def test_value_refits_with_the_correlation(visits):
    options = {"main_effect": "~ x1 + x2 + z", "variance": "~ x2"}
    results = clustered_model(visits, "unstructured", **options).fit()
    assert np.isfinite(results.value().summary_frame().select_dtypes("number").iloc[0]).all()
    assert results._fit.refit(np.flatnonzero(visits.id < 9)).regression.mixes_rows


def test_effect_tables_count_all_rows_alike(visits):
    options = {"main_effect": "~ x1 + x2 + z"}
    ours, alone = (clustered_model(visits, one, **options).fit() for one in ("ar1", None))
    for table in (lambda one: one.average_effect(), lambda one: one.subgroup_effects("z")):
        pd.testing.assert_frame_equal(table(ours).summary_frame(), table(alone).summary_frame())


def test_uncensored_times_give_the_fit_of_the_restricted_time(visits):
    trial = visits.assign(days=np.exp(visits.y / 5), seen=1)
    options = {"main_effect": "~ x1 + x2", "variance": None}
    times = clustered_model(trial, formula="days ~ x1", status="seen", horizon=2, **options).fit()
    plain = clustered_model(trial.assign(y=trial.days.clip(upper=2)), formula="y ~ x1", **options)
    assert times.fitted_correlation > 0.1
    assert_allclose(times.params, plain.fit().params, atol=1e-6)


def test_ratios_and_kernels_are_refused(visits):
    with pytest.raises(InputError, match="link='logit' does not combine with cov_struct"):
        clustered_model(visits.assign(y=visits.y > 1), link="logit")
    with pytest.raises(InputError, match="cov_struct"):
        clustered_model(visits).fit_kernel()


@pytest.mark.parametrize("cov_struct", STRUCTURES)
def test_results_are_saved_with_or_without_their_rows(visits, cov_struct, tmp_path):
    results = clustered_model(visits, cov_struct).fit()
    for remove_data in (True, False):
        results.save(tmp_path / "fit.sdl", remove_data=remove_data)
        loaded = sdlearn.load(tmp_path / "fit.sdl")
        assert str(loaded.summary()) == str(results.summary())
    assert loaded.get_robustcov_results("CR3").bse.equals(results.get_robustcov_results("CR3").bse)
    assert loaded.model.fit().params.equals(results.params)
