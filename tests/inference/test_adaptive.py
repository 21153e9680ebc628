"""The estimate that uses the weights as far as the data allow, and the note that points to it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError
from tests.trials import known_model, make_trial, quick_model

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")
NOTE = "differ by more than chance"


def curved(n=6_000, arms="ab", seed=0, bend=3.0):
    """The bend is along the variance, and has no linear part: the truth stays k·(0.5 + x1)."""
    trial = make_trial(n, arms, seed)
    return trial.assign(y=trial.y + bend * (trial.arm == "b") * (trial.x2**2 - 1 / 3))


def truth(results):
    return np.outer(range(1, len(results.arms)), [0.5, 1, 0]).ravel()


def z_values(results):
    frame = results.summary_frame()
    return abs(frame.coef - truth(results)) / frame.std_err


def text(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("arms", ["ab", "abc"])
@pytest.mark.parametrize("groups", [None, "site"])
def test_it_counts_all_patients_alike_where_the_weights_do_not(arms, groups):
    results = quick_model(curved(arms=arms), groups=groups).fit()
    assert z_values(results).max() > 6
    assert z_values(results.adaptive).max() < 3
    assert_allclose(
        results.adaptive.conf_int().diff(axis=1)[1], results.initial.conf_int().diff(axis=1)[1]
    )


def test_it_keeps_most_of_the_gain_where_the_effect_is_linear():
    errors = []
    for seed in range(60):
        trial = make_trial(600, seed=seed)
        trial = trial.assign(
            v=trial.v**1.5, y=trial.y + trial.v**0.75 * np.random.default_rng(seed).normal(size=600)
        )
        results = known_model(
            trial.assign(v=trial.v + np.exp(2 * trial.x2) / 2), "y ~ x1 + x2 + x3"
        ).fit()
        fits = results, results.adaptive, results.initial
        errors.append([np.mean((one.predict() - 0.5 - trial.x1) ** 2) for one in fits])
    weighted, adaptive, initial = np.mean(errors, axis=0)
    assert initial - adaptive > 0.75 * (initial - weighted) > 0.25 * initial


def test_units_and_the_reference_do_not_matter():
    trial = curved(900, "abc", bend=1.5)
    one = known_model(trial).fit().adaptive
    other = known_model(trial.assign(x1=50 + 1e3 * trial.x1), reference="c").fit().adaptive
    assert 0 < one._intervals.weighted_share < 1
    assert_allclose(other.contrast("b", "a").predict(), one.predict()["b"], atol=1e-8)


def test_without_weights_it_is_the_unweighted_fit(trial):
    results = sdf.rdlearning("y ~ x1", trial, "arm", repeats=1).fit()
    assert_allclose(results.adaptive.params, results.params)


def test_clusters_that_were_given_to_the_covariance_are_kept(trial):
    results = known_model(trial).fit("CR2", cov_kwds={"groups": trial.site})
    named = known_model(trial, groups="site").fit()
    for name in ("initial", "adaptive"):
        assert_allclose(getattr(results, name).conf_int(), getattr(named, name).conf_int())


def test_it_is_relearned_as_itself():
    results = known_model(curved(1_500)).fit()
    relearned = results.adaptive._record.policy.refit(np.arange(1_500))
    assert_allclose(relearned.coefficients, results.adaptive._coefficients)
    assert not np.allclose(relearned.coefficients, results._coefficients, atol=0.05)


def test_what_belongs_to_one_regression_is_refused(trial):
    adaptive = known_model(trial).fit().adaptive
    for name in ("wls", "U0"):
        with pytest.raises(AttributeError, match="does not combine with adaptive"):
            getattr(adaptive, name)
    with pytest.raises(InputError, match="'asymptotic' does not combine with adaptive"):
        adaptive.get_robustcov_results("asymptotic")
    other = adaptive.get_robustcov_results("HC0")
    assert_allclose(other.params, adaptive.params)
    assert (other.bse < adaptive.bse).all()
    with pytest.raises(InputError, match="differ in their method"):
        sdlearn.pool([adaptive, adaptive.initial])


def test_the_note_reaches_every_decision_but_not_the_remedy():
    results = known_model(curved()).fit()
    for one in (results, results.policy(depth=1), results.who_benefits(), results.rule_summary()):
        assert NOTE in text(one) and "results.adaptive" in text(one)
    assert "link='log'" not in text(results)
    for one in (results.adaptive, results.adaptive.policy(), results.adaptive.who_benefits()):
        assert NOTE not in text(one)


def test_the_note_is_rare_when_the_effect_is_linear():
    fits = (known_model(make_trial(500, seed=seed)).fit() for seed in range(100))
    assert sum(NOTE in text(one) for one in fits) <= 7


def test_a_proportional_effect_on_costs_points_to_the_log_link():
    trial = make_trial(6_000)
    means = np.exp(2 * trial.x2 + 0.6 * (trial.arm == "b"))
    trial["y"] = np.random.default_rng(1).gamma(2, means / 2)
    model = sdf.sdlearning("y ~ x2", trial, "arm", repeats=1)
    assert "link='log'" in text(model.fit())
    assert NOTE not in text(sdf.sdlearning("y ~ x2", trial, "arm", repeats=1, link="log").fit())
