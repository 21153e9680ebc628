"""Where an interval is withheld or cut short, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sdlearn
from sdlearn.exceptions import BiasWarning, InputError, PropensityWarning
from tests import by_hand
from tests.by_hand import constant
from tests.trials import make_trial, quick_model


def fitted(trial, formula="y ~ x1", level=0.5, **options):
    return quick_model(
        trial, formula, main_effect=constant(level), variance=None, repeats=1, **options
    ).fit()


def nearly_certain(seed):
    """Arm a has one event, and arm b one non-event."""
    trial = make_trial(40, seed=seed).assign(arm=list("ab") * 20)
    return trial.assign(y=1.0 * ((trial.arm == "b") != (trial.index < 2)))


def test_risks_and_their_differences_stay_in_range():
    results = fitted(nearly_certain(0))
    effect, values = results.average_effect(), results.value(nearly_certain(1)).summary_frame()
    for table in (effect.arm_means(), values):
        assert (table.ci_lower.min(), table.ci_upper.max()) == (0, 1)
    assert effect.summary_frame().ci_upper[0] == 1
    assert results.average_effect(versus="b").summary_frame().ci_lower[0] == -1


def test_pooled_risks_keep_their_range_their_counts_and_the_score_test():
    fits = [fitted(nearly_certain(seed)) for seed in range(2)]
    own, pooled = (one.average_effect(margin=0.1) for one in (fits[0], sdlearn.pool(fits)))
    assert all(one in str(pooled.summary()) for one in ("1/20 (5.0)", "19/20 (95.0)"))
    assert pooled.summary_frame().ci_upper[0] == 1
    assert pooled.summary_frame().ci_lower[0] == pytest.approx(
        own.summary_frame().ci_lower[0], abs=0.02
    )


def test_a_level_needs_two_clusters_in_each_arm():
    trial = make_trial(160).assign(arm=list("ab") * 80, site=np.arange(160) // 16)
    level = pd.Series(np.digitize(trial.site, [1, 3]), name="level").astype(str)
    table = fitted(trial, level=3.0, groups="site").subgroup_effects(level).summary_frame()
    assert list(table.std_err.isna()) == [True, False, False]
    assert table.note[0] == "too few clusters"


@pytest.mark.parametrize(
    ("scale", "maximize", "good", "bad"),
    [
        ("difference", False, [0, 0.1, 0.99], [-0.01, 1]),
        ("difference", True, [-0.1, 0.99], [1, -1]),
        ("ratio", True, [0.1, 1], [0, 1.01]),
        ("ratio", False, [1, 2.5], [0.99]),
    ],
)
def test_a_margin_must_be_a_loss_that_can_be_reached(scale, maximize, good, bad):
    results = fitted(nearly_certain(0), maximize=maximize)
    for margin in good:
        shown = results.average_effect(scale, margin=margin).summary_frame().margin[0]
        assert shown == (-abs(margin) if maximize and scale == "difference" else margin)
    for margin in bad:
        with pytest.raises(InputError, match="margin"):
            results.average_effect(scale, margin=margin)


def test_new_data_may_share_a_twentieth_of_their_rows_with_the_training_data():
    trial, new = make_trial(100), make_trial(100, seed=1)
    results = fitted(trial, level=3.0)
    assert results.value(pd.concat([trial[:5], new[5:]])).se > 0
    with pytest.warns(BiasWarning, match="6 were used to fit"):
        results.value(pd.concat([trial[:6], new[6:]]))


def test_a_value_allows_for_the_patients_whom_it_sends_to_an_arm_that_they_lack():
    trial, new = (make_trial(300, seed=seed) for seed in range(2))
    new.loc[new.site < 10, "arm"] = "a"
    trial, new = (one.assign(few=one.site < 10) for one in (trial, new))
    results = fitted(trial, level=3.0, controls="~ few", propensity="~ 1")
    with pytest.warns(PropensityWarning, match="overlap"):
        table = results.value(new).summary_frame()
    # The held-out shares of the arms differ a little from the overall ones.
    share = np.mean(new.arm[~new.few] == "b")
    plain = (
        by_hand.scores(new.y, new.arm, 3.0, np.array([1 - share, share]))[:, 1].var(ddof=1) / 300
    )
    added = new.few.mean() ** 2 * np.mean((new.y[new.arm == "b"] - 3) ** 2)
    assert table.std_err["all b"] ** 2 == pytest.approx(plain + added, rel=0.02)


@pytest.mark.parametrize("effect", [1.0, -1.0, -0.2])
def test_the_tipping_shift_takes_the_p_value_to_the_level(effect):
    trial = make_trial(120).assign(arm=list("ab") * 60)
    y = trial.x2 + effect * (trial.arm == "b") - trial.groupby("arm").x2.transform("mean")
    results = fitted(trial.assign(y=y.mask(trial.index % 5 == 0)), level=0.0, dropout="~ x1", cv=2)
    found = results.tipping_point()
    shift = float(found.text.split(" are ")[1].split()[0]) * (1 if "higher" in found.text else -1)
    table = (
        results.tipping_point([shift, 0]).summary_frame().set_index(["shift_arm", "shift_versus"])
    )
    assert table.pvalue[shift, 0] == pytest.approx(0.05, abs=0.003)
    assert np.sign(table.effect[shift, 0]) == np.sign(effect)
    shifts = np.unique(found.summary_frame().shift_arm)
    assert_allclose(shifts, np.arange(-4, 5) * shifts[5])
    assert 1.19 * abs(shift) < shifts[-1] < 2 * max(1.2 * abs(shift), y.std())


def test_the_missing_outcomes_of_a_risk_cannot_be_shifted_out_of_range():
    trial = nearly_certain(0)
    results = fitted(trial.assign(y=trial.y.mask(trial.index % 5 == 4)), dropout="~ x1", cv=2)
    found = results.tipping_point()
    assert "no possible shift" in found.text
    assert_allclose(np.unique(found.summary_frame().shift_arm), np.arange(-4, 5) / 5)


def test_too_few_rows_leave_no_yardsticks():
    trial = make_trial(30, noise_columns=16)
    results = fitted(trial, level=3.0, controls="~ " + " + ".join(f"z{j}" for j in range(16)))
    found = results.sensitivity()
    assert found.yardsticks.empty
    assert found.summary_frame().robustness_value[0] > 0


def test_a_cut_of_the_outcome_is_refused_wherever_it_stands_among_the_subgroups(trial):
    results = fitted(trial, "y ~ x1 + sex", level=3.0)
    harmless = ["x1", trial.sex, trial.site % 2]
    assert results.subgroup_effects(harmless).summary_frame().variable.nunique() == 3
    with pytest.raises(InputError, match="is the outcome, or is computed from it"):
        results.subgroup_effects([*harmless, (trial.y > 3).rename("high")])


def test_the_shifts_of_a_risk_reach_no_further_than_one():
    trial = make_trial(160).assign(arm=np.repeat(list("ab"), 80))
    trial["y"] = np.repeat([1, 0, 1, 0, np.nan], [28, 52, 38, 2, 40])
    found = fitted(trial, "y ~ 1", dropout="~ 1", cv=2).tipping_point()
    assert 1 / 1.2 < float(found.text.split(" are ")[1].split()[0]) < 1
    assert_allclose(np.unique(found.summary_frame().shift_arm), np.arange(-4, 5) / 4)


def test_a_ratio_that_is_undefined_has_no_bounds():
    trial = make_trial(60, "abc").assign(arm=list("abc") * 20)
    trial["y"] = 1.0 * ((trial.index % 2 == 0) & (trial.arm == "c"))
    table = fitted(trial, level=0.0).sensitivity("ratio", versus="b").summary_frame()
    assert table[["effect", "bound_lower", "robustness_value"]].isna().all(axis=None)
