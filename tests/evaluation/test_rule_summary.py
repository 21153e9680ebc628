import re

import numpy as np
import pytest

import sdlearn
from tests.trials import design, make_trial, quick_model

FAST = {"variance": None, "repeats": 1}
TRIAL = make_trial(300)
TRIAL["age"] = 55 + 20 * TRIAL.x1


def applied(text, trial):
    """The arms that a reader gets from the sentences."""
    arms = np.full(len(trial), "")
    for line in text.splitlines():
        pattern = r"(?:For sex = (\w), g|G)ive (\w)(?: if (.*); otherwise give (\w))?\."
        sex, arm, condition, other = re.fullmatch(pattern, line).groups()
        code = re.sub(r"\[sex = (\w)\]", r"(sex == '\1')", condition or "age > 0")
        holds = trial.eval(code.replace("×", "*").replace("≤", "<="), engine="python")
        arms = np.where(sex is None or trial.sex == sex, np.where(holds, arm, other), arms)
    return arms.tolist()


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize(
    "terms",
    ["center(age)", "np.log(age) * sex", "standardize(age) + x2 + C(sex)", "0 + sex + age + x2"],
)
def test_the_words_give_every_patient_the_recommended_arm(terms, maximize):
    results = quick_model(TRIAL, f"y ~ {terms}", maximize=maximize, **FAST).fit()
    found, recommended = results.rule_summary(), results.recommend()
    assert applied(found.text, TRIAL) == recommended.tolist()
    assert found.shares.to_dict() == recommended.value_counts(normalize=True).to_dict()
    ages = found.summary_frame().query("variable == 'age'")
    np.testing.assert_allclose(ages["mean"], TRIAL.age.groupby(recommended).mean())


def test_a_cut_is_where_the_effect_is_zero():
    results = sdlearn.RDLearning(
        TRIAL.y, design(TRIAL, "age"), TRIAL.arm, main_effect=TRIAL.m
    ).fit()
    cut = re.fullmatch(r"Give b if age > (.*); otherwise give a\.", results.rule_summary().text)[1]
    assert float(cut) == pytest.approx(-results.params["const"] / results.params["age"], abs=0.06)


def test_a_curve_has_two_cuts():
    trial = TRIAL.assign(y=(TRIAL.arm == "b") * (0.25 - TRIAL.x1**2) + TRIAL.x2 + TRIAL.x3 / 99)
    text = quick_model(trial, "y ~ age + I(age**2)", **FAST).fit().rule_summary().text
    cuts = re.fullmatch(r"Give a if age ≤ (\S+); b if \1 < age ≤ (\S+); a if age > \2\.", text)
    assert list(map(float, cuts.groups())) == pytest.approx([45, 65], abs=1)


def test_more_arms_have_scores_which_a_file_without_rows_keeps(three_arms, tmp_path):
    results = quick_model(three_arms, maximize=False, **FAST).fit()
    found = results.rule_summary()
    assert found.text == "Give the arm with the lowest score."
    scores = design(three_arms, "x1", "x2").to_numpy() @ found.scores
    assert scores.idxmin(axis=1).tolist() == results.recommend().tolist()
    results.save(tmp_path / "fit.sdl", remove_data=True)
    assert sdlearn.load(tmp_path / "fit.sdl").rule_summary().scores.equals(found.scores)
    found.save(tmp_path / "rule.sdl", remove_data=True)
    assert str(sdlearn.load(tmp_path / "rule.sdl")) == str(found)


def test_a_penalised_rule_names_only_what_it_kept():
    model = quick_model(TRIAL, "y ~ age + x2 + x3 + sex", **FAST)
    found = model.fit_regularized(10.0, unpenalized="age").rule_summary()
    assert re.fullmatch(r"Give b if age > [\d.]+; otherwise give a\.", found.text)
    assert "Age, years > " in found.summary(xname={"age": "Age, years"}).as_text()
    assert model.fit_regularized(10.0).rule_summary().text.startswith("Everyone gets the same arm")
