import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdlearn.formula.api as sdf
from sdlearn.nuisance.cox import cox_as_written
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.nuisance.risk_sets import RiskSets
from sdlearn.outcomes.censored import Timeline
from sdlearn.outcomes.curves import kaplan_meier

HERE = Path(__file__).parent
R = json.loads((HERE / "survival.json").read_text())
TRIAL = pd.read_csv(HERE / "censored_trial.csv")
pytestmark = pytest.mark.parametrize("times", ["exact", "tied"])


@pytest.mark.parametrize("estimand", ["rmst", "survival"])
def test_arm_means_are_those_of_survfit_given_curves_fitted_on_all_rows(times, estimand):
    options = {"status": "status", "horizon": R["horizon"], "estimand": estimand}
    model = sdf.sdlearning(f"{times} ~ 1", TRIAL, "arm", **options)
    rows = np.arange(len(TRIAL))
    no_holding_out = Folds((Fold(rows, rows, rows, rows, 0),), None)
    sample = model._settings.outcome.prepared(model._data.sample, lambda: no_holding_out)
    means = pd.Series(sample.outcome).groupby(TRIAL.arm).mean()
    np.testing.assert_allclose(means, R[times][estimand], rtol=1e-10)


def test_the_partial_likelihood_is_that_of_coxph(times):
    expected = R[times]["cox"]
    clock, stratum = (np.unique(TRIAL[name], return_inverse=True)[1] for name in (times, "arm"))
    sets, features = (
        RiskSets.of(clock, TRIAL.status.to_numpy() == 1, stratum, np.ones(len(clock))),
        TRIAL[["x1", "x2"]],
    )
    features = features.to_numpy()
    log_risk = features @ expected["coef"]
    score, information = sets.derivatives(features[sets.order], log_risk[sets.order])
    assert -sets.loss(log_risk[sets.order]) == pytest.approx(expected["loglik"], rel=1e-10)
    np.testing.assert_allclose(score, 0, atol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(information), expected["covariance"], rtol=1e-6)
    fitted = cox_as_written(sets, features, sets.order)(features)
    np.testing.assert_allclose(fitted, log_risk, atol=0.01)  # it has a trace of a penalty


def test_plotted_curves_are_those_of_survfit(times):
    timeline = Timeline(TRIAL[times].to_numpy(), TRIAL.status.to_numpy(), R["horizon"], True)
    curve = kaplan_meier(timeline, np.arange(len(TRIAL)), TRIAL.w.to_numpy())
    grid = np.arange(R["horizon"] + 1)
    values = curve.survival[np.searchsorted(curve.times, grid, side="right") - 1]
    np.testing.assert_allclose(values, R[times]["weighted"], rtol=1e-10)
    assert curve.at_risk(grid).tolist() == R[times]["at_risk"]
