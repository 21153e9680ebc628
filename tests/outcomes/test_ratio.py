"""Ratios: identities, the estimating equation, double robustness, and what is built on a fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.estimation import iteration

EFFECT = np.array([-0.4, 0.7])


def ratio_trial(kind="counts", n=500, arms=2, seed=0, confounded=False):
    """Arm k against the first is k * (-0.4 + 0.7 x1) on the link's scale; m is the main effect."""
    rng = np.random.default_rng(seed)
    trial = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["x1", "x2"])
    trial["p"] = expit(1.5 * trial.x2 + trial.x1 + 0.5)
    trial["arm"] = 1 * (rng.random(n) < trial.p) if confounded else rng.permutation(n) % arms
    trial["m"] = {"risks": -2.0, "odds": -0.5}.get(kind, 0.5) + trial.x2 + trial.x1**2 / 2
    trial["weeks"] = rng.uniform(0.5, 3, n)
    trial["site"] = rng.integers(0, 40, n)
    linear = trial.m + (trial.arm - (arms - 1) / 2) * (EFFECT[0] + EFFECT[1] * trial.x1)
    mean = expit(linear) if kind == "odds" else np.exp(linear)
    draw = {
        "counts": lambda: rng.poisson(mean * rng.gamma(2, 0.5, n)),
        "rates": lambda: rng.poisson(mean * trial.weeks),
        "costs": lambda: mean * rng.gamma(2, 0.5, n),
    }
    return trial.assign(y=draw.get(kind, lambda: 1 * (rng.random(n) < mean))())


def model(trial, formula="y ~ x1", **options):
    quick = {"link": "log", "main_effect": "~ x1 + x2", "variance": None, "repeats": 1}
    return sdf.sdlearning(formula, trial, "arm", **quick | options)


def modified_covariates(trial):
    return np.column_stack([np.ones(len(trial)), trial.x1]) * (trial.arm.to_numpy()[:, None] - 0.5)


def test_logit_with_a_zero_main_effect_is_statsmodels_glm():
    """The two arms then have the same variance, so the centring vanishes."""
    trial = ratio_trial("odds").assign(zero=0.0)
    ours = model(trial, link="logit", main_effect="zero", variance="auto").fit()
    glm = sm.GLM(trial.y, modified_covariates(trial), sm.families.Binomial(), trial.zero)
    np.testing.assert_allclose(ours.params, glm.fit().params, rtol=1e-7)
    np.testing.assert_allclose(ours.bse, glm.fit().bse, rtol=1e-5)
    np.testing.assert_allclose(
        ours.get_robustcov_results("HC0").bse, glm.fit(cov_type="HC0").bse, rtol=1e-5
    )


def test_log_with_the_gamma_variance_is_statsmodels_glm_with_an_offset():
    trial = ratio_trial("costs")
    family = sm.families.Gamma(sm.families.links.Log())
    glm = sm.GLM(trial.y, modified_covariates(trial), family, trial.m).fit(tol=1e-13)
    half = (glm.params.iloc[0] + glm.params.iloc[1] * trial.x1) / 2
    variances = np.exp(2 * np.column_stack([trial.m - half, trial.m + half])) * glm.scale
    ours = model(trial, main_effect="m", variance=variances).fit(cov_type="asymptotic")
    np.testing.assert_allclose(ours.params, glm.params, rtol=1e-6)
    np.testing.assert_allclose(ours.bse, glm.bse, rtol=0.05)
    robust, expected = ours.get_robustcov_results("HC0"), glm.model.fit(cov_type="HC0", tol=1e-13)
    np.testing.assert_allclose(robust.bse, expected.bse, rtol=1e-5)
    np.testing.assert_allclose(robust.wls.bse, expected.bse, rtol=1e-5)


def test_with_few_events_the_estimate_and_its_error_are_those_of_firth():
    """In a 2×2 table, Firth's regression adds a half to each cell."""
    trial = pd.DataFrame({"arm": np.repeat([0, 1], 300), "y": 0})
    trial.loc[[*range(5), *range(300, 308)], "y"] = 1
    ours = model(trial, "y ~ 1", link="logit", main_effect="~ 1", variance="auto", cv=50).fit()
    cells = np.array([8.5, 292.5, 5.5, 295.5])
    assert ours.params.item() == pytest.approx(np.log(cells) @ [1, -1, -1, 1], abs=0.02)
    assert ours.bse.item() == pytest.approx(np.sqrt(np.sum(1 / cells)), rel=0.015)


def test_the_indomethacin_trial_gives_its_crude_ratios():
    trial = sdlearn.datasets.load_indomethacin()
    risks = sdf.dlearning("pancreatitis ~ 1", trial, "arm", link="log").fit()
    assert np.exp(risks.params.item()) == pytest.approx((27 / 295) / (52 / 307))
    odds = sdf.dlearning("pancreatitis ~ 1", trial, "arm", link="logit").fit("HC0")
    assert np.exp(odds.params.item()) == pytest.approx((27 / 268) / (52 / 255))
    assert odds.bse.item() == pytest.approx(np.sqrt(1 / 27 + 1 / 268 + 1 / 52 + 1 / 255))
    assert odds.method == "D-Learning"


def test_an_arm_that_is_followed_for_longer_gives_the_crude_rate_ratio_and_its_error():
    trial = ratio_trial("rates")
    trial["weeks"] *= 1 + 3 * trial.arm
    trial["y"] = np.random.default_rng(1).poisson(trial.weeks)
    ours = model(trial, "y ~ 1", main_effect=None, exposure="weeks").fit("HC0")
    exog = sm.add_constant(trial.arm)
    glm = sm.GLM(trial.y, exog, sm.families.Poisson(), exposure=trial.weeks.to_numpy()).fit(
        cov_type="HC0"
    )
    assert ours.params.item() == pytest.approx(glm.params.arm, abs=1e-7)
    assert ours.bse.item() == pytest.approx(glm.bse.arm, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("odds", {"link": "logit", "variance": "auto"}),
        ("risks", {"variance": "auto"}),
        ("rates", {"exposure": "weeks", "variance": "loglinear"}),
    ],
)
@pytest.mark.parametrize("main_effect", ["m", "~ x1 + x2"])
def test_the_estimating_equation_by_hand(kind, options, main_effect):
    trial = ratio_trial(kind, 900, arms=3)
    results = model(trial, main_effect=main_effect, **options).fit()
    against_first = [np.zeros(len(trial))]
    for arm in (1, 2):
        intercept, slope = results.contrast(arm).params
        against_first.append(intercept + slope * trial.x1)
    effects = np.column_stack(against_first)
    linear = results.fitted_main_effect.to_numpy()[:, None] + effects - effects.mean(1)[:, None]
    means = expit(linear) if kind == "odds" else np.exp(linear)
    means *= trial[["weeks"]].to_numpy() if kind == "rates" else 1
    slopes = means * (1 - means) if kind == "odds" else means
    weights = slopes**2 / results.fitted_variance.to_numpy()
    shares = weights * results.fitted_propensity.to_numpy()
    codes = np.eye(3)[trial.arm] - shares / shares.sum(axis=1, keepdims=True)
    own = np.arange(len(trial)), trial.arm
    design = np.hstack([codes[:, 1:], codes[:, 1:] * trial[["x1"]].to_numpy()])
    residuals = trial.y.to_numpy() - means[own]
    np.testing.assert_allclose(results._fit.residuals, residuals, atol=1e-6)
    scores = weights[own] * residuals / slopes[own] @ design
    if main_effect == "m":
        np.testing.assert_allclose(scores, 0, atol=1e-6)
        return
    information = (design.T * weights[own]) @ design
    leverage = weights[own] * np.einsum("ij,ji->i", design, np.linalg.solve(information, design.T))
    firth = (leverage * (1 - 2 * means[own] if kind == "odds" else 1) / 2) @ design
    assert np.linalg.norm(scores + firth) < 0.05 * np.linalg.norm(firth)


@pytest.mark.parametrize(
    "wrong", [{"main_effect": None}, {"main_effect": "~ x1", "variance": "~ x2"}]
)
def test_under_the_log_link_a_wrong_main_effect_leaves_no_bias(wrong):
    trial = ratio_trial(n=30_000, confounded=True)
    results = model(trial, propensity="p", controls="~ x2", cv=2, **wrong).fit()
    assert results.cov_type == "HC3"
    assert (abs(results.params - EFFECT) < 3 * results.bse).all()
    assert results.bse.max() < 0.04


def test_a_right_main_effect_makes_up_for_wrong_propensities():
    trial = ratio_trial(n=20_000, confounded=True)
    with pytest.warns(sdlearn.exceptions.PropensityWarning):
        right, wrong = (model(trial, main_effect=one).fit() for one in ("m", None))
    assert (abs(right.params - EFFECT) < 3 * right.bse).all()
    assert (abs(wrong.params - EFFECT) > 10 * wrong.bse).any()


def test_the_sandwich_has_the_true_derivative_under_a_wrong_main_effect():
    """With no main effect, most events are where the model expects no more than elsewhere."""
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"x1": rng.integers(0, 2, 8_000), "arm": rng.integers(0, 2, 8_000)})
    trial["y"] = rng.poisson(np.where(trial.x1, 8, 2))
    events = trial.groupby(["x1", "arm"]).y.sum()
    results = model(trial, main_effect=None).fit()
    assert results._fit.nuisance.weight_factors is not None
    # Among x1 = 0 the squared residuals are 2 + (5 - 2)², not 2.
    expected = np.sqrt((1 / events[0]).sum() * 11 / 2)
    assert results.bse.Intercept == pytest.approx(expected, rel=0.08)


def test_units_and_the_reference_do_not_matter():
    trial = ratio_trial("rates", 300)
    options = {"exposure": "weeks", "main_effect": ["spline", "lasso"], "variance": "loglinear"}
    first = model(trial, **options).fit()
    other = trial.assign(y=trial.y * 1e6, weeks=trial.weeks / 52)
    second = model(other, reference=1, **options).fit()
    np.testing.assert_allclose(second.params, -first.params, rtol=1e-5)
    np.testing.assert_allclose(second.bse, first.bse, rtol=1e-5)


@pytest.mark.parametrize("kind", ["odds", "rates"])
@pytest.mark.parametrize("learner", ["auto", "lasso", "forest", "xgboost", "own"])
def test_learners_find_the_main_effect_on_the_scale_of_the_link(kind, learner):
    trial = ratio_trial(kind, 1_500)
    options = {"link": "logit"} if kind == "odds" else {"exposure": "weeks"}
    if learner == "own":
        learner = LogisticRegression() if kind == "odds" else PoissonRegressor(alpha=0)
    results = model(trial, controls="~ x2", main_effect=learner, cv=3, **options).fit()
    assert np.mean((results.fitted_main_effect - trial.m) ** 2) < 0.4 * trial.m.var()
    assert (abs(results.params - EFFECT) < 3 * results.bse).all()


def test_a_row_does_not_help_to_predict_itself():
    trial = ratio_trial(n=200)
    before = model(trial)._analyse().fit.nuisance.expected
    trial.loc[0, "y"] += 50
    after = model(trial)._analyse().fit.nuisance.expected
    np.testing.assert_allclose(after[0], before[0], rtol=0.01)
    assert abs(after / before - 1).max() > 0.2


def test_a_learned_variance_is_more_precise_than_the_poisson():
    trial = ratio_trial("costs", 1_500)
    results = model(trial, controls="~ x2", main_effect="spline", variance="loglinear").fit()
    assert results.cov_type == "asymptotic"
    assert (results.bse < 0.95 * results.initial.bse).all()
    alone = model(trial, controls="~ x2", main_effect="m").fit()
    assert alone.method == "RD-Learning"
    assert alone.variance_model.selected == "quasi-Poisson"


def test_penalised_fits_and_their_intervals():
    trial = ratio_trial(n=800)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(800, 4))).add_prefix("z")
    counts = model(trial.join(noise), "y ~ x1 + z0 + z1 + z2 + z3")
    plain = counts.fit()
    np.testing.assert_allclose(counts.fit_regularized(0).params, plain.params, atol=1e-6)
    assert list(counts.fit_regularized(0.15).selected) == ["x1"]
    # Intervals are those of the converged fit, however far the penalty has shrunk.
    debiased = counts.fit_regularized(100).post_selection("debiased")
    np.testing.assert_allclose(debiased.params, plain.params, atol=2e-3)
    lasso = counts.fit_regularized()
    split = lasso.post_selection("split")
    assert abs(split.params.x1 - EFFECT[1]) < 3 * split.bse.x1
    with pytest.raises(sdlearn.exceptions.InputError, match="'selective' does not combine"):
        lasso.post_selection("selective")


def test_nearly_collinear_terms_converge_to_the_same_rule():
    trial = ratio_trial().eval("year = 2000 + 5 * x1")
    centred, raw = (
        model(trial, f"y ~ {term} + I({term} ** 2)", main_effect="m").fit()
        for term in ("x1", "year")
    )
    np.testing.assert_allclose(raw.predict(), centred.predict(), atol=1e-5)


def test_more_terms_than_rows():
    trial = ratio_trial("odds", 80)
    exog = np.column_stack([np.ones(80), trial.x1, np.random.default_rng(1).normal(size=(80, 90))])
    wide = sdlearn.SDLearning(
        trial.y, exog, trial.arm, link="logit", main_effect="lasso", repeats=1
    )
    table = wide.fit_regularized("1se").post_selection("debiased").summary_frame()
    assert ((table.ci_lower < 0) & (table.ci_upper > 0))[2:].mean() > 0.85


def test_value_and_calibration_are_in_the_units_of_the_outcome():
    trial = ratio_trial("costs", 2_000).eval("y = 100 * y").assign(site=np.arange(2_000) // 50)
    results = model(trial, groups="site").fit()
    assert results.cov_type == "CR2"
    table = results.validate(n_groups=3).calibration
    assert table.predicted.iloc[0] < -100
    assert (abs(table.predicted - table.observed) < 3 * table.std_err).all()
    assert "differences" in str(results.validate().summary())
    means = trial.groupby("arm").y.mean()
    for fit in (results, model(trial.eval("m = m + 4.605"), main_effect="m").fit()):
        average = fit.average_effect("ratio").summary_frame()
        assert average.effect.item() == pytest.approx(means[1] / means[0], rel=0.1)


@pytest.mark.parametrize(
    ("kind", "options", "measure"),
    [
        ("risks", {}, "risk ratio"),
        ("odds", {"link": "logit"}, "odds ratio"),
        ("rates", {"exposure": "weeks"}, "rate ratio"),
        ("costs", {}, "ratio of means"),
    ],
)
def test_summaries_name_the_measure_also_after_saving(kind, options, measure, tmp_path):
    results = model(ratio_trial(kind), **options).fit()
    text = " ".join(str(results.summary()).split())
    assert f"{measure} ({options.get('link', 'log')} link)" in text
    assert f"Intercept {np.exp(results.params.Intercept):.4f}" in text
    assert ("compares whole arms" in text) == (kind == "odds")
    for remove_data in (False, True):
        results.save(tmp_path / "fit.sdl", remove_data=remove_data)
        loaded = sdlearn.load(tmp_path / "fit.sdl")
        assert str(loaded.summary()) == str(results.summary())
        assert loaded.predict({"x1": [0.0]}).item() == pytest.approx(results.params.Intercept)


@pytest.mark.parametrize("slope", [0.05, 1.0, 30.0])
def test_the_iteration_settles_where_plain_scoring_crawls_or_explodes(slope):
    wanted, rates = np.array([2.0, -3.0]), slope * np.array([1.0, 3.0])
    found = iteration.fixed_point(lambda b: b + rates * (wanted - b), np.zeros(2), np.eye(2), 1e-10)
    np.testing.assert_allclose(found, wanted)


def test_an_iteration_that_runs_away_is_reported(monkeypatch):
    assert iteration.fixed_point(lambda b: b + 1, np.zeros(2), np.eye(2), 1e-6) is None
    monkeypatch.setattr(iteration, "_MOST_ITERATIONS", 1)
    with pytest.raises(sdlearn.exceptions.InputError, match="did not converge"):
        model(ratio_trial()).fit()
