"""Every cell of the manual's table of combinations recovers a planted effect, or is refused."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.estimation import regressions, schemes, settings
from sdlearn.exceptions import InputError
from sdlearn.outcomes.survival import Survival
from tests.unfriendly import HORIZON, unfriendly_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")

OPTIONS = {
    "Three or more arms": {"arms": "abc"},
    "Estimated `propensity`": {"propensity": "~ C(centre)"},
    "`groups`": {"groups": "centre"},
    "`cov_struct`": {"groups": "centre", "cov_struct": "exchangeable"},
    "`link`": {"kind": "counts", "link": "log", "exposure": "weeks"},
    "`status`": {
        "kind": "times",
        "status": "died",
        "horizon": HORIZON,
        "censoring": "~ frail * arm",
    },
    # The paper's steps are unbiased here only if the main effect is right.
    "Published `scheme`": {"scheme": "published", "main_effect": "~ x + frail + C(centre)"},
    "`strata`": {"strata": "centre", "propensity": None},
    "`competing`": {
        "kind": "times",
        "status": "died",
        "horizon": HORIZON,
        "censoring": "~ frail * arm",
        "event": 1,
        "competing": 2,
        "estimand": "time_lost",
    },
    "`dropout`": {"dropout": "~ I(interim < 0) * arm", "auxiliary": "~ interim"},
    "`sample_weight`": {"sample_weight": "weight"},
}
# The main effect leaves out the centre and frailty, so the other corrections have work to do.
QUICK = {"main_effect": "~ x", "variance": "~ x", "controls": "~ frail", "repeats": 1, "cv": 3}


def build(*names, bend=0.0, jitter=0.0, **more):
    options = QUICK | {key: value for name in names for key, value in OPTIONS[name].items()} | more
    if "Estimated `propensity`" in names:
        options |= OPTIONS["Estimated `propensity`"]
    trial = unfriendly_trial(
        options.pop("arms", "ab"),
        options.pop("kind", "numeric"),
        bend,
        "competing" in options,
        "sample_weight" in options,
    )
    data = trial.data.assign(x=trial.data.x + jitter * (trial.data.index % 20 == 0))
    if "dropout" in options:
        data["y"] = data.gappy
    return trial, sdf.sdlearning("y ~ x", data, "arm", **{"propensity": trial.chances} | options)


@cache
def fitted(*names):
    trial, model = build(*names)
    return trial, model.fit()


@cache
def lasso(name):
    trial, model = build(name)
    return trial, model.fit_regularized(0.002, group=False)


def recovers(frame, column, truth, widest):
    """Within chance, by intervals that are narrow enough to show a fault."""
    assert (frame.std_err < widest).all(), frame
    assert (abs(frame[column] - truth) < 3.5 * frame.std_err).all(), (frame, truth)


def coefficients(trial, results, widest=0.25):
    recovers(results.summary_frame(), "coef", trial.coefficients, widest)


def effects_among(trial, rows):
    means = trial.means[rows].sum().to_numpy()
    return (means[1:] - means[0]) / trial.data.get("weeks", rows * 1)[rows].sum()


def average(trial, results):
    everyone = np.ones(len(trial.data), dtype=bool)
    recovers(
        results.average_effect().summary_frame(), "effect", effects_among(trial, everyone), 0.45
    )


def recommendations(trial, results):
    assert (results.recommend() == trial.best).mean() > 0.88


def check_fit(trial, results):
    coefficients(trial, results)
    average(trial, results)


def check_tables(name, _):
    trial, results = fitted(name)
    average(trial, results)
    high = trial.data.x.to_numpy() > 0
    truth = np.concatenate([effects_among(trial, ~high), effects_among(trial, high)])
    recovers(results.subgroup_effects(high).summary_frame(), "effect", truth, 0.7)


def value_of(trial, choice):
    return trial.means.to_numpy()[trial.means.index, trial.means.columns.get_indexer(choice)].mean()


def check_methods(name, _):
    trial, model = build(
        name, controls="~ frail + C(centre)" if "propensity" in name else "~ frail"
    )
    results = model.fit()
    truth = effects_among(trial, np.ones(len(trial.data), dtype=bool))
    recovers(results.average_effect(method="ancova").summary_frame(), "effect", truth, 0.45)


def check_targets(name, _):
    """The effect follows x alone, which the allocation does not."""
    trial, results = fitted(name)
    treated = (trial.data.arm == "b").to_numpy()
    weights = trial.data.weight * treated if "weight" in name else 1.0 * treated
    gap = (trial.means.b - trial.means.a) @ weights / (trial.data.get("weeks", 1.0) * weights).sum()
    recovers(results.average_effect(target="treated").summary_frame().head(1), "effect", gap, 0.5)
    assert results.sensitivity().summary_frame().robustness_value[0] > 0.02
    assert results.balance().summary_frame().smd_after.abs().max() < 0.25


def check_modifiers(name, _):
    results = fitted(name)[1]
    assert results.screen_modifiers().summary_frame().index[0] == "x"
    shrunken = (
        results.subgroup_effects(["x", "frail"], shrink=True).summary_frame().query("arm == 'b'")
    )
    assert abs(shrunken.effect.iloc[2] - shrunken.effect.iloc[0]) > 1
    assert (
        results.risk_groups()
        .summary_frame()
        .drop_duplicates("level")
        .observed.is_monotonic_increasing
    )


def check_policy(name, _):
    trial, results = fitted(name)
    assert (results.policy(depth=2).recommend() == trial.best).mean() > 0.88
    verdict = results.who_benefits(arm="b").summary_frame().verdict
    gain = (trial.means.b - trial.means.a) * (-1 if trial.is_loss else 1)
    assert (gain[verdict == "benefit"] > 0).all() and (verdict == "benefit").mean() > 0.4


def check_value(name, _):
    trial, results = fitted(name)
    truth = [value_of(trial, trial.best), *trial.means.mean()]
    recovers(results.value().summary_frame(), "value", truth, 0.8)
    table = results.validate(arm="b", n_groups=3).calibration
    assert table.observed.is_monotonic_increasing
    assert table.observed[3] - table.observed[1] > 3 * table.std_err.mean()


def check_rule(name, _):
    trial, results = fitted(name)
    truth = trial.best.value_counts(normalize=True).reindex(results.arms, fill_value=0)
    np.testing.assert_allclose(results.rule_summary().shares, truth, atol=0.1)


def check_linearity(name, _):
    assert fitted(name)[1].test_linearity().pvalue > 0.01
    assert build(name, bend=1.5)[1].fit().test_linearity().pvalue < 0.01


def check_kernel(name, _):
    trial, model = build(name, bend=1.5)
    predicted = np.reshape(model.fit_kernel(n_landmarks=15).predict(), (len(trial.data), -1))
    truth = trial.means.to_numpy()[:, 1:] - trial.means.to_numpy()[:, :1]
    assert np.sqrt(np.mean((np.asarray(predicted) - truth) ** 2)) < 0.3  # a line errs by 0.45


def check_unweighted(name, _):
    trial, results = fitted(name)
    coefficients(trial, results.initial, 0.4)
    coefficients(trial, results.adaptive, 0.4)
    np.testing.assert_allclose(results.adaptive.bse, results.initial.bse)


def check_pool(name, _):
    trial, results = fitted(name)
    check_fit(trial, sdlearn.pool([results, build(name, jitter=0.05)[1].fit()]))


def check_save(name, folder):
    trial, results = fitted(name)
    results.save(folder / "fit.sdl")
    loaded = sdlearn.load(folder / "fit.sdl")
    assert str(loaded.summary()) == str(results.summary())
    check_fit(trial, loaded)


def after_selection(method):
    def check(name, _):
        trial, results = lasso(name)
        coefficients(trial, results.post_selection(method), 0.35)

    return check


METHODS = {
    "`initial`, `adaptive`": check_unweighted,
    "`fit_regularized`": lambda name, _: recommendations(*lasso(name)),
    '`"debiased"` intervals': after_selection("debiased"),
    '`"split"` intervals': after_selection("split"),
    '`"selective"` intervals': after_selection("selective"),
    "`value`, `validate`": check_value,
    "`average_effect`, `subgroup_effects`": check_tables,
    '`method="ancova"`, `"lin"`': check_methods,
    "`target`, `balance`, `sensitivity`": check_targets,
    "`screen_modifiers`, `shrink`, `risk_groups`": check_modifiers,
    "`policy`, `who_benefits`": check_policy,
    "`rule_summary`": check_rule,
    "`test_linearity`": check_linearity,
    "`fit_kernel`": check_kernel,
    "`pool`": check_pool,
    "`save`": check_save,
}


def cells():
    page = (Path(__file__).parent.parent / "docs/combinations.md").read_text("utf-8")
    lines = [line.split("|")[1:-1] for line in page.splitlines() if line.startswith("| ")]
    (_, *columns), *rows = ([cell.strip() for cell in line] for line in lines)
    return [
        (row, column, cell)
        for column in columns
        for row, *verdicts in rows
        if (cell := verdicts[columns.index(column)])
    ]


def test_the_table_has_every_pair():
    assert len(cells()) == len(OPTIONS) * (len(OPTIONS) - 1) // 2 + len(OPTIONS) * len(METHODS)


@pytest.mark.parametrize(("row", "column", "verdict"), cells())
def test_a_pair_recovers_the_effect_or_is_refused_by_name(row, column, verdict, tmp_path):
    def run():
        return check_fit(*fitted(row, column)) if row in OPTIONS else METHODS[row](column, tmp_path)

    if verdict == "No":
        with pytest.raises(InputError, match="does not combine with") as refusal:
            run()
        named = column.split("`")[1]
        assert named in str(refusal.value) or (
            named == "competing" and "status" in str(refusal.value)
        )
    else:
        run()


def _as_if_uncensored(self, sample, folds):
    return sample


# For each correction: what takes it out, and a cell that must then fail.
CORRECTIONS = {
    "folds divide named clusters": (
        (settings, "clusters_to_divide", lambda *_, **__: None),
        ("Estimated `propensity`", "`groups`"),
    ),
    "the arm code is centred": (
        (regressions, "centring_shares", lambda propensity, _: np.full_like(propensity, 1 / 3)),
        ("Three or more arms", "Estimated `propensity`"),
    ),
    "exposure is learned": (
        (schemes, "expected_exposure", lambda *_, **__: None),
        ("`link`", "Estimated `propensity`"),
    ),
    "censored times are transformed": (
        (Survival, "prepared", _as_if_uncensored),
        ("`status`", "Estimated `propensity`"),
    ),
}


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_the_table_notices_a_missing_correction(correction, monkeypatch):
    removal, names = CORRECTIONS[correction]
    monkeypatch.setattr(*removal)
    trial, model = build(*names)
    results = model.fit()
    with pytest.raises(AssertionError):
        check_fit(trial, results)
