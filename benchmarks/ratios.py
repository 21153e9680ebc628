"""Risk, rate and odds ratios: coverage, error, double robustness, selection and speed.

--study 1: simulated designs at n = 1,000, against an oracle and a GLM with interactions.
--study 2: real events and counts, re-randomised two to one.
--study 3: a wrong main effect under the log link, at n = 20,000.
--study 4: intervals after a LASSO, with 20 more terms that are noise.
--study 5: CPU time of a default fit, against the identity link's.
--repeats 1 deals the folds once in studies 1 and 2, for a third of the default's (0) time.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from benchmarks import harness
from benchmarks.public_data import OUTCOMES
from benchmarks.ratio_designs import DESIGNS, TERMS, Trial
from sdlearn import SDLearning
from sdlearn.exceptions import InputError

FAMILIES = {"log": sm.families.Poisson(), "logit": sm.families.Binomial()}
REAL = {
    "pancreatitis": "log",
    "call back": "logit",
    "visits": "log",
    "earnings": "log",
    "throat pain": "log",
}
Records = list[harness.Record]


def interactions(exog: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.hstack([exog * code[:, None] for code in codes.T])


def glm(exog: np.ndarray, frame: pd.DataFrame, link: str) -> tuple[np.ndarray, np.ndarray]:
    """What users fit today: the arms' coefficients in y ~ arm * terms, with robust errors."""
    design = np.hstack([exog, interactions(exog, np.eye(frame.arm.max() + 1)[frame.arm, 1:])])
    exposure = frame.time.to_numpy() if "time" in frame else None
    fit = sm.GLM(frame.y.to_numpy(), design, FAMILIES[link], exposure=exposure).fit(cov_type="HC0")
    return fit.params[exog.shape[1] :], fit.bse[exog.shape[1] :]


def oracle(exog: np.ndarray, trial: Trial) -> np.ndarray:
    """A GLM on the centred arm code, given the true offset, centring and weights."""
    family, arm = FAMILIES[trial.options["link"]], trial.frame.arm.to_numpy()
    own, slopes = (np.arange(len(arm)), arm), family.variance(trial.means)
    shares = trial.propensity * slopes**2 / trial.variances
    codes = np.eye(shares.shape[1])[arm] - shares / shares.sum(axis=1, keepdims=True)
    design = interactions(exog, codes[:, 1:])
    offset = family.link(trial.means[own]) - design @ trial.truth
    weights = (slopes / trial.variances)[own]
    return (
        sm.GLM(trial.frame.y.to_numpy(), design, family, offset, var_weights=weights).fit().params
    )


def against_reference(results: Any) -> pd.DataFrame:
    return pd.concat([results.contrast(arm).summary_frame() for arm in results.arms[1:]])


def intervals(results: Any, rival: tuple[np.ndarray, np.ndarray], truth: Any) -> harness.Record:
    return {
        "default": harness.covers(against_reference(results), truth),
        "sandwich": harness.covers(against_reference(results.get_robustcov_results()), truth),
        "glm": abs(rival[0] - truth) <= 1.959964 * rival[1],
    }


def simulated(case: str, rng: np.random.Generator, repeats: Any) -> Records:
    trial = DESIGNS[case].draw(rng)
    results = trial.model(repeats=repeats).fit()
    exog = np.asarray(results.model.exog)
    rival = glm(exog, trial.frame, trial.options["link"])
    estimates = {
        "error": against_reference(results).coef.to_numpy(),
        "glm_error": rival[0],
        "oracle_error": oracle(exog, trial),
    }
    errors = {name: np.mean((one - trial.truth) ** 2) for name, one in estimates.items()}
    return [intervals(results, rival, trial.truth) | errors]


def real(case: str, rng: np.random.Generator, repeats: Any) -> Records:
    """Error is the mean squared predicted effect."""
    frame, formula = OUTCOMES[case].dealt(rng, unequal=True), OUTCOMES[case].formula
    results = SDLearning.from_formula(formula, frame, "arm", link=REAL[case], repeats=repeats).fit()
    exog = np.asarray(results.model.exog)
    rival = glm(exog, frame, REAL[case])
    found = {
        "error": np.mean((exog @ results.params.to_numpy()) ** 2),
        "glm_error": np.mean((exog @ rival[0]) ** 2),
        "false_heterogeneity": bool(results.test_heterogeneity().pvalue < 0.05),
    }
    return [intervals(results, rival, 0) | found]


def wrong_main_effect(case: str, rng: np.random.Generator) -> Records:
    """The main effect leaves out both confounders, and the propensities are known."""
    trial = DESIGNS["confounded counts"].draw(rng, 20_000)
    main_effect = None if case == "none" else case
    options = {"main_effect": main_effect, "variance": None, "propensity": trial.propensity}
    table = trial.model(**options).fit().summary_frame()
    return [{"default": harness.covers(table, trial.truth), "gap": table.coef - trial.truth}]


def selection(case: str, rng: np.random.Generator) -> Records:
    """Split intervals are evaluated only where every true term was selected."""
    trial = DESIGNS[case].draw(rng)
    noise = pd.DataFrame(rng.uniform(-1, 1, (len(trial.frame), 20))).add_prefix("z")
    formula = f"y ~ {TERMS} + {' + '.join(noise)}"
    options = trial.options | {"repeats": 1, "main_effect": "spline"}
    if DESIGNS[case].family != "binary":
        options["variance"] = "loglinear"
    lasso = SDLearning.from_formula(formula, trial.frame.join(noise), "arm", **options)
    lasso = lasso.fit_regularized()
    truth = pd.Series([*trial.truth, *[0] * 20], lasso.params.index)
    split, debiased = lasso.post_selection("split"), lasso.post_selection("debiased")
    kept, covered = split.params.index, np.empty(0)
    if set(truth.index[truth != 0]) <= set(kept):
        covered = harness.covers(split.summary_frame(), truth[kept].to_numpy())
    return [
        {
            "debiased": harness.covers(debiased.summary_frame(), truth.to_numpy()),
            "split_covered": covered.sum(),
            "split_intervals": len(covered),
        }
    ]


def speed(case: str, rng: np.random.Generator) -> Records:
    trial, seconds = DESIGNS[case].draw(rng), {}
    models = {"linked": trial.model(), "identity": trial.model(link="identity", exposure=None)}
    trial.model(repeats=1, cv=2).fit()  # so that neither pays for imports
    for name in rng.permutation(list(models)):
        start = time.process_time()
        models[name].fit()
        seconds[str(name)] = time.process_time() - start
    return [seconds]


def unless_refused(work: Callable[..., Records], case: str, rng: np.random.Generator) -> Records:
    """A draw can leave a level with no events. The table counts the runs that were fitted."""
    try:
        found = work(case, rng)
    except InputError:
        return []
    return [{name: np.asarray(value) for name, value in one.items()} for one in found]


def summarise(runs: pd.DataFrame) -> harness.Record:
    row: harness.Record = {}
    for name in {"default", "sandwich", "glm", "debiased"} & set(runs):
        row |= harness.coverage(harness.stacked(runs, name), name)
    for name in {"glm", "oracle"} & {column.removesuffix("_error") for column in runs}:
        row |= harness.ratio(
            runs.error.to_numpy(), runs[f"{name}_error"].to_numpy(), f"over_{name}"
        )
    if "false_heterogeneity" in runs:
        row["false_heterogeneity"] = runs.false_heterogeneity.mean()
    if "gap" in runs:
        gaps = harness.stacked(runs, "gap")
        worst = abs(gaps.mean(axis=0)).argmax()
        row["largest_bias"] = gaps[:, worst].mean()
        row["largest_bias_se"] = gaps[:, worst].std(ddof=1) / np.sqrt(len(gaps))
    if "split_covered" in runs:
        row["split_intervals"] = runs.split_intervals.sum()
        row["split"] = runs.split_covered.sum() / max(row["split_intervals"], 1)
    if "linked" in runs:
        row |= harness.ratio(runs.linked.to_numpy(), runs.identity.to_numpy(), "time_ratio")
    return dict(sorted(row.items()))


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=500, study=(1, 2, 3, 4, 5), repeats=(0, 1))
    repeats = options.repeats or "auto"
    name, work, cases = {
        1: ("ratios", partial(simulated, repeats=repeats), DESIGNS),
        2: ("ratios_real", partial(real, repeats=repeats), REAL),
        3: ("ratios_robustness", wrong_main_effect, ["none", "~ x4"]),
        4: ("ratios_selection", selection, ["common events, logit", "overdispersed counts"]),
        5: ("ratios_speed", speed, DESIGNS),
    }[options.study]
    found = harness.repeat(f"{name}-{repeats}", partial(unless_refused, work), list(cases), options)
    rows = [
        {"case": case, "runs": len(runs), "refused": options.runs - len(runs), **summarise(runs)}
        for case, runs in found.groupby("case", sort=False)
    ]
    table = pd.DataFrame(rows)
    harness.publish(name, table.assign(repeats=repeats) if options.study < 3 else table, options)
