import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sdlearn import SDLearning
from sdlearn.inference import truncated
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.selection import split
from sdlearn.report.style import Style
from tests.trials import known_model, make_trial, quick_model, wide_formula


@pytest.mark.parametrize("z", [-40, -1.0, 0.3, 9, 60])
def test_truncated_tails_far_out(z):
    left, right = truncated.tails(np.array([z]), np.array([0.1]), np.array([0.3]))
    law = stats.truncnorm(z - 0.1, z + 0.3)
    assert_allclose([left[0], right[0]], [law.cdf(z), law.sf(z)], rtol=1e-6)


def test_a_barely_selected_coefficient_is_shown_as_unbounded():
    event = truncated.Polyhedron(np.array([0.001]), np.array([[-1.0]]))
    table = Estimate(np.array([2.0]), np.eye(1), "asymptotic", 99, selection=event).table(np.eye(1))
    assert table.ci_lower[0] == -np.inf
    shown = Style().estimates("", ["x"], table)
    assert "-inf" in shown.as_text()
    assert r"$-\infty$" in shown.as_latex_tabular()


@pytest.mark.parametrize(("l1_weight", "variance"), [(1.0, 1.0), (0.6, 1.0), (1.0, None)])
def test_selective_intervals_cover_noise_that_the_naive_refit_calls_signal(l1_weight, variance):
    rng, honest, naive = np.random.default_rng(0), [], []
    for _ in range(120):
        exog = np.column_stack([np.ones(200), rng.normal(size=(200, 12))])
        model = SDLearning(
            rng.normal(size=200), exog, np.arange(200) % 2, main_effect=None, variance=variance
        )
        after = model.fit_regularized(0.2 / l1_weight, l1_weight).post_selection("selective")
        honest += list(after.pvalues[1:])
        naive += list(after.tvalues[1:].abs() > 1.96)
    assert stats.kstest(honest, "uniform").pvalue > 0.01
    assert np.mean(naive) > 0.2


def test_selective_interval_and_p_value_agree():
    trial = make_trial(noise_columns=6)
    after = (
        known_model(trial, wide_formula(trial)).fit_regularized(0.03).post_selection("selective")
    )
    name = after.pvalues.between(0.01, 0.9).idxmax()
    assert after.conf_int(after.pvalues[name]).loc[name].abs().min() < 1e-8
    with pytest.raises(ValueError, match="would ignore the selection"):
        after.t_test("x1 = 0")
    with pytest.raises(ValueError, match="would ignore the selection"):
        after.test_heterogeneity()


def test_selective_on_a_group_fit_names_the_options(three_arms):
    with pytest.raises(ValueError, match=r"'debiased' or method='split'.*group=False"):
        known_model(three_arms).fit_regularized().post_selection("selective")


def test_debiased_is_least_squares_when_that_exists(trial):
    model = known_model(trial, scheme="published")
    assert_allclose(
        model.fit_regularized(0.3).post_selection().conf_int(), model.fit("HC3").conf_int()
    )


def test_debiased_covers_signals_when_p_exceeds_n():
    errors = []
    for seed in range(25):
        trial = make_trial(100, seed=seed, noise_columns=110)
        exog = trial.filter(regex="^[xz]").assign(const=1.0)
        model = SDLearning(trial.y, exog, trial.arm, main_effect=trial.m, variance=trial.v)
        after = model.fit_regularized(0.25).post_selection()
        errors.append(
            (after.params - (exog.columns == "x1") - 0.5 * (exog.columns == "const")) / after.bse
        )
    errors = np.array(errors)
    assert 0.93 < np.mean(abs(errors) < 1.96) < 0.99
    assert abs(errors[:, 0].mean()) < 0.6
    assert "largest |z|" in str(after.summary())


def test_debiased_ignores_the_reference_when_p_is_large():
    trial = make_trial(120, "abc", noise_columns=40)
    fits = [
        known_model(trial, wide_formula(trial), reference=arm).fit_regularized().post_selection()
        for arm in "ac"
    ]
    assert_allclose(*(fit.contrast("b", "c").conf_int() for fit in fits), atol=1e-4)


def test_split_selects_without_the_rows_that_estimate():
    trial = make_trial(noise_columns=8)
    after = known_model(trial, wide_formula(trial)).fit_regularized().post_selection("split")
    changed = trial.copy()
    rows = split(after._fit).rows
    changed.loc[rows, "y"] += 3 * trial.z5[rows] * (trial.arm[rows] == "b")
    again = known_model(changed, wide_formula(trial)).fit_regularized()
    assert "z5" in again.selected
    assert list(again.post_selection("split").params.index) == list(after.params.index)
    assert after.nobs == 120


@pytest.mark.parametrize("method", ["debiased", "selective", "split"])
def test_every_method_has_full_results_and_respects_clusters(three_arms, method):
    lasso = quick_model(three_arms, groups="site").fit_regularized(group=False)
    after = lasso.post_selection(method)
    assert after.cov_type == {"selective": "cluster"}.get(method, "CR2")
    assert "valid for" in " ".join(str(after.summary()).split())
    assert after.contrast("c").params["x1"] == pytest.approx(2, abs=0.8)
    assert after.get_prediction(three_arms[:3]).summary_frame().shape == (3, 8)
    assert set(after.summary_frame(pairwise=True).versus) == {"a", "b"}
