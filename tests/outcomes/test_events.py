"""Data and options that have no ratio."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from sdlearn.exceptions import BiasWarning, DesignWarning, InputError, InputTypeError
from tests.outcomes.test_ratio import model, ratio_trial


@pytest.fixture
def events():
    trial = ratio_trial("odds", 300)
    return trial.assign(stage=np.resize(["I", "II", "III"], 300))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("y = y - x1", {}, "never negative"),
        ("y = 2 * y", {"link": "logit"}, "0 or 1"),
        ("weeks = weeks * y", {"exposure": "weeks"}, "exposure must be positive"),
        ("y = y * arm", {}, "Arm 0 has no events"),
        ("y = y * arm + 1 - arm", {"link": "logit"}, "Arm 0 has only events"),
        ("y = y", {"link": "logit", "main_effect": None}, "does not combine with main_effect=None"),
        ("y = y", {"scheme": "published"}, "does not combine with scheme"),
        ("m = 1000 + m", {"main_effect": "m"}, "known main_effect is the log"),
    ],
)
def test_refused_when_the_model_is_built(events, change, options, message):
    with pytest.raises(InputError, match=message):
        model(events.eval(change), **options)


@pytest.mark.parametrize("link", ["log", "logit"])
@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("stage == 'II'", r"no events among the 100 row\(s\) with stage\[T.II\] = 1"),
        ("stage == 'I' and arm == 1", "of arm 1 with the reference level of stage"),
    ],
)
def test_a_level_with_no_events_is_named(events, link, rows, message):
    events.loc[events.eval(rows), "y"] = 0
    staged = model(events, "y ~ x1 + stage", link=link)
    with pytest.raises(InputError, match=message):
        staged.fit()
    with pytest.warns(DesignWarning, match=message):
        lasso = staged.fit_regularized(0.1)
    assert "no events" in str(lasso.summary())
    with pytest.raises(InputError, match=message):
        lasso.post_selection("debiased")


def test_a_control_with_no_events_is_no_obstacle(events):
    events.loc[events.stage == "II", "y"] = 0
    assert model(events, main_effect="~ x2 + stage", link="logit").fit().bse.max() < 1


def test_a_level_with_only_events(events):
    events.loc[events.stage == "II", "y"] = 1
    with pytest.raises(InputError, match="only events"):
        model(events, "y ~ stage", link="logit").fit()
    with pytest.warns(DesignWarning, match="only events"):
        model(events, "y ~ stage").fit()


def test_separation_by_a_continuous_term(events):
    within = events.assign(y=np.where(events.arm, events.x1 > 0, events.y))
    with pytest.raises(InputError, match="Separation: in arm 1, 'x1'"):
        model(within, link="logit").fit()
    between = events.assign(y=events.y * ((events.x1 > 0) == events.arm))
    with pytest.raises(InputError, match="Separation: 'x1' can tell one arm's events"):
        model(between).fit()
    lone = events.assign(y=events.y * events.arm)
    lone.loc[(events.arm == 0).idxmax(), "y"] = 1
    with pytest.raises(InputError, match=r"Arm 0 has 1 event\(s\)"):
        model(lone).fit()


def test_a_rule_is_judged_though_early_folds_have_a_level_with_no_events(events):
    events.loc[events.stage == "II", "y"] = 0
    events.loc[events[events.stage == "II"].groupby("arm").head(1).index, "y"] = 1
    table = model(events, "y ~ stage").fit().validate().calibration
    assert table.n.sum() == 240
    assert abs(table.predicted).max() < 1


def test_new_rows_are_checked_too(events):
    results = model(events, link="logit").fit()
    with pytest.raises(InputError, match="0 or 1"):
        results.value(events.eval("y = 3 * y"))


def test_known_values_on_the_wrong_scale_draw_a_warning(events):
    with pytest.warns(BiasWarning, match="Check their scale"):
        model(events.assign(risk=0.4), main_effect="risk").fit()


def test_a_classifier_needs_events(events):
    differences = model(events, link="identity", main_effect=LogisticRegression()).fit()
    assert differences.fitted_main_effect.between(0.1, 0.8).all()
    with pytest.raises(InputTypeError, match="only for an outcome that is 0 or 1"):
        model(ratio_trial(), main_effect=LogisticRegression())
