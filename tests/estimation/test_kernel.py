from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.estimation.kernel import basis, rule, tuning
from sdlearn.estimation.kernel.evidence import Whitened, joint_loss
from sdlearn.estimation.kernel.options import KernelOptions
from tests.trials import design, known_model, make_trial, quick_model

FORMULA = "y ~ x1 + x2 + x3"


def bent(shape="sin(3 * x1) * x3 * 2", **options):
    """Arm b's effect gains this shape, and `truth` is that effect."""
    trial = make_trial(**{"n": 500, **options})
    gain, n_arms = trial.eval(shape), trial.arm.nunique()
    return trial.assign(
        y=trial.y + ((trial.arm == "b") - 1 / n_arms) * gain, truth=0.5 + trial.x1 + gain
    )


def as_plain_regression(trial):
    """For two arms: standardised columns, and the response and weights of a regression on them."""
    last = known_model(trial, FORMULA).fit()._fit.regression
    code, x = last.codes[:, 0], trial[["x1", "x2", "x3"]].to_numpy()
    return (x - x.mean(0)) / x.std(0), last.response / code, last.weights * code**2


def test_a_linear_kernel_with_a_fixed_penalty_is_ridge():
    trial = bent(n=200, shares=[0.3, 0.7])
    x, response, weights = as_plain_regression(trial)
    expected = Ridge(alpha=25).fit(x, response, weights).predict(x)
    found = known_model(trial, FORMULA).fit_kernel("linear", alpha=25).predict()
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(("name", "kernel"), [("rbf", RBF(1.5)), ("matern", Matern(1.5, nu=1.5))])
def test_with_every_row_a_landmark_it_is_exact_kernel_ridge(name, kernel):
    trial = bent(n=150, shares=[0.3, 0.7])
    x, response, weights = as_plain_regression(trial)
    ridge = KernelRidge(alpha=2, kernel="precomputed")
    # The free constant is the one that leaves the dual coefficients summing to zero.
    duals = ridge.fit(kernel(x), np.column_stack([response, np.ones(150)]), weights).dual_coef_
    constant = duals[:, 0].sum() / duals[:, 1].sum()
    expected = constant + kernel(x) @ (duals @ [1, -constant])
    found = known_model(trial, FORMULA).fit_kernel(name, alpha=2, length_scale=1.5, n_landmarks=150)
    np.testing.assert_allclose(found.predict(), expected, atol=1e-6)


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
def test_the_evidence_and_its_gradients(kernel):
    rng = np.random.default_rng(0)
    x, codes, y = rng.normal(size=(40, 3)), rng.normal(size=(40, 2)), rng.normal(size=40)
    fixed, point = rng.normal(size=(40, 2)), np.append(rng.normal(size=13) / 3, 0.2)

    def parts(values):
        return np.exp(values[:10]), basis.Joint(kernel, np.exp(values[10:13]), values[13], x[:8])

    def loss(values):
        return joint_loss(Whitened(x, codes, y), x, fixed, *parts(values))

    scales, joint = parts(np.append(point[:2], [0.3] * 8 + list(point[10:])))
    point[2:10] = 0.3  # the joint kernel's columns share one amplitude
    columns = np.hstack([fixed, joint.at(x)]) * scales
    covariance = np.eye(40) + columns @ columns.T * (codes @ codes.T)
    direct = (np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y) - y @ y) / 2
    value, *gradients = loss(point)
    assert value == pytest.approx(direct)
    numerical = [(loss(point + h)[0] - loss(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(14)]
    np.testing.assert_allclose(np.hstack(gradients), numerical, atol=1e-5)


def test_the_gradient_of_the_penalised_loss():
    columns = rule._additive_basis(
        known_model(make_trial(), "y ~ x1 + x2 + C(site % 3)").fit()._fit
    )
    columns = replace(columns, joint=basis.Joint("rbf", np.ones(4), 0.0, np.eye(4)))
    first = tuning.Prior.first(columns)

    def loss(values):
        prior = first.unpacked(values)
        scales = prior.scales(columns)[1:]
        return prior.with_price(columns, scales.sum(), np.append(0, scales))

    point = first.packed() + 0.1
    steps = 1e-6 * np.eye(len(point))
    numerical = [(loss(point + h)[0] - loss(point - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(loss(point)[1], numerical, atol=1e-5)


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
def test_a_curved_effect_is_learned_and_covered(kernel):
    trial = bent(n=800)
    model = known_model(trial, FORMULA)
    found = model.fit_kernel(kernel)
    band = found.get_prediction().summary_frame()
    linear_error = np.mean((model.fit().predict() - trial.truth) ** 2)
    assert np.mean((band["mean"] - trial.truth) ** 2) < linear_error / 8
    assert trial.truth.between(band.mean_ci_lower, band.mean_ci_upper).mean() > 0.9
    assert band.mean_se.mean() < 0.3
    assert found.importance.importance.idxmin() == "x2"


def test_a_linear_effect_stays_straight():
    trial = bent("0 * x1")
    model = known_model(trial, FORMULA)
    found = model.fit_kernel()
    assert np.mean((found.predict() - model.fit().predict()) ** 2) < 0.005
    assert "not shown to fit better" in " ".join(str(found.summary()).split())


def test_labels_order_coding_and_units_do_not_matter():
    trial = bent(arms="abc", n=400).assign(centre=lambda t: np.array(list("pqr"))[t.site % 3])
    first = known_model(trial, "y ~ x1 + x3 + centre").fit_kernel().predict()
    other = trial.assign(x1=5 - 100 * trial.x1, y=10 * trial.y, m=10 * trial.m, v=100 * trial.v)
    second = known_model(other, "y ~ x1 + x3 + C(centre, Sum)", reference="c").fit_kernel()
    np.testing.assert_allclose(second.predict().b - second.predict().a, 10 * first.b, atol=1e-6)


def test_the_second_pass_takes_the_curve_out_of_the_variance():
    trial = bent("8 * x3**2", shares=[0.25, 0.75])
    model = quick_model(trial, FORMULA, main_effect="m", repeats=1)
    before, after = (
        np.log(one.fitted_variance.b / trial.v) for one in (model.fit(), model.fit_kernel())
    )
    assert abs(after.mean()) < 0.25 < 0.7 < before.mean()


def test_left_out_predictions_are_those_without_the_row():
    linear = known_model(bent(arms="abc", n=120), FORMULA).fit()._fit
    found = rule.kernel_rule(linear, KernelOptions(alpha=1.0))
    weights = linear.regression.weights * (np.arange(120) != 7)
    without = replace(
        found, fit=replace(linear, regression=replace(linear.regression, weights=weights))
    )
    expected = without.terms.decision(without.coefficients, linear.sample.exog[[7]])
    np.testing.assert_allclose(found.left_out.decision[[7]], expected, atol=1e-8)


def test_chunks_change_nothing_and_a_subsample_little(monkeypatch):
    trial = bent(n=900)
    model = known_model(trial, FORMULA)
    whole = model.fit_kernel(alpha=1).get_prediction().summary_frame()
    monkeypatch.setattr(basis, "CHUNK_ROWS", 170)
    pd.testing.assert_frame_equal(model.fit_kernel(alpha=1).get_prediction().summary_frame(), whole)
    monkeypatch.setattr(rule, "_TUNING_CELLS", 400)
    assert np.mean((model.fit_kernel().predict() - trial.truth) ** 2) < 0.08


def test_no_landmark_or_knot_is_a_row_not_even_an_outlier():
    trial = bent(n=200)
    trial.loc[0, "x1"] = 40.0
    found = known_model(trial, FORMULA).fit_kernel()
    columns = found._terms.basis
    rows = columns.inputs.at(found._fit.sample.exog)
    assert basis.squared_distances(rows, columns.joint.landmarks).min() > 1e-8
    assert all(abs(rows[:, [one.input]] - one.knots).min() > 1e-9 for one in columns.curves)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ sex",
        "y ~ 0 + sex",
        "y ~ 0 + x1",
        "y ~ bs(x1, df=4) + sex * x2",
        "y ~ I(site % 3)",
    ],
)
def test_any_terms_give_finite_bands_and_a_summary(formula):
    found = known_model(make_trial(60), formula).fit_kernel()
    assert (found.get_prediction().se_mean.between(0.01, 20)).all()
    assert "Against linear" in str(found.summary())


def test_without_weights_or_noise():
    trial = make_trial(200)
    outcome = np.where(trial.arm == "b", 0.5, -0.5) * np.sin(3 * trial.x1)
    found = sdlearn.DLearning(outcome, design(trial, "x1"), trial.arm, propensity=0.5).fit_kernel()
    np.testing.assert_allclose(found.predict(), np.sin(3 * trial.x1), atol=0.02)


@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_a_jump_is_found_where_it_is(arms):
    trial = bent("3 * ((x1 > 0.2) & (x3 < 0.4))", n=900, arms=arms)
    found = known_model(trial, FORMULA).fit_kernel()
    assert "thresholds" in str(found.summary())
    edge = pd.DataFrame({"x1": [0.1, 0.3, 0.6, 0.6], "x2": 0, "x3": [-0.3, -0.3, 0.3, 0.5]})
    effect = pd.DataFrame(found.predict(edge)).to_numpy()[:, 0]
    np.testing.assert_allclose(effect, 0.5 + edge.x1 + [0, 3, 3, 0], atol=0.5)


def test_bands_widen_where_a_threshold_may_lie():
    found = known_model(bent("3 * (x1 > 0.2)", n=600), FORMULA).fit_kernel()
    line = pd.DataFrame({"x1": np.linspace(-0.5, 0.8, 2_000), "x2": 0, "x3": 0})
    errors = np.asarray(found.get_prediction(line).se_mean)
    assert abs(line.x1[errors.argmax()] - 0.2) < 0.05
    assert errors.max() > 1.3 > 4 * np.median(errors)


def test_a_few_wild_outcomes_earn_no_box():
    trial = bent("0 * x1", n=600)
    trial.loc[trial.query("arm == 'b'").nlargest(3, "x3").index, "y"] += 30
    found = rule.kernel_rule(known_model(trial, FORMULA).fit()._fit, KernelOptions())
    assert sum(weight for weight, _ in found.priors[3:]) < 0.1


@pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")
@pytest.mark.parametrize("chance", [1e-4, 1e-8, 1e-12])
def test_a_level_that_an_arm_lacks_does_not_wreck_the_rule(chance):
    rng, n = np.random.default_rng(3), 1_000
    data = pd.DataFrame({"x": rng.normal(size=n), "site": rng.choice(list("abc"), n)})
    data.loc[:9, "site"] = "z"
    data["p"] = np.where(data.site == "z", chance, 0.5)
    data["arm"], effect = 1 * (rng.random(n) < data.p), 2 * abs(data.x)
    data["y"] = data.x + data.arm * effect + rng.normal(size=n)
    results = sdf.sdlearning("y ~ x + site", data, "arm", propensity="p", repeats=1).fit_kernel()
    predicted = results.get_prediction().summary_frame()["mean"]
    assert np.sqrt(np.mean((predicted - effect) ** 2)) < 0.4
