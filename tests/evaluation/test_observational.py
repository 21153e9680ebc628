import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError, InputTypeError, PropensityWarning
from tests.trials import make_trial, quick_model


def study(n=4000, n_arms=2):
    """Arm k's effect is k(1 + x). Arm 1 goes to large x, and arm 2 to small."""
    rng = np.random.default_rng(30)
    d = pd.DataFrame(
        {"x": rng.uniform(-1, 1, n), "z": rng.normal(size=n), "nodes": rng.poisson(1, n)}
    )
    chances = softmax(
        np.outer(d.x, [0, 1.8, -1.8][:n_arms]) + np.outer(np.ones(n), [0, -0.8, -0.5][:n_arms]),
        axis=1,
    )
    d["arm"] = (rng.random((n, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return d.assign(y=2 * d.x + d.arm * (1 + d.x) + rng.normal(size=n)), chances


def fit(data, formula="y ~ x", **options):
    options = {
        "propensity": "~ x",
        "main_effect": "~ x",
        "controls": "~ z + nodes",
        "repeats": 1,
    } | options
    return sdf.rdlearning(formula, data, "arm", **options).fit()


@pytest.mark.parametrize("n_arms", [2, 3])
def test_each_target_has_its_own_effect(n_arms):
    data, chances = study(n_arms=n_arms)
    results, overlap = fit(data), 1 / (1 / chances).sum(axis=1)
    for target in ("treated", "overlap"):
        found = results.average_effect(target=target)
        truth = [
            k * np.average(1 + data.x, weights=overlap if target == "overlap" else chances[:, k])
            for k in range(1, n_arms)
        ]
        frame = found.summary_frame()
        assert (abs(frame.effect - truth) < 3 * frame.std_err).all() and (
            frame.std_err < 0.08
        ).all()
        assert "Population" in str(found.summary(style="journal")) and found.plot().axes


def test_patients_with_no_counterpart_are_described_and_never_narrow_an_interval():
    data = study()[0].query("nodes > 0 or arm == 0")
    with pytest.warns(PropensityWarning, match="rows where nodes ≤ 0 had arm = 1"):
        results = fit(data)
    whole, part = (
        one.average_effect().summary_frame().std_err[0]
        for one in (results, fit(data.query("nodes > 0")))
    )
    assert whole > part
    assert results.average_effect(target="overlap").summary_frame().std_err[0] < part * 1.1
    assert "no counterpart" in " ".join(
        str(results.subgroup_effects("x").summary(style="journal")).split()
    )
    for rows in (None, data.head(50)):
        with pytest.warns(PropensityWarning, match="extrapolations"):
            found = results.recommend(rows)
        assert list(found.attrs["extrapolated"]) == list(found.index[data.nodes[found.index] == 0])


def test_balance_before_and_after():
    data = study()[0]
    found = fit(data).balance()
    row, by_arm = found.summary_frame().set_index("variable").loc["x"], data.groupby("arm").x
    assert row.smd_before == pytest.approx(by_arm.mean().diff()[1] / by_arm.var().mean() ** 0.5)
    assert row.smd_before > 0.8 and abs(row.smd_after) < 0.06
    weights = 1 / fit(data).fitted_propensity[1][data.arm == 1]
    assert found.effective_sample_size[1] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert found.plot().axes and "SMD after" in str(found.summary())
    baseline = str(quick_model(make_trial(), "y ~ x1 + sex").fit().balance().summary())
    assert "Mean (SD)" in baseline and "SMD after" not in baseline


def test_a_yardstick_bounds_the_bias_from_leaving_that_variable_out():
    data = study()[0]
    yardsticks = fit(data).sensitivity().yardsticks
    assert yardsticks.variable[0] == "x" and yardsticks.cf_d[1:].max() < 0.01
    blind = fit(data, "y ~ 1", propensity="~ z", main_effect="~ z")
    found = blind.sensitivity(cf_y=yardsticks.cf_y[0], cf_d=yardsticks.cf_d[0] + 0.02)
    assert 0 < found.summary_frame().bound_lower[0] < 1 and found.summary_frame().effect[0] > 2
    erased = found.summary_frame().robustness_value[0]
    assert blind.sensitivity(cf_y=erased, cf_d=erased).summary_frame().bound_lower[
        0
    ] == pytest.approx(0, abs=1e-9)
    assert found.plot().axes and f"{erased:.1%}" in found.text


def test_a_ratio_gets_its_e_value():
    results = fit(study()[0], "I(y > 1) ~ x")
    ratio, frame = (
        results.average_effect("ratio").summary_frame().effect[0],
        results.sensitivity("ratio").summary_frame(),
    )
    assert (
        frame.e_value[0] == pytest.approx(ratio + (ratio * (ratio - 1)) ** 0.5)
        and 1 < frame.e_value_ci[0] < frame.e_value[0]
    )


def figures(model):
    results = model.fit("sandwich")
    tables = (
        results.summary_frame(),
        results.average_effect().summary_frame(),
        results.subgroup_effects("x1").summary_frame(),
        results.value().summary_frame(),
    )
    return np.concatenate(
        [
            *(one.select_dtypes("number").to_numpy().ravel() for one in tables),
            model.fit_regularized().params,
        ]
    )


def test_only_the_weights_relative_sizes_matter(trial):
    def under(weights, data=trial):
        return figures(quick_model(data, sample_weight=weights, repeats=1))

    assert_allclose(under(np.full(len(trial), 7.0)), under(None))
    assert_allclose(under(1000 * trial.v), under(trial.v), rtol=1e-7)
    assert_allclose(under(trial.v * (trial.site > 5)), under("v", trial[trial.site > 5]))


@pytest.mark.filterwarnings("ignore:The effect changes with")
def test_weights_carry_a_result_to_another_population():
    trial = make_trial(4000)
    weights = np.exp(2 * trial.x1)
    results, truth = (
        quick_model(trial, "y ~ 1", sample_weight=weights, repeats=1).fit(),
        np.average(0.5 + trial.x1, weights=weights),
    )
    value = results.value().summary_frame().value
    assert_allclose(
        [
            results.params.iloc[0],
            results.average_effect().summary_frame().effect[0],
            value["all b"] - value["all a"],
        ],
        truth,
        atol=0.13,
    )
    assert results.cov_type == "HC3"


@pytest.mark.parametrize(
    ("bad", "word"), [(-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")]
)
def test_bad_weights_are_refused(trial, bad, word):
    with pytest.raises(InputError, match=f"sample_weight is {word} in 1 row"):
        quick_model(trial, sample_weight=np.r_[bad, np.ones(len(trial) - 1)])


def test_other_names_and_covariances_are_answered(trial):
    with pytest.raises(InputTypeError, match="as sample_weight"):
        quick_model(trial, weights="v")
    with pytest.raises(InputError, match="does not combine with sample_weight"):
        quick_model(trial, sample_weight="v").fit("asymptotic")


def test_a_kernel_rule_takes_rare_levels_and_collinear_columns(trial):
    trial["kind"] = np.where(trial.index.isin(trial.index[trial.arm == "a"][:2]), "rare", trial.sex)
    with pytest.raises(InputError, match=r"arm 'b' has no row where kind is 'rare'.*fit_kernel"):
        quick_model(trial, "y ~ x1 + kind").fit()
    results = quick_model(trial, "y ~ x1 + I(2 * x1) + kind", repeats=1).fit_kernel()
    assert (
        np.corrcoef(results.predict(), trial.x1)[0, 1] > 0.9
        and results.get_prediction().se_mean.max() < 1
    )


def test_a_kernel_rules_bands_widen_for_what_it_misses():
    trial = make_trial(1500)
    truth = 0.5 + trial.x1 + 3 * np.sign(trial.x1 * trial.x3)
    trial["y"] += (trial.arm == "b") * (truth - 0.5 - trial.x1)
    results = quick_model(trial, "y ~ x1 + x3", repeats=1).fit_kernel("linear")
    bands = results.get_prediction().summary_frame()
    assert truth.between(bands.mean_ci_lower, bands.mean_ci_upper).mean() > 0.85
    assert "this rule missed" in " ".join(str(results.summary()).split())
