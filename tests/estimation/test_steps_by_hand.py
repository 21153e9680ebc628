"""What each step hands to the next, the choice of a penalty, and a kernel rule's bands."""

from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold

from sdlearn.estimation.iteration import weight_factors
from sdlearn.estimation.penalty import Penalty, Standardised
from sdlearn.estimation.simplex import Regression
from sdlearn.exceptions import InputError
from tests.by_hand import indicators
from tests.trials import known_model, make_trial, wide_formula

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")


class Recorder(RegressorMixin, BaseEstimator):
    """Predicts 1, and keeps every target that it was given."""

    targets: ClassVar[list] = []

    def fit(self, x, y, sample_weight=None):
        self.targets.append(np.sort(y))
        self.fitted_ = True
        return self

    def predict(self, x):
        return np.ones(len(x))


def thirds(n):
    return [(np.flatnonzero(np.arange(n) % 3 != k), np.arange(k, n, 3)) for k in range(3)]


@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_the_published_scheme_learns_the_variance_from_the_first_squared_residuals(arms):
    trial, c = make_trial(90, arms), len(arms) / (len(arms) - 1)
    Recorder.targets.clear()
    known_model(trial, variance=Recorder(), scheme="published", cv=thirds(90)).fit()
    squares = (known_model(trial, variance=None).fit().wls.resid.to_numpy() / c) ** 2
    assert_allclose(
        sorted(map(list, Recorder.targets)), sorted(sorted(squares[one]) for one, _ in thirds(90))
    )


def test_the_efficient_scheme_allows_for_the_coefficients_that_were_fitted():
    trial = make_trial(90)
    Recorder.targets.clear()
    known_model(trial, variance=Recorder(), propensity=0.5, cv=thirds(90)).fit()
    squares = (
        known_model(trial, variance=None, propensity=0.5).fit().wls.resid.to_numpy() / 2
    ) ** 2
    expected = sorted(sorted(squares[one] * 90 / 87) for one, _ in thirds(90))
    assert_allclose(sorted(map(list, Recorder.targets[:3])), expected)


@pytest.mark.parametrize("rule", ["cv", "1se"])
def test_the_penalty_is_chosen_on_a_grid_from_the_least_that_selects_nothing(rule):
    trial = make_trial(100, noise_columns=4).assign(v=1.0)
    results = known_model(
        trial, wide_formula(trial), propensity=0.5, cv=thirds(100)
    ).fit_regularized(rule)
    x = stats.zscore(results.model.exog[:, 1:])
    y = 2 * (trial.y - trial.m).to_numpy() * (indicators(trial.arm) @ [-1, 1])
    curve = results.cv_curve
    alphas = abs(y @ x).max() / 100 * np.geomspace(1, 1e-3, 40)[: len(curve)]
    assert_allclose(curve.index, alphas)
    errors = [
        [
            np.mean(
                (y[test] - Lasso(alpha=one, tol=1e-8).fit(x[train], y[train]).predict(x[test])) ** 2
            )
            for one in alphas
        ]
        for train, test in thirds(100)
    ]
    mean = np.average(errors, 0, [34, 33, 33])
    se = np.sqrt(np.average((errors - mean) ** 2, 0, [34, 33, 33]) / 2)
    assert_allclose(curve[["error", "std_err"]].T, [mean, se], rtol=5e-3)
    chosen = alphas[mean <= mean.min() + se[mean.argmin()] * (rule == "1se")][0]
    assert results.alpha == pytest.approx(chosen)
    assert len(curve) >= mean.argmin() + 6
    for alpha, row in results.path.iloc[::5].iterrows():
        slopes = Lasso(alpha=alpha, tol=1e-10).fit(x, y).coef_ / results.model.exog[:, 1:].std(
            axis=0
        )
        assert_allclose(row[1:], slopes, atol=5e-3)


@pytest.mark.parametrize("l1_weight", [1, 0.5, 0])
def test_a_penalised_fits_degrees_of_freedom_are_the_trace_of_its_derivative(l1_weight):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(30), stats.zscore(rng.normal(size=(30, 5)))])
    regression = Regression(x, np.ones((30, 1)), x[:, 1] + rng.normal(size=30), np.ones(30))
    problem = Standardised.of(regression, Penalty(0.2, l1_weight, False, (0,)), 0)
    solution, moved = problem.path(slice(None), np.array([0.2]), 1e-14)[0], []
    for row in range(30):
        problem.response[row] += 1e-4
        moved.append(problem.path(slice(None), np.array([0.2]), 1e-14)[0])
        problem.response[row] -= 1e-4
    trace = np.sum(problem.design * (moved - solution)) / 1e-4
    assert problem.degrees_of_freedom(solution, 0.2) == pytest.approx(trace, abs=1e-3)


def test_a_group_that_has_barely_entered_spends_one_degree_of_freedom():
    """Yuan and Lin's formula, which is exact for an orthonormal design."""
    design = np.sqrt(6) * np.eye(6)
    response, penalised = np.sqrt(6) * np.array([1, 1, 3, 4, 0.1, 0.2]), np.arange(6) > 1
    problem = Standardised(design, response, np.ones(6), 1.0, penalised, 2, 1.0)
    solution = problem.path(slice(None), np.array([2**0.5]), 1e-12)[0]
    assert_allclose(solution, [1, 1, 3 * 0.6, 4 * 0.6, 0, 0])
    assert problem.degrees_of_freedom(solution, 2**0.5) == pytest.approx(2 + 1 + 0.6)


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_a_kernel_band_is_a_sandwich_plus_the_bias_that_the_prior_expects(kernel):
    trial, new = make_trial(60), make_trial(20, seed=1)
    new[["x1", "x2"]] *= 1.5
    model = known_model(trial, propensity=0.5)
    options = {"length_scale": 1.2, "n_landmarks": 60} if kernel == "rbf" else {}
    results, linear = model.fit_kernel(kernel, alpha=0.7, **options), model.fit().wls
    x = trial[["x1", "x2"]].to_numpy()
    points = (np.vstack([x, new[["x1", "x2"]]]) - x.mean(axis=0)) / x.std(axis=0)
    gram = (RBF(1.2)(points) if kernel == "rbf" else points @ points.T) / 0.7
    w, y = linear.model.weights, linear.model.endog * linear.model.exog[:, 0]
    # Kriging with a free constant: each prediction is this combination of the outcomes.
    system = np.block([[gram[:60, :60] + np.diag(1 / w), np.ones((60, 1))], [np.ones(60), 0]])
    smoother = np.linalg.solve(system, np.vstack([gram[:60], np.ones(80)]))[:60].T
    design = linear.model.wexog
    noise = np.average(linear.wresid**2, weights=np.diag(design @ np.linalg.pinv(design)))
    squares = (y - smoother[:60] @ y) ** 2 / (1 - smoother.diagonal())
    error = np.eye(80) - np.pad(smoother, [(0, 0), (0, 20)])
    variances = smoother**2 @ squares + noise * np.diag(error @ gram @ error.T)
    band = results.get_prediction(new).summary_frame()
    assert_allclose(
        band["mean"], smoother[60:] @ y, atol=1e-4
    )  # the kernel matrix has a little jitter
    assert_allclose(band.mean_se**2, variances[60:], rtol=1e-4)
    assert f"{np.trace(smoother):.1f} effective df" in " ".join(str(results.summary()).split())


def test_weights_are_rescaled_until_the_information_is_the_derivative_within_its_noise():
    rng = np.random.default_rng(0)
    x, used = np.column_stack([np.ones(400), rng.uniform(-1, 1, 400)]), np.ones(2, dtype=bool)
    regression = Regression(x, np.ones((400, 1)), np.zeros(400), np.ones(400))
    derivatives = rng.poisson(np.exp(1.5 * x[:, 1]))

    def excess(factors):
        relative = np.linalg.solve(x.T * factors @ x, x.T * derivatives @ x) - np.eye(2)
        leverage = np.diag(x @ np.linalg.solve(x.T * factors @ x, x.T))
        return np.trace(relative @ relative) / np.sum(((derivatives - factors) * leverage) ** 2)

    factors = weight_factors(regression, derivatives, used)
    assert excess(np.ones(400)) > 5
    assert excess(factors) <= 1
    assert weight_factors(regression, np.tile([0.0, 2.0], 200), used & [True, False]) is None


def test_repeats_need_folds_that_can_be_dealt_again():
    trial = make_trial(60)
    assert known_model(trial, cv=KFold(3), repeats=1).fit().nobs == 60
    with pytest.raises(InputError, match="deals the same folds"):
        known_model(trial, cv=KFold(3), repeats=2)


@pytest.mark.parametrize("arms", ["ab", "abc"])
def test_a_rule_without_an_intercept_is_the_same_rule_with_the_same_test_of_heterogeneity(arms):
    trial = make_trial(arms=arms).assign(kind=lambda t: t.site % 3)
    first, second = (known_model(trial, f"y ~ {one} + C(kind) + x1").fit() for one in "01")
    assert_allclose(first.predict(), second.predict())
    assert_allclose(*(one.test_heterogeneity().statistic for one in (first, second)))


def test_a_huge_penalty_leaves_the_fit_of_the_unpenalised_terms():
    trial = make_trial(arms="abc")
    found = known_model(trial, "y ~ x1 + x2 + x3").fit_regularized(100, unpenalized="x1")
    assert_allclose(found.predict(), known_model(trial, "y ~ x1").fit().predict(), atol=1e-9)
