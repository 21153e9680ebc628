"""Prespecified effects, competing risks, weights and bounds, against R and DoubleML."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn.formula.api as sdf
from sdlearn.evaluation.effects import Estimates
from sdlearn.evaluation.hypotheses import Hypotheses
from sdlearn.nuisance.folds import Fold, Folds
from sdlearn.outcomes.censored import Timeline, transform
from tests.reference.make_sensitivity import HERE, fitted, study

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.DesignWarning")
R = json.loads((HERE / "plans.json").read_text())
TRIAL = pd.read_csv(HERE / "censored_trial.csv")
TRIAL = TRIAL.assign(cause=TRIAL.status * (1 + (TRIAL.index % 4 == 3)), site=TRIAL.index // 9)


def unadjusted(formula, **options):
    return sdf.dlearning(formula, TRIAL, "arm", **options).fit().average_effect(method="unadjusted")


@pytest.mark.parametrize("column", ["exact", "tied"])
@pytest.mark.parametrize("estimand", ["survival", "rmst"])
def test_unadjusted_is_kaplan_meier(column, estimand):
    means = unadjusted(f"{column} ~ x1", status="status", horizon=8, estimand=estimand).arm_means()
    assert_allclose(means["mean"], R[column][estimand], rtol=1e-10)
    assert_allclose(means.std_err, R[column][f"{estimand}_se"], rtol=1e-8)


@pytest.mark.parametrize("column", ["exact", "tied"])
@pytest.mark.parametrize("estimand", ["risk", "time_lost"])
def test_competing_risks_are_aalen_johansens(column, estimand):
    found = unadjusted(
        f"{column} ~ x1", status="cause", event=1, competing=2, horizon=8, estimand=estimand
    )
    assert_allclose(
        found.arm_means()[["mean", "observed"]].T, [R[column][estimand]] * 2, rtol=1e-10
    )
    rows, arm = np.arange(len(TRIAL)), pd.factorize(TRIAL.arm)[0]
    timeline = Timeline(
        TRIAL[column].to_numpy(float), TRIAL.cause.to_numpy(), 8.0, estimand == "time_lost", True
    )
    on_all = transform(
        timeline,
        arm,
        np.empty((len(rows), 0)),
        np.ones(len(rows)),
        Folds((Fold(*[rows] * 4, 0),), None),
        ["auto"],
    )
    assert_allclose(pd.Series(on_all.response).groupby(arm).mean(), R[column][estimand], rtol=1e-9)
    if estimand == "risk":
        assert_allclose(found.arm_means().std_err, R[column]["risk_se"], rtol=1e-8)
        assert_allclose(
            pd.Series(on_all.competing).groupby(arm).mean(), R[column]["competing"], rtol=1e-9
        )


@pytest.mark.parametrize("groups", [None, "site"])
def test_weighted_means_are_those_of_survey(groups):
    means, theirs = (
        unadjusted("exact ~ x1", sample_weight="w", groups=groups).arm_means(),
        R[f"survey_{groups or 1}"],
    )
    assert_allclose(means["mean"], theirs["mean"], rtol=1e-10)
    assert_allclose(means.std_err, theirs["se"], rtol=1e-8)


def test_dunnett_is_that_of_multcomp():
    theirs = R["dunnett"]
    estimates = Estimates(
        np.array(theirs["estimates"]), np.array(theirs["covariance"]), np.full(3, 40.0)
    )
    table = Hypotheses(adjust="dunnett")._table(estimates, False, 0.05)
    assert_allclose(table.pvalue_adj, theirs["p"], atol=2e-4)
    assert_allclose(table.ci_lower, theirs["lower"], atol=0.01)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_targets_and_bounds_are_those_of_doubleml(target):
    theirs, results = json.loads((HERE / "sensitivity.json").read_text())[target], fitted(study())
    ours = results.sensitivity(cf_y=0.05, cf_d=0.08, target=target).summary_frame()
    ours["std_err"] = results.average_effect(target=target).summary_frame().std_err
    assert ours.robustness_value[0] == pytest.approx(theirs.pop("robustness_value"), abs=1e-4)
    # DoubleML's scaled score is minus the influence, so each of its bounds has the other's error.
    below, above = (
        theirs["bound_lower"] - theirs["ci_lower"],
        theirs["ci_upper"] - theirs["bound_upper"],
    )
    theirs |= {"ci_lower": theirs["bound_lower"] - above, "ci_upper": theirs["bound_upper"] + below}
    assert_allclose(ours.loc[0, list(theirs)].astype(float), list(theirs.values()), atol=1e-6)
