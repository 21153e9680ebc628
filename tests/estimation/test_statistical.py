"""Seeded simulations. Each fails if the centring or the holding-out is removed."""

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

from benchmarks.designs import DESIGNS
from benchmarks.harness import covers
from benchmarks.robustness import CASES
from sdlearn import RDLearning
from sdlearn.exceptions import BiasWarning


def z_scores(trial, **options):
    table = trial.model(**options).fit().summary_frame()
    return ((table.coef - trial.truth) / table.std_err).abs()


@pytest.mark.parametrize("name", ["funnel", "four_arms", "confounded"])
def test_default_covers_near_the_oracles_error(name):
    rng, covered, errors = np.random.default_rng(0), [], []
    for _ in range(20):
        trial = DESIGNS[name].draw(rng, 1000)
        table = trial.model(repeats=1).fit().summary_frame()
        covered.append(covers(table, trial.truth))
        errors.append(
            [np.mean((table.coef - trial.truth) ** 2), np.mean(trial.oracle_error() ** 2)]
        )
    assert np.mean(covered) > 0.88
    assert np.divide(*np.mean(errors, axis=0)) < 1.45


@pytest.mark.parametrize("name", ["two_to_one", "noisy_arm"])
def test_centring_removes_the_published_schemes_bias(name):
    trial = DESIGNS[name].draw(np.random.default_rng(0), 20_000)
    options = {"main_effect": None, "variance": trial.variance}
    with pytest.warns(BiasWarning, match="published scheme can be biased"):
        published = trial.model(scheme="published", **options).fit()
    assert abs(published.params["const"] - 0.5) > 1
    assert abs(trial.model(**options).fit().params - trial.truth).max() < 0.3


@pytest.mark.parametrize("case", CASES)
def test_one_right_nuisance_model_is_enough(case):
    trial = DESIGNS["confounded"].draw(np.random.default_rng(0), 40_000)
    propensity, main_effect = CASES[case]
    worst = z_scores(trial, propensity=propensity, main_effect=main_effect, variance="~ x2").max()
    assert worst > 10 if case == "both wrong" else worst < 4


def test_a_learner_that_memorises_gains_nothing():
    trial = DESIGNS["constant"].draw(np.random.default_rng(0), 600)
    memoriser = KNeighborsRegressor(1)
    honest = trial.model(variance="~ 1").fit().bse
    assert (trial.model(variance=memoriser).fit().bse > 0.85 * honest).all()
    assert (trial.model(RDLearning, main_effect=memoriser).fit().bse > honest).all()
