from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.estimation import regressions
from sdlearn.estimation.fit import fit_rule
from sdlearn.exceptions import InputError, StorageError
from sdlearn.inference import added_terms, linearity
from tests.trials import known_model, make_trial


def curved(shape, **options):
    trial = make_trial(**{"n": 600, **options})
    return trial.assign(y=trial.y + (trial.arm == "b") * trial.eval(shape))


def pvalue(trial, formula="y ~ x1 + x2 + x3", **options):
    return float(known_model(trial, formula, **options).fit().test_linearity().pvalue)


@pytest.mark.parametrize(
    "shape", ["2 * x3**2", "2 * x1 * x3", "sin(5 * x1)", "2 * (3 * x1**2 - 1) * x3"]
)
@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_curves_and_products_are_found(shape, arms):
    assert pvalue(curved(shape, arms=arms)) < 0.001


def test_a_curve_that_the_terms_hold_is_not_a_departure():
    assert pvalue(curved("2 * x3**2"), "y ~ x1 + x3 + I(x3**2)") > 0.01


@pytest.mark.parametrize("clustered", [False, True])
def test_the_level_holds_with_heavy_tails_and_a_wrong_variance(clustered):
    trial, rng = make_trial(200), np.random.default_rng(0)
    trial["x1"] = np.exp(2 * trial.x1) + (trial.index == 0) * 100
    trial["site"] = trial.x2.rank().astype(int) // 8
    model = known_model(trial, groups="site" if clustered else None)
    sample, rejected = model._data.sample, []
    unit = sample.design.groups if clustered else np.arange(200)
    for _ in range(300):
        noise = rng.standard_t(3, 200)[unit] / np.sqrt(trial.v.to_numpy())
        arm = rng.permutation(np.resize([0, 1, 1], unit.max() + 1))[unit]
        fit = fit_rule(replace(sample, outcome=noise, arm=arm), model._settings)
        rejected.append(linearity.linearity(fit, sample.design).pvalue < 0.05)
    assert 0.01 < np.mean(rejected) < 0.085


def test_the_level_holds_with_a_skewed_outcome_in_unequal_arms():
    trial = make_trial(200).eval("y = exp(5 * x3)").eval("v = exp(2 * x1)")
    model = known_model(trial.assign(m=trial.y.mean()), "y ~ x1 + x2 + x3")
    rng, rejected = np.random.default_rng(0), []
    for _ in range(500):
        arm = rng.permutation(np.resize([0, 1, 1, 1, 1], 200))
        fit = fit_rule(replace(model._data.sample, arm=arm), model._settings)
        rejected.append(linearity.linearity(fit, fit.sample.design).pvalue < 0.05)
    assert 0.005 < np.mean(rejected) < 0.065


@pytest.mark.parametrize(
    "options", [{}, {"variance": None}, {"scheme": "published"}, {"link": "log"}]
)
def test_the_information_in_a_rows_own_arm_is_the_regressions(options):
    trial = make_trial(300, arms="abc").assign(y=lambda d: np.exp(d.y / 4))
    options = {"main_effect": "~ x1", "variance": "loglinear", "repeats": 1} | options
    fit = sdf.sdlearning("y ~ x1 + x2", trial, "arm", **options).fit()._fit
    by_arm = regressions.information_by_arm(fit.sample, fit.settings.outcome, fit.nuisance)
    own = fit.regression.weights * np.sum(fit.regression.codes**2, axis=1)
    ratio = fit.sample.observed(by_arm) / own
    assert ratio == pytest.approx(ratio[0])


@pytest.mark.parametrize("width", [3, 15])
def test_the_moments_are_those_of_all_the_signs(width):
    parts = np.random.default_rng(1).normal(size=(11, width))
    sums = np.array(list(product([-1, 1], repeat=11))) @ parts
    squares = (sums**2).sum(axis=1)
    z = (squares - squares.mean()) / squares.std()
    found = added_terms.against_random_signs(sums[squares.argmax()], parts)
    assert found.df == min(int(8 / np.mean(z**3) ** 2), 11, width)
    assert found.statistic == pytest.approx(found.df + z.max() * np.sqrt(2 * found.df))


def test_units_the_reference_and_chunks_do_not_matter(monkeypatch):
    trial = curved("0.5 * x3**2", arms="abc")
    expected = pvalue(trial, groups="site")
    monkeypatch.setattr(added_terms, "_CELLS", 1_000)
    other = trial.assign(x3=1e6 - 1e3 * trial.x3)
    assert pvalue(other, reference="c", groups="site") == pytest.approx(expected, rel=1e-6)


def test_pooled_rows_still_find_a_curve(monkeypatch):
    monkeypatch.setattr(added_terms, "_MOST_UNITS", 100)
    assert pvalue(curved("2 * x3**2")) < 0.001 < 0.01 < pvalue(curved("x3"))


def test_clusters_given_to_the_covariance_count():
    trial = curved("0.5 * x3**2")
    late = known_model(trial, "y ~ x1 + x2 + x3").fit(cov_kwds={"groups": trial.site})
    assert late.test_linearity().pvalue == pytest.approx(pvalue(trial, groups="site"))
    assert late.test_linearity().pvalue != pytest.approx(pvalue(trial))


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ sex", "y ~ C(site % 3)", "y ~ sex * I(x1 > 0)"])
def test_a_saturated_rule_has_nothing_to_test(formula):
    results = known_model(make_trial(), formula).fit()
    with pytest.raises(InputError, match="no linearity to test"):
        results.test_linearity()
    assert "fit_kernel" not in str(results.summary())


def test_the_summary_points_to_the_kernel_also_without_rows(tmp_path):
    assert "fit_kernel" not in str(known_model(make_trial()).fit().summary())
    results = known_model(curved("3 * x1**2")).fit()
    results.save(tmp_path / "rule.sdl", remove_data=True)
    loaded = sdlearn.load(tmp_path / "rule.sdl")
    assert "fit_kernel" in str(loaded.summary())
    with pytest.raises(StorageError, match="remove_data"):
        loaded.test_linearity()
