import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import sdlearn
import sdlearn.formula.api as sdf
from benchmarks.harness import ACTG_COVARIATES
from tests.trials import design, known_model, make_trial, quick_model


@pytest.mark.parametrize("options", [{}, {"groups": "site"}])
def test_tests_agree_with_statsmodels(three_arms, options):
    # statsmodels has no CR2, which is the default with clusters.
    cov_type = "cluster" if options else None
    results = quick_model(three_arms, "y ~ x1 + C(site % 3)", **options).fit(cov_type)
    matrix = np.eye(8)[2:6]
    ours, theirs = results.wald_test(matrix), results.wls.wald_test(matrix, scalar=True)
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue])
    terms = results.wald_test_terms().table
    assert terms.loc["C(site % 3)", "pvalue"] == pytest.approx(float(ours.pvalue))
    joint = results.wls.wald_test(np.eye(8)[2:], scalar=True)
    assert results.wald_test(np.eye(8)[2:]).statistic == pytest.approx(joint.statistic)
    ours, theirs = (one.t_test("x1:u1 - 2 * x1:u2 = 0.1") for one in (results, results.wls))
    assert_allclose(ours.summary_frame(), theirs.summary_frame())
    pd.testing.assert_frame_equal(results.conf_int(0.1), results.wls.conf_int(0.1))


def test_names_that_look_like_arithmetic(trial):
    exog = design(trial, "x1", "x2", "x3").set_axis(["const", "-1:x", "2nd", "x"], axis=1)
    results = sdlearn.DLearning(trial.y, exog, trial.arm).fit()
    for name in exog:
        assert results.t_test(f"{name} = 0").effect == pytest.approx(results.params[name])
    numbered = sdlearn.DLearning(trial.y, exog.set_axis(range(4), axis=1), trial.arm).fit()
    with pytest.raises(ValueError, match="ambiguous"):
        numbered.t_test("1 = 0")


def test_heterogeneity_with_cell_means(trial):
    tests = [known_model(trial, f).fit().test_heterogeneity() for f in ("y ~ sex", "y ~ 0 + sex")]
    assert tests[0].pvalue == pytest.approx(float(tests[1].pvalue))


def test_predictions_follow_the_contrasts(three_arms):
    results = quick_model(three_arms).fit()
    exog, contrast = design(three_arms, "x1", "x2").to_numpy(), results.contrast("c")
    assert_allclose(results.predict()["c"], exog @ contrast.params)
    assert_allclose(results.decision_function(), exog @ results.B.to_numpy())
    assert results.recommend().tolist() == results.predict().assign(a=0).idxmax(axis=1).tolist()
    band, by_test = results.get_prediction(three_arms[:2]), contrast.t_test(exog[:2])
    assert_allclose(band.se_mean["c"], by_test.sd)
    assert_allclose(band.conf_int(0.2)["c"], by_test.conf_int(0.2))


def test_summary_frame(three_arms):
    results = quick_model(three_arms).fit()
    frame = results.summary_frame(pairwise=True, adjust="holm")
    assert len(results.summary_frame()) == 6
    assert_allclose(frame.query("versus == 'b'").coef, results.contrast("c", "b").params)
    assert_allclose(frame.pvalue_adj, multipletests(frame.pvalue, method="holm")[1])


def test_covariance_defaults_and_changes(trial):
    model = quick_model(trial)
    before = dict(vars(model))
    results = model.fit()
    assert vars(model).keys() == before.keys()
    assert (results.cov_type, results.initial.cov_type) == ("asymptotic", "HC3")
    assert results.get_robustcov_results("sandwich").bse.equals(model.fit("HC3").bse)
    assert_allclose(results.cov_params(), np.linalg.inv(results.U0) / 240)


def test_initial_is_the_unweighted_fit(trial):
    initial = known_model(trial).fit().initial
    assert initial.method == "RD-Learning"
    assert initial.params.equals(known_model(trial, variance=None).fit().params)


def test_summary_says_what_was_done():
    trial = sdlearn.datasets.load_opt()
    text = str(sdf.sdlearning("pd_reduction ~ pd_baseline + clinic", trial, "arm").fit().summary())
    for expected in [
        "SRD-Learning",
        "control (n=339), treatment (n=320)",
        "Reference:      control",
        "164 dropped",
        "randomised",
        "Nuisance:       main effect: ",
        "asymptotic",
        "chi2(4)",
        "times that of the unweighted fit",
        "Effect of treatment vs control",
    ]:
        assert expected in text
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")
@pytest.mark.parametrize(
    ("arms", "options", "method"),
    [
        (["Z", "ZD", "ZZ", "D"], {}, "SRD-Learning"),
        (["Z", "ZD"], {}, "SRD-Learning"),
        (["Z", "ZD", "ZZ", "D"], {"scheme": "published", "main_effect": None}, "SAD-Learning"),
    ],
)
def test_actg175(actg175, arms, options, method):
    formula = f"cd4_change ~ {ACTG_COVARIATES}"
    results = sdf.sdlearning(
        formula, actg175, "arm", subset=actg175.arm.isin(arms), **options
    ).fit()
    assert (results.method, results.arms) == (method, arms)
    assert results.predict().to_numpy().reshape(-1, len(arms) - 1)[:, 0].mean() == pytest.approx(
        71, abs=12
    )
    for basis in ("arms", "simplex"):
        assert max(map(len, str(results.summary(basis=basis)).splitlines())) <= 80


def test_a_contrast_predicts_as_a_fit_with_that_reference_does():
    trial = make_trial(300, "abc")
    first, second = (
        sdf.sdlearning("y ~ x1", trial, "arm", main_effect="m", variance="v", reference=arm).fit()
        for arm in "ab"
    )
    contrast, new = first.contrast("c", "b"), pd.DataFrame({"x1": [0.3, np.nan]}, ["p", "q"])
    pd.testing.assert_series_equal(contrast.predict(new), second.predict(new)["c"])
    pd.testing.assert_frame_equal(
        contrast.get_prediction(new).summary_frame(),
        second.get_prediction(new).summary_frame()["c"],
    )
    expected = second.summary_frame().query("arm == 'c'").reset_index(drop=True)
    pd.testing.assert_frame_equal(contrast.summary_frame(), expected)


def test_labels_and_title_of_a_summary():
    results = quick_model(make_trial(300, "abc"), "y ~ x1").fit()
    for one in (results, results.contrast("b")):
        text = one.summary(xname={"x1": "Age (years)"}, title="Table 2").as_text()
        assert text.split()[:2] == ["Table", "2"]
        assert "Age (years)" in text
    assert "Age:u2" in results.summary(basis="simplex", xname=["Base", "Age"]).as_text()
    with pytest.raises(ValueError, match="list of 2 labels"):
        results.summary(xname=["Age"])
    with pytest.raises(ValueError, match="Did you mean 'x1'"):
        results.summary(xname={"X1": "Age"})


def test_statsmodels_habits_point_to_what_works():
    model = quick_model(make_trial())
    results, lasso = model.fit(), model.fit_regularized()
    for owner, name, advice in [
        (results, "load", "sdlearn.load"),
        (results, "resid", "wls.resid"),
        (lasso, "bse", "post_selection"),
    ]:
        with pytest.raises(AttributeError, match=advice):
            getattr(owner, name)
    assert "patient data" in " ".join(results.save.__doc__.split())
