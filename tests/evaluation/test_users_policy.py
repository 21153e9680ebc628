import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError, InputTypeError
from tests.trials import known_model, make_trial, quick_model


class Cut(sdlearn.Policy):
    def recommend(self, data):
        return np.where(data["x1"] > 0, "b", "a")


class Learner(sdlearn.Policy):
    """D-Learning by hand, for equal shares of the arms."""

    def fit(self, data):
        self.line = np.polyfit(data.x1, data.y * np.where(data.arm == "b", 1, -1), 1)
        return self

    def recommend(self, data):
        # In another order than it was given, so that only the index can match it up.
        return pd.Series(np.where(np.polyval(self.line, data.x1) > 0, "b", "a"), data.index)[::-1]


@pytest.fixture(scope="module")
def trial():
    return make_trial().set_axis(np.arange(len(make_trial()))[::-1] * 3)


def test_a_fixed_rule_is_valued_on_all_rows(trial):
    results = known_model(trial).fit()
    value = results.value(policy=Cut(), method="ipw")
    followed = trial[trial.arm == Cut().recommend(trial)]
    weights = 1 / followed.arm.map(trial.arm.value_counts(normalize=True))
    assert_allclose(value.estimate, np.average(followed.y, weights=weights))
    assert not value.cross_validated
    assert "taken as fixed" in " ".join(str(value.summary()).split())
    assert results.value(Cut(), "ipw").estimate == value.estimate


@pytest.mark.parametrize("new", [None, make_trial(seed=5)])
def test_a_fixed_rule_is_compared_as_its_labels_are(trial, new):
    labels = Cut().recommend(trial if new is None else new)
    rules = {"own": Cut(), "labels": labels, "fit": quick_model(trial).fit()}
    frame = sdlearn.compare(rules, new).summary_frame()
    assert frame.loc["own"].equals(frame.loc["labels"])


@pytest.mark.parametrize("new", [None, make_trial(seed=5)])
def test_a_rule_that_learns_is_cross_validated_as_a_fit_is(trial, new):
    results, learner = sdf.dlearning("y ~ x1", trial, "arm", propensity=0.5).fit(), Learner()
    assert (
        results.value(new, policy=learner)
        .summary_frame()
        .equals(results.value(new).summary_frame())
    )
    frame = sdlearn.compare({"fit": results, "own": learner}, new).summary_frame()
    assert frame.loc["own"].equals(frame.loc["fit"])
    assert not hasattr(learner, "line")


def test_faults_of_a_policy_are_named(trial):
    def answering(answer, **more):
        return type(
            "Mine", (sdlearn.Policy,), {"recommend": lambda _, data: answer(data), **more}
        )()

    results = known_model(trial, "y ~ x1").fit()
    for policy, error, message in [
        (answering(lambda data: data["x3"]), InputError, "'x1'.*controls"),
        (answering(lambda data: "c"), InputError, r"Mine.recommend\(\).*'c'"),
        (answering(lambda data: ["a", "b"]), InputError, r"Mine.recommend\(\)"),
        (answering(lambda data: [None] * len(data)), InputError, "missing"),
        (answering(lambda data: "a", fit=lambda *_: None), InputTypeError, "must return a Policy"),
        (Cut, InputTypeError, "an instance"),
    ]:
        with pytest.raises(error, match=message):
            results.value(policy=policy)


def test_columns_come_as_the_user_holds_them(trial):
    grade = pd.cut(trial.x2, 3, labels=["low", "middle", "high"])
    trial = trial.assign(arm=trial.arm == "b", side=np.where(trial.x1 > 0, "l", "r"), grade=grade)

    class Points(sdlearn.Policy):
        def fit(self, data):
            assert (~data.arm).sum() == len(data) - data.arm.sum()
            return self

        def recommend(self, data):
            return data.side.map({"l": 2, "r": 0}) + (data.grade > "low") > 2

    results = sdf.dlearning("y ~ side + grade", trial, "arm").fit()
    as_text = trial.assign(grade=trial.grade.astype(str), y=-trial.y)
    by_hand = (trial.side == "l") & (trial.grade != "low")
    assert np.isfinite(results.value(policy=Points()).estimate)
    found = sdlearn.compare({"fit": results, "points": Points(), "by hand": by_hand}, as_text)
    assert_allclose(found.estimate["points"], found.estimate["by hand"])


def test_a_fault_on_one_fold_is_not_taken_for_too_few_rows(trial):
    class Brittle(Learner):
        def fit(self, data):
            return super().fit(data if len(data) > len(trial) / 2 else data[[]])

    with pytest.raises(AttributeError, match="x1"):
        known_model(trial).fit().value(policy=Brittle())
