import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sdlearn.evaluation import shrinkage
from sdlearn.evaluation.shrinkage import Shrunken
from tests.trials import make_trial, quick_model


def test_both_samplers_have_one_posterior(monkeypatch):
    monkeypatch.setattr(shrinkage, "_STEPS", 2_500)
    trial, rng = make_trial(900), np.random.default_rng(0)
    site = rng.integers(0, 6, len(trial))
    by = pd.DataFrame({"site": site, "north": site < 2, "high": trial.x1 > 0})
    by["grade"] = pd.Series(rng.integers(0, 3, len(trial)), trial.index).replace(2, np.nan)
    results = quick_model(trial, "y ~ x1", repeats=1).fit()
    at_once = results.subgroup_effects(by, shrink=True).summary_frame()
    monkeypatch.setattr(shrinkage, "_MOST_AT_ONCE", 0)
    monkeypatch.setattr(shrinkage, "_FEW_LEVELS", 0)
    by_variable = results.subgroup_effects(by, shrink=True).summary_frame()
    assert 0 < max(abs(by_variable.effect - at_once.effect) / at_once.std_err) < 0.1
    assert_allclose(by_variable.std_err, at_once.std_err, rtol=0.1)


def test_among_many_levels_one_that_stands_apart_is_kept():
    trial, rng = make_trial(6_000), np.random.default_rng(0)
    by = pd.DataFrame(rng.integers(0, 100, (len(trial), 2)), columns=["site", "doctor"])
    trial["y"] += 5.0 * (trial.arm == trial.arm.max()) * (by.site == 0)
    results = quick_model(trial, "y ~ x1", repeats=1).fit()
    table = results.subgroup_effects(by.astype("category"), shrink=True).summary_frame()
    assert table.effect[0] == pytest.approx(5.5, abs=2 * table.plain_std_err[0])
    assert table.std_err[0] < 1.2 * table.plain_std_err[0]
    assert table.effect[1:].std() < table.plain_effect[1:].std() / 3


def test_a_normal_posterior_has_the_normal_interval():
    posterior = Shrunken(np.zeros(1), np.ones(1), np.linspace(-3.5, 3.5, 141)[None])
    ends = posterior.table(0.1)[["ci_lower", "ci_upper"]].to_numpy()
    np.testing.assert_allclose(ends, [[-1.645, 1.645]], atol=1e-3)
