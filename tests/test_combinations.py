"""Every pair of options is refused, as the manual says, or is run with and without.

With its options a cell recovers a planted effect. Without any one of them its figures change.

To add a method, write a function that yields a `Figure` for each thing that it reports, name it in
`METHODS`, and list what it refuses in docs/combinations.md.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.estimation import regressions, schemes, settings
from sdlearn.exceptions import InputError
from sdlearn.outcomes.survival import Survival
from tests.unfriendly import HORIZON, unfriendly_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")


@dataclass(frozen=True)
class Option:
    """Its `keywords`, and the `design` of a trial that calls for them.

    To leave it out is to drop the keywords and their `dependants`, while the `setting` stays.
    """

    keywords: dict
    design: dict = field(default_factory=dict)
    setting: dict = field(default_factory=dict)
    dependants: tuple = ()


ARMS, PROPENSITY, SCHEME = "Three or more arms", "Estimated `propensity`", "Published `scheme`"
FOLLOW_UP = {"status": "died", "horizon": HORIZON, "censoring": "~ frail * arm"}
OPTIONS = {
    ARMS: Option({}, {"arms": "abc"}),
    PROPENSITY: Option({"propensity": "~ C(centre) + young"}, {"confounded": True}),
    "`groups`": Option({"groups": "centre"}, {"clustered": True}, dependants=("cov_struct",)),
    "`cov_struct`": Option(
        {"cov_struct": "exchangeable"}, {"correlated": True}, {"groups": "centre"}
    ),
    "`link`": Option({"link": "log", "exposure": "weeks"}, {"kind": "counts"}),
    "`status`": Option(FOLLOW_UP, {"kind": "times"}, dependants=("event", "competing", "estimand")),
    SCHEME: Option({"scheme": "published"}),
    "`strata`": Option({"strata": "region"}, setting={"propensity": None}),
    "`competing`": Option(
        {"competing": 2},
        {"kind": "times", "competing": True},
        FOLLOW_UP | {"event": 1, "estimand": "time_lost"},
    ),
    "`dropout`": Option(
        {"dropout": "~ well * arm", "auxiliary": "~ interim"}, {"incomplete": True}
    ),
    "`sample_weight`": Option({"sample_weight": "weight"}, {"sampled": True}),
}
# The main effect leaves out the region and frailty, so the other corrections have work to do.
QUICK = {"main_effect": "~ x", "variance": "~ x", "controls": "~ frail", "repeats": 1, "cv": 3}
# The paper's steps are unbiased here only if the main effect is right.
RIGHT_MAIN_EFFECT = "~ x + frail + young + I(region % 2) * I(x**2)"
GRID = pd.DataFrame({"x": np.linspace(-0.95, 0.95, 191)})


@cache
def trial_of(design, two_arms):
    trial = unfriendly_trial(**dict(design))
    return trial.with_two_arms() if two_arms else trial


def model_of(trial_key, keywords, jitter=0.0):
    trial, keywords = trial_of(*trial_key), dict(keywords)
    data = trial.data.assign(x=trial.data.x + jitter * (trial.data.index % 20 == 0))
    if keywords.get("propensity") == "known":
        keywords["propensity"] = trial.chances
    if keywords["cv"] == "by centre":
        held_out = [(data.centre // 10 == k).to_numpy() for k in range(3)]
        keywords["cv"] = [(np.flatnonzero(~one), np.flatnonzero(one)) for one in held_out]
    return sdf.sdlearning("y ~ x", data, "arm", **keywords)


@cache
def fit_of(*arguments):
    return model_of(*arguments).fit()


@cache
def lasso_of(*arguments):
    return model_of(*arguments).fit_regularized(0.002, group=False)


@dataclass(frozen=True)
class Study:
    """A trial and a model's keywords. Equal studies share their fits."""

    design: frozenset
    keywords: frozenset
    two_arms: bool = False

    @classmethod
    def of(cls, *names):
        design, keywords = {}, QUICK | {"propensity": "known"}
        for name in names:
            design |= OPTIONS[name].design
            keywords |= OPTIONS[name].setting
        for name in names:
            keywords |= OPTIONS[name].keywords
        return cls(frozenset(design.items()), frozenset(keywords.items()))

    def without(self, name):
        dropped = {*OPTIONS[name].keywords, *OPTIONS[name].dependants}
        kept = frozenset(item for item in self.keywords if item[0] not in dropped)
        return replace(self, keywords=kept, two_arms=name == ARMS)

    def using(self, **keywords):
        return replace(self, keywords=frozenset((dict(self.keywords) | keywords).items()))

    def bent(self, bend):
        return replace(self, design=self.design | {("bend", bend)})

    @property
    def arguments(self):
        return (self.design, self.two_arms), self.keywords

    @property
    def trial(self):
        return trial_of(self.design, self.two_arms)

    @property
    def fit(self):
        return fit_of(*self.arguments)

    @property
    def lasso(self):
        return lasso_of(*self.arguments)

    @property
    def weights(self):
        data = self.trial.data
        return data.weight if ("sampled", True) in self.design else pd.Series(1.0, data.index)

    def mean(self, values):
        return np.average(values, axis=0, weights=self.weights)

    def effects_among(self, rows=True):
        weights = self.weights * rows
        means = (weights @ self.trial.means).to_numpy()
        return (means[1:] - means[0]) / (weights * self.trial.data.get("weeks", 1.0)).sum()


@dataclass(frozen=True)
class Figure:
    """Some `values`, arm b's first, and whether the method got them right.

    `errors` are their standard errors; or, for a figure that has none, a rough one.
    """

    name: str
    values: object
    errors: object
    is_right: bool

    def beside(self, other):
        """The largest shift in standard errors, and the largest ratio of those errors."""
        both = [np.broadcast_arrays(np.ravel(f.values), np.ravel(f.errors)) for f in (self, other)]
        size = min(len(values) for values, _ in both)
        (values, errors), (others, other_errors) = (np.array(one)[:, :size] for one in both)
        shifts, ratios = abs(values - others) / errors, abs(np.log(errors / other_errors))
        return float(shifts.max()), float(np.exp(ratios.max()))


def recovered(name, frame, column, truth, widest):
    """Right if within chance, by intervals that are narrow enough to show a fault."""
    near = abs(frame[column] - truth) < 3.5 * frame.std_err
    return Figure(name, frame[column], frame.std_err, (near & (frame.std_err < widest)).all())


def coefficients(study, results, name="params", widest=0.35):
    return recovered(name, results.summary_frame(), "coef", study.trial.coefficients, widest)


def average(study, results, name="average_effect", **how):
    frame = results.average_effect(**how).summary_frame()
    return recovered(name, frame, "effect", study.effects_among(), 0.6)


def fit(study, results=None):
    results = study.fit if results is None else results
    yield coefficients(study, results)
    yield average(study, results)


def mostly_best(study, rule):
    return study.mean(rule.recommend(study.trial.data) == study.trial.best) > 0.85


def unweighted(study):
    initial, adaptive = study.fit.initial, study.fit.adaptive
    np.testing.assert_allclose(adaptive.bse, initial.bse)
    yield coefficients(study, initial, "initial", 0.4)
    yield coefficients(study, adaptive, "adaptive", 0.4)


def penalised(study):
    params = np.ravel(study.lasso.params, "F")
    yield Figure("fit_regularized", params, 0.08, mostly_best(study, study.lasso))


def after_selection(method):
    def figures(study):
        yield coefficients(study, study.lasso.post_selection(method), method, 0.45)

    return figures


def held_out(study):
    means, best = study.trial.means, study.trial.best
    of_rule = means.to_numpy()[means.index, means.columns.get_indexer(best)]
    truth = [study.mean(of_rule), *study.mean(means)]
    yield recovered("value", study.fit.value().summary_frame(), "value", truth, 0.9)
    table = study.fit.validate(arm="b", n_groups=3).calibration
    rises = table.observed[3] - table.observed[1] > 3 * table.std_err.mean()
    is_right = rises and table.observed.is_monotonic_increasing
    yield Figure("validate", [table.observed, table.predicted], [table.std_err] * 2, is_right)


def tables(study):
    yield average(study, study.fit)
    high = study.trial.data.x > 0
    frame = study.fit.subgroup_effects(high).summary_frame().sort_values("arm", kind="stable")
    truth = np.ravel([study.effects_among(~high), study.effects_among(high)], "F")
    yield recovered("subgroup_effects", frame, "effect", truth, 0.8)


def prespecified(study):
    if ("confounded", True) in study.design:  # a regression must then adjust by itself
        study = study.using(controls="~ frail + young + C(region)")
    for method in ("ancova", "lin"):
        yield average(study, study.fit, method, method=method)


def observational(study):
    frame = study.fit.average_effect(target="treated").summary_frame().head(1)
    truth = study.effects_among(study.trial.data.arm == "b")[0]
    yield recovered("target", frame, "effect", truth, 0.6)
    balance = study.fit.balance().summary_frame()
    yield Figure("balance", balance.smd_after[:2], 0.04, balance.smd_after.abs().max() < 0.25)
    bounds = study.fit.sensitivity().summary_frame().head(1)
    yield Figure(
        "sensitivity", bounds.bound_lower, frame.std_err, bounds.robustness_value[0] > 0.02
    )


def modifiers(study):
    screen = study.fit.screen_modifiers().summary_frame()
    yield Figure("screen_modifiers", np.sqrt(abs(screen.statistic.x)), 1, screen.index[0] == "x")
    frame = study.fit.subgroup_effects("x", shrink=True).summary_frame().query("arm == 'b'")
    yield Figure("shrink", frame.effect, frame.std_err, np.ptp(frame.effect) > 1)
    frame = study.fit.risk_groups().summary_frame().query("arm == 'b'")
    rises = frame.observed.iloc[-1] > frame.observed.iloc[0]
    averages_out = abs(frame.effect.mean() - study.effects_among()[0]) < 2 * frame.std_err.mean()
    yield Figure("risk_groups", frame.effect, frame.std_err, rises and averages_out)


def decisions(study):
    tree = study.fit.policy(depth=2)
    yield Figure("policy", (tree.recommend(GRID) == "b").mean(), 0.02, mostly_best(study, tree))
    frame, trial = study.fit.who_benefits(GRID, arm="b").summary_frame(), study.trial
    gain = (trial.coefficients[0] + trial.coefficients[1] * GRID.x) * (-1 if trial.is_loss else 1)
    found = frame.verdict == "benefit"
    is_right = (gain[found] > 0).all() and found[gain > 0].mean() > 0.5
    yield Figure("who_benefits", frame.effect, (frame.ci_upper - frame.ci_lower) / 5, is_right)


def rule_in_words(study):
    stated = study.fit.rule_summary()
    truth = [study.mean(study.trial.best == arm) for arm in study.fit.arms]
    is_right = np.allclose(stated.shares, truth, atol=0.1)
    yield Figure("rule_summary", [stated.shares["b"], stated.unclear_share], 0.02, is_right)


def linearity(study):
    straight, bent = (one.fit.test_linearity().pvalue for one in (study, study.bent(3.0)))
    z = -stats.norm.ppf(np.clip([straight, bent], 1e-300, 1) / 2)
    yield Figure("test_linearity", z, 1, straight > 0.01 > bent)


def kernel(study):
    study = study.bent(2.0)
    results = model_of(*study.arguments).fit_kernel(n_landmarks=8)
    predicted = np.reshape(np.asarray(results.predict(study.trial.data)), (len(study.weights), -1))
    means = study.trial.means.to_numpy()
    error = np.sqrt(np.mean((predicted - (means[:, 1:] - means[:, :1])) ** 2))
    yield Figure("fit_kernel", predicted[:, 0], 0.15, error < 0.4)  # a line errs by 0.6


def pooled(study):
    yield from fit(study, sdlearn.pool([study.fit, fit_of(*study.arguments, 0.05)]))


def saved(study):
    with TemporaryDirectory() as folder:
        study.fit.save(Path(folder, "fit.sdl"))
        loaded = sdlearn.load(Path(folder, "fit.sdl"))
    assert str(loaded.summary()) == str(study.fit.summary())
    yield from fit(study, loaded)


METHODS = {
    "`initial`, `adaptive`": unweighted,
    "`fit_regularized`": penalised,
    '`"debiased"` intervals': after_selection("debiased"),
    '`"split"` intervals': after_selection("split"),
    '`"selective"` intervals': after_selection("selective"),
    "`value`, `validate`": held_out,
    "`average_effect`, `subgroup_effects`": tables,
    '`method="ancova"`, `"lin"`': prespecified,
    "`target`, `balance`, `sensitivity`": observational,
    "`screen_modifiers`, `shrink`, `risk_groups`": modifiers,
    "`policy`, `who_benefits`": decisions,
    "`rule_summary`": rule_in_words,
    "`test_linearity`": linearity,
    "`fit_kernel`": kernel,
    "`pool`": pooled,
    "`save`": saved,
}
SCORE_AVERAGES = {
    "average_effect",
    "subgroup_effects",
    "target",
    "sensitivity",
    "shrink",
    "risk_groups",
}
# The figures that an option cannot change, by design. They must be equal.
UNCHANGED = {
    PROPENSITY: {"ancova", "lin"},
    "`groups`": {"fit_regularized", "policy", "balance"},  # given the folds
    "`cov_struct`": {*SCORE_AVERAGES, "initial", "ancova", "lin", "balance", "screen_modifiers"},
    "`link`": {"balance"},
    "`status`": {"balance"},
    SCHEME: {"ancova", "lin", "balance"},
    "`competing`": {"balance"},
}
# The figures that it reaches only through a nuisance model or a rule that is about as good. They
# must differ, but need not differ clearly.
SLIGHT = {
    "`cov_struct`": {"adaptive", "value", "validate", "test_linearity"},
    SCHEME: {*SCORE_AVERAGES, "initial", "adaptive", "screen_modifiers"},
}


@cache
def figures_of(row, study):
    return list(METHODS.get(row, fit)(study))


def refused_pairs():
    page = (Path(__file__).parent.parent / "docs/combinations.md").read_text("utf-8")
    table = page.split("\n## ")[0].splitlines()
    lines = [line[2:-2].split(" | ") for line in table if line.startswith("| ")][1:]
    return {(row, column) for row, columns in lines for column in columns.split(", ")}


def cells():
    rows, refused = [*OPTIONS, *METHODS], refused_pairs()
    return [
        (row, column, "No" if (row, column) in refused else "Yes")
        for k, column in enumerate(OPTIONS)
        for row in rows[k + 1 :]
    ]


def test_every_refusal_in_the_manual_is_a_cell():
    assert refused_pairs() == {(row, column) for row, column, verdict in cells() if verdict == "No"}


def wrong(row, study):
    return [one for one in figures_of(row, study) if not one.is_right]


def check_that_it_matters(name, row, study):
    """Every figure changes unless it is listed, and some figure changes clearly."""
    unchanged, slight = UNCHANGED.get(name, set()), SLIGHT.get(name, set())
    if name == "`groups`" and unchanged & {one.name for one in figures_of(row, study)}:
        study = study.using(cv="by centre")
    changes = {
        one.name: one.beside(other)
        for one, other in zip(
            figures_of(row, study), figures_of(row, study.without(name)), strict=True
        )
    }
    equal = {key for key, (shift, ratio) in changes.items() if shift + (ratio - 1) < 1e-7}
    assert equal == unchanged & changes.keys(), (name, changes)
    if changes.keys() - unchanged - slight:
        assert any(shift > 2 or ratio > 1.25 for shift, ratio in changes.values()), (name, changes)


@pytest.mark.parametrize(("row", "column", "verdict"), cells())
def test_a_cell_recovers_the_effect_and_needs_its_options_or_is_refused(row, column, verdict):
    names, method = ([row, column], None) if row in OPTIONS else ([column], row)
    study = Study.of(*names)
    if verdict == "No":
        with pytest.raises(InputError, match="does not combine with") as refusal:
            figures_of(method, study)
        named = column.split("`")[1]
        assert named in str(refusal.value) or (
            named == "competing" and "status" in str(refusal.value)
        )
        return
    sound = study.using(main_effect=RIGHT_MAIN_EFFECT) if SCHEME in names else study
    assert not wrong(method, sound)
    for name in names:
        check_that_it_matters(name, method, study)


@pytest.mark.parametrize(
    "name", [one for one in OPTIONS if one not in ("`groups`", "`cov_struct`")]
)
def test_without_its_option_the_fit_is_biased(name):
    """The published scheme is the other way round: it is biased where the default is not."""
    right, biased = Study.of(name), Study.of(name).without(name)
    if name == SCHEME:
        right, biased = biased, right
    frame = biased.fit.summary_frame()
    assert not wrong(None, right)
    assert (abs(frame.coef - biased.trial.coefficients) > 3.5 * frame.std_err).any()


def test_without_groups_the_standard_error_is_far_below_that_of_the_centres_own_effects():
    study = Study.of("`groups`")
    by_centre = study.trial.data.groupby(["arm", "centre"]).y.mean()
    right = (by_centre["b"] - by_centre["a"]).sem()
    clustered, plain = (
        one.fit.average_effect().summary_frame().std_err[0]
        for one in (study, study.without("`groups`"))
    )
    assert clustered == pytest.approx(right, rel=0.25) and plain < 0.75 * right


@pytest.mark.parametrize("name", [one for one in OPTIONS if one != "`sample_weight`"])
def test_a_planned_size_follows_the_standard_error_under_each_option(name):
    results = Study.of(name).fit
    distance = 0.2 * stats.norm.ppf([0.975, 0.8]).sum() * results.summary_frame().std_err[1]
    effect = np.exp(distance) if name == "`link`" else distance
    row = results.sample_size("x", effect=effect).summary_frame().iloc[0]
    tolerance = 0.05 if name == "`link`" else 0.01  # there the planned slope moves the variance
    assert row.get("n_rows", row.n) == pytest.approx(25 * results.nobs, rel=tolerance)


def _as_if_uncensored(self, sample, folds):
    return sample


# For each correction: what takes it out, and a cell that must then fail.
CORRECTIONS = {
    "folds divide named clusters": (
        (settings, "clusters_to_divide", lambda *_, **__: None),
        (PROPENSITY, "`groups`"),
    ),
    "the arm code is centred": (
        (regressions, "centring_shares", lambda propensity, _: np.full_like(propensity, 1 / 3)),
        (ARMS, PROPENSITY),
    ),
    "exposure is learned": (
        (schemes, "expected_exposure", lambda *_, **__: None),
        ("`link`", PROPENSITY),
    ),
    "censored times are transformed": (
        (Survival, "prepared", _as_if_uncensored),
        ("`status`", PROPENSITY),
    ),
}


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_the_table_notices_a_missing_correction(correction, monkeypatch):
    removal, names = CORRECTIONS[correction]
    monkeypatch.setattr(*removal)
    study = Study.of(*names)
    assert not all(one.is_right for one in fit(study, model_of(*study.arguments).fit()))
