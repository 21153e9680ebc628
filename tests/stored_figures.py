"""Fits that learn no nuisance model, and so must keep their numbers.

These are the package's own figures, for searches and iterations that have no closed form. They show
that a number has moved, not that it is right. After a deliberate change, rewrite them with
``python -m tests.stored_figures``, and say why in docs/upgrading.md.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from sdlearn.exceptions import SDLearnWarning
from tests.by_hand import constant
from tests.clustered_trials import clustered_model, make_visits
from tests.trials import known_model, make_trial, wide_formula

FILE = Path(__file__).with_suffix(".json")


def table(results):
    return [results.params, results.bse]


def correlated(dealing, structure, **options):
    trial = make_visits(dealing, 40, 3)
    trial["y"] += trial.noise * trial.week
    results = clustered_model(trial, structure, **options).fit("CR2")
    return [*table(results), results.fitted_correlation]


def kernel(shape, name="rbf", n=190, arms="ab", formula="y ~ x1 + x2 + x3", **options):
    trial = make_trial(n, arms)
    gain = trial.eval(shape)
    trial["y"] += ((trial.arm == "b") - 1 / len(arms)) * gain
    results = known_model(trial, formula).fit_kernel(name, **options)
    points = make_trial(12, seed=1)
    if n >= 200:  # boosted trees may widen these bands
        return [results.predict(points)]
    return [results.get_prediction(points).summary_frame().iloc[:, :2]]


def relearned_kernel():
    """The curve is large, so the nuisance steps run again without it."""
    trial = make_trial(190, shares=[0.3, 0.7])
    trial["y"] += (trial.arm == "b") * 6 * trial.x3**2 - trial.m
    results = known_model(trial, "y ~ x1 + x3", main_effect=constant(1.0), repeats=1).fit_kernel()
    return [results.predict()[:12], results.average_effect().summary_frame()[["effect", "std_err"]]]


def ratio_model(outcome, link="log", arms="ab", n=300, formula="x1 + x2", **options):
    """The main effect `m` is right, and `zero` is wrong."""
    trial, rng = make_trial(n, arms), np.random.default_rng(1)
    trial = trial.assign(m=1.5 * trial.x1 - 0.8, zero=-0.5, years=rng.uniform(0.5, 2, n))
    linear = trial.m + (trial.arm == "b") * (0.3 + 0.5 * trial.x2)
    trial["event"] = 1.0 * (rng.random(n) < special.expit(linear))
    trial["count"] = np.floor(trial.years * np.exp(linear) * rng.exponential(3, n))
    options = {"variance": None, "repeats": 1, "link": link, **options}
    return known_model(trial, f"{outcome} ~ {formula}", **options)


RATIOS = {
    "odds, three arms": partial(ratio_model, "event", "logit", "abc"),
    "odds, Firth": partial(ratio_model, "event", "logit", main_effect=constant(0.4)),
    "risks, Firth": partial(ratio_model, "event", main_effect=constant(0.4)),
    "counts, wrong main effect": partial(ratio_model, "count", n=1500, main_effect="zero"),
    "counts, no main effect": partial(ratio_model, "count", main_effect=None),
    "counts, known variance": partial(ratio_model, "count", variance="v"),
    "counts, variance by the mean": partial(ratio_model, "count", variance=constant(1.0)),
    "risks, variance by the mean": partial(ratio_model, "event", variance=constant(1.0)),
    "differences": partial(ratio_model, "y", "identity", variance=constant(0.1)),
    "rates": partial(ratio_model, "count", exposure="years", main_effect=constant(1.5)),
}


def ratio(build):
    results = build().fit("asymptotic")
    robust, effect = results.get_robustcov_results("HC2"), results.average_effect().summary_frame()
    return [*table(results), robust.bse, results.weights[:4], effect[["effect", "std_err"]]]


def ratio_tests(build):
    results = build().fit("HC3")
    tests = results.test_heterogeneity(), results.test_linearity()
    return [*table(results), [one.statistic for one in tests], results.adaptive.params]


def penalised(arms, alpha, l1_wt=1.0, n=90, method=None, **options):
    trial = make_trial(n, arms, noise_columns=14)
    thirds = [(np.flatnonzero(np.arange(n) % 3 != k), np.arange(k, n, 3)) for k in range(3)]
    model = known_model(trial, wide_formula(trial), cv=thirds)
    results = model.fit_regularized(alpha, l1_wt, **options)
    if method is None:
        return [results.params.iloc[:10], [results.alpha]]
    return [results.post_selection(method).summary_frame()[["coef", "std_err", "ci_lower"]][:4]]


def penalised_ratio(outcome, link, n, method=None):
    results = ratio_model(outcome, link, n=n, formula="x1 + x2 + x3").fit_regularized(0.03)
    return [results.params] if method is None else table(results.post_selection(method))


def tree(depth, budget, arms):
    trial = make_trial(150, arms)
    trial["y"] += (trial.arm == "b") * (2 * trial.x3 - trial.x2)
    results = known_model(trial, "y ~ x1 + x2 + x3").fit("HC3")
    chosen = results.policy(depth=depth, budget=budget).recommend()
    gains = np.column_stack([np.zeros(150), results.predict()])
    codes = np.searchsorted(list(arms), chosen.to_numpy(str))
    return [[gains[np.arange(150), codes].mean()], np.bincount(codes)]


def yardsticks():
    trial, rng = make_trial(400), np.random.default_rng(1)
    chance = special.expit(3 * trial.x1**2 - 1 + 2 * trial.x2 * trial.x3)
    trial["arm"] = np.where(rng.random(400) < chance, "b", "a")
    trial["y"] += 4 * trial.x1**2 + 3 * (trial.x3 > 0.3) * trial.x2 + 4 * np.maximum(trial.x3, 0)
    results = known_model(trial, "y ~ x1 + x2 + x3", propensity=chance).fit("HC3")
    return [results.sensitivity().yardsticks.sort_values("variable").cf_y]


def effects(method, subgroups=False, cluster_arms=False, **options):
    trial, rng = make_trial(180, "abc"), np.random.default_rng(1)
    # Blocks, but for a few patients, and one cluster to each six rows.
    rows = np.arange(180)
    arm = (rows // 6 if cluster_arms else rows + (rows % 47 == 0)) % 3
    trial = trial.assign(arm=np.array(list("abc"))[arm], stratum=rows // 90, site=rows // 6)
    trial = trial.assign(y=trial.y + trial.stratum * arm, w=rng.uniform(0.5, 3, 180))
    results = known_model(trial, strata="stratum", **options).fit("HC3")
    analyse = partial(results.subgroup_effects, trial.sex) if subgroups else results.average_effect
    return [analyse(method=method).summary_frame()[["effect", "std_err", "ci_lower"]]]


def rates(**options):
    results = ratio_model("count", exposure="years", **options).fit("HC3")
    frames = results.average_effect("ratio"), results.subgroup_effects("x1")
    bounds = results.sensitivity().summary_frame()[["bound_lower", "ci_upper"]]
    return [*(one.summary_frame()[["effect", "std_err", "ci_lower"]] for one in frames), bounds]


CORNER, WAVE = "3.0 * (x1 > 0.2) * (x3 < 0.3)", "2 * sin(3 * x1) * x3"
CASES = {
    "estimation": {
        "clusters, AR(1)": partial(correlated, "clusters", "ar1"),
        "clusters, unstructured": partial(correlated, "clusters", "unstructured"),
        "blocks, exchangeable": partial(correlated, "blocks", "exchangeable"),
        "rows, no variance": partial(correlated, "rows", "exchangeable", variance=None),
        "rows, variance by visit": partial(
            correlated, "rows", "unstructured", variance=constant(1.0)
        ),
        "group penalty": partial(penalised, "abc", "cv"),
        "group elastic net": partial(penalised, "abc", 0.2, 0.5, unpenalized=["z0"]),
        "ridge": partial(penalised, "ab", "cv", 0.0),
        "more terms than rows": partial(penalised, "abc", "1se", n=33, group=False),
        "penalised odds": partial(penalised_ratio, "event", "logit", 300),
        "few events after a penalty": partial(penalised_ratio, "event", "logit", 80, "debiased"),
        "many events after a penalty": partial(penalised_ratio, "count", "log", 300, "debiased"),
        "kernel, a line": partial(kernel, "0 * x1"),
        "kernel, a curve": partial(kernel, "2 * x3**2", formula="y ~ x1 + x3 + C(site % 3)"),
        "kernel, a wave": partial(kernel, WAVE, "matern"),
        "kernel, a corner": partial(kernel, CORNER),
        "kernel, three arms": partial(kernel, "2.0 * (x3 > 0)", arms="abc"),
        "kernel, two jumps": partial(kernel, f"{CORNER} - 2.0 * (x2 < -0.5)", n=600),
        "kernel, slopes alone": partial(kernel, WAVE, "linear"),
        "kernel, second pass": relearned_kernel,
        "kernel, given": partial(kernel, WAVE, alpha=2, n_landmarks=20),
    }
    | {name: partial(ratio, RATIOS[name]) for name in ("odds, Firth", "counts, wrong main effect")},
    "inference": {
        "debiased, three arms": partial(penalised, "abc", 0.15, method="debiased"),
        "selective, three arms": partial(penalised, "abc", 0.15, method="selective", group=False),
        "debiased counts": partial(penalised_ratio, "count", "log", 300, "debiased"),
        "odds": partial(ratio_tests, RATIOS["odds, three arms"]),
        "counts": partial(ratio_tests, partial(ratio_model, "count", n=90, main_effect="zero")),
    },
    "evaluation": {
        "tree of depth 3": partial(tree, 3, None, "ab"),
        "tree under a budget": partial(tree, 2, 0.3, "ab"),
        "tree under a budget, three arms": partial(tree, 2, 0.45, "abc"),
        "deep tree under a budget": partial(tree, 3, 0.2, "ab"),
        "yardsticks": yardsticks,
        "blocks, unadjusted": partial(effects, "unadjusted"),
        "blocks, ancova": partial(effects, "ancova"),
        "blocks, lin, weights": partial(effects, "lin", sample_weight="w"),
        "blocks, subgroups": partial(effects, "aipw", subgroups=True),
        "blocks of clusters": partial(effects, "unadjusted", cluster_arms=True, groups="site"),
        "strata and clusters": partial(effects, "aipw", groups="site"),
        "rates": rates,
        "rates in strata": partial(rates, strata="sex"),
    },
    "outcomes": {name: partial(ratio, build) for name, build in RATIOS.items()},
}


def figures(package, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SDLearnWarning)  # some models are wrong on purpose
        return np.concatenate([np.ravel(one) for one in CASES[package][name]()])


def assert_unchanged(package, name):
    # A kernel's tuning stops at a tolerance, and so carries the rounding of the libraries.
    tolerance = 1e-4 if name.startswith("kernel") else 1e-5
    stored = json.loads(FILE.read_text())[f"{package}: {name}"]
    assert_allclose(figures(package, name), stored, rtol=tolerance, atol=tolerance / 10)


if __name__ == "__main__":
    lines = [
        f'"{package}: {name}": {[float(format(one, ".8g")) for one in figures(package, name)]}'
        for package, cases in CASES.items()
        for name in cases
    ]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
