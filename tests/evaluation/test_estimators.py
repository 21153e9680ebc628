"""A new estimator needs only its class and its name; and none does its work twice."""

from collections import Counter
from functools import cached_property

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sdlearn
from sdlearn.estimation import fit as fitting
from sdlearn.evaluation import scores
from sdlearn.evaluation.counts import Counts
from sdlearn.evaluation.estimators import ESTIMATORS, regression
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.means import ArmMeans
from sdlearn.exceptions import InputError
from sdlearn.inference import added_terms
from tests.trials import make_trial, quick_model


class Medians(Estimator):
    name, label, description = "median", "Medians", "each arm's median"

    @cached_property
    def means(self):
        sample, sets = self.trial.sample, self.sets or [np.arange(self.trial.sample.n)]
        cells = [[sample.outcome[rows][sample.arm[rows] == k] for k in (0, 1)] for rows in sets]
        medians = np.array([[np.median(one) for one in arms] for arms in cells])
        noise = np.array([[np.pi / 2 * one.var() / len(one) for one in arms] for arms in cells])
        counts = Counts.of(sample, self.trial.kind, sets)
        return ArmMeans.of_model(medians, np.diag(noise.ravel()), counts)


def test_a_new_estimator_reaches_every_table_and_the_saved_file(monkeypatch, tmp_path):
    monkeypatch.setitem(ESTIMATORS, "median", Medians)
    trial = make_trial()
    results = quick_model(trial).fit()
    average = results.average_effect(method="median", margin=0.1)
    levels = results.subgroup_effects(trial.sex, method="median", joint=True)
    assert_allclose(average.summary_frame().effect, np.diff(trial.groupby("arm").y.median()))
    by_sex = trial.groupby(["sex", "arm"]).y.median().unstack()
    frame = levels.summary_frame()
    assert_allclose(frame.effect, by_sex.b - by_sex.a)
    assert frame.pvalue_interaction.between(0, 1).all()
    assert "Medians" in str(results.average_effect().summary())
    for table in (average, levels):
        table.save(tmp_path / "table.sdl")
        assert str(sdlearn.load(tmp_path / "table.sdl").summary()) == str(table.summary())
        assert "each arm's median" in str(table.summary())
    with pytest.raises(InputError, match="method='median' does not combine with target='treated'"):
        results.average_effect(method="median", target="treated")


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(owner, name):
        original = getattr(owner, name)

        def counted(*args, **options):
            counts[name] += 1
            return original(*args, **options)

        monkeypatch.setattr(owner, name, counted)

    count(scores, "learn_outcome")
    count(fitting, "fit_rule")
    count(regression.OutcomeRegression, "model")
    count(added_terms.AddedScores, "test")
    return counts


def test_ancova_is_solved_once_and_learns_nothing(calls):
    results = quick_model(make_trial(), main_effect=None).fit()
    for scale in ("difference", "difference"):
        results.average_effect(scale, method="ancova", margin=0.1).summary()
    assert (calls["model"], calls["learn_outcome"]) == (1, 0)
    results.average_effect().summary()
    assert (calls["model"], calls["learn_outcome"]) == (2, 1)


def test_policies_share_the_refits_of_their_fit(calls):
    results = quick_model(make_trial(), cv=3).fit()
    results.value()
    assert (calls["fit_rule"], calls["learn_outcome"]) == (2, 1)
    tree = results.policy(depth=1)
    sdlearn.compare({"tree": tree, "budget": results.policy(budget=0.3), "all": results})
    assert (calls["fit_rule"], calls["learn_outcome"]) == (2, 1)


def test_linearity_is_tested_once(calls):
    results = quick_model(make_trial()).fit()
    before = calls["test"]
    for analysis in (results.summary, results.test_linearity, results.who_benefits):
        analysis()
    assert calls["test"] == before + 1
