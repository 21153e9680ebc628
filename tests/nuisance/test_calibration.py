import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sdlearn.formula.api as sdf
from benchmarks.designs import JOINT
from tests.trials import make_trial, quick_model

QUICK = {"main_effect": "lasso", "repeats": 1}


@pytest.mark.parametrize("untreated_never_improve", [False, True])
@pytest.mark.filterwarnings("ignore:The outcome is constant:sdlearn.exceptions.BiasWarning")
def test_rows_with_a_constant_outcome_do_not_take_over(untreated_never_improve):
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"state": np.repeat([0, 1, 2], [20, 50, 50]), "arm": np.arange(120) % 2})
    trial["male"] = rng.integers(0, 2, 120)
    trial["y"] = np.where(trial.state == 0, 1.0, rng.random(120) < 0.5)
    if untreated_never_improve:
        trial.loc[(trial.state == 2) & (trial.arm == 0), "y"] = 0.0
    results = sdf.sdlearning("y ~ C(state) + male", trial, "arm", repeats=1).fit()
    rival = smf.ols("y ~ arm * (C(state) + male)", trial).fit(cov_type="HC3").bse["arm:male"]
    for one in (results, results.get_robustcov_results()):
        assert one.bse["male"] > 0.6 * rival


def test_the_floor_leaves_a_truly_small_variance_alone():
    trial = make_trial(1000)
    fitted = quick_model(trial, variance="loglinear").fit().fitted_variance["a"]
    assert fitted.min() < 1.6 * trial.v.min()


def test_a_heavy_tail_in_one_level_is_in_its_interval():
    def ratio(seed):
        trial, rng = make_trial(1000, seed=seed), np.random.default_rng(seed + 99)
        trial["rich"] = trial.x3 > 0.5
        trial["y"] = rng.normal(size=1000)
        trial.loc[trial.index[trial.rich][:1], "y"] = 30.0
        options = {"variance": "loglinear", **QUICK}
        results = sdf.sdlearning("y ~ x1 + rich", trial, "arm", **options).fit()
        return (results.get_robustcov_results().bse / results.bse).iloc[1]

    assert np.mean([ratio(seed) for seed in range(5)]) < 1.25


def test_an_outlying_covariate_does_not_decide_its_slope():
    trial = make_trial(1000)
    trial["v"], trial.loc[0, "x3"] = 1.0, 25.0
    trial["y"] = np.random.default_rng(1).normal(size=1000)
    results = sdf.sdlearning("y ~ x3", trial, "arm", variance="loglinear", **QUICK).fit()
    assert results.weights[0] < results.weights.median() / 4


def test_a_variance_of_two_covariates_jointly_is_learned():
    trial = JOINT["checkerboard"].draw(np.random.default_rng(0), 1000)
    fitted = trial.model(**QUICK).fit().fitted_variance.to_numpy()
    assert np.corrcoef(np.log(fitted[:, 0]), np.log(trial.variance[:, 0]))[0, 1] > 0.8


def test_repeats_steady_the_estimates(trial):
    def spread(repeats):
        fits = [quick_model(trial, repeats=repeats, random_state=seed).fit() for seed in range(8)]
        return np.mean(np.std([one.params for one in fits], axis=0) / fits[0].bse)

    assert spread("auto") < min(0.1, spread(1))
