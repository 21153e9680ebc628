"""``fit_by`` and ``meta_analysis``.

Part 1 is coverage, part 2 the error against two stages on least squares, part 3 the warning of a
stacked fit, and part 4 the International Stroke Trial by country.
"""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import sdlearn
import sdlearn.formula.api as sdf
from benchmarks import harness
from sdlearn.inference.random_effects import Pooling

FORMULA, SLOPES = "y ~ age + marker", np.array([0.0, 0.5])
QUICK = {"main_effect": "~ age + marker", "variance": "~ marker", "repeats": 1, "cv": 3}
# The standard deviations of the trials' true intercepts, and of their slopes in age and marker.
SPREADS = {"alike": (0, 0, 0), "somewhat unlike": (0.15, 0.01, 0.1), "unlike": (0.4, 0.03, 0.3)}
CENTRES = {
    "8 trials; the older gain more": (8, 300, 6.0, 0.08, 0.1),
    "60 sites; the older gain more": (60, 25, 6.0, 0.08, 0.1),
    "6 centres, alike": (6, 100, 2.0, 0.0, 0.0),
    "6 centres, whose effects differ": (6, 100, 2.0, 0.0, 0.4),
    "30 centres, whose effects and ages differ": (30, 30, 4.0, 0.0, 0.4),
}


def trial(
    rng: np.random.Generator, n: int, mean_age: float, truth: np.ndarray, varies: bool
) -> pd.DataFrame:
    """`truth` has the effect at the trial's own means, and the slopes."""
    x = np.column_stack([rng.normal(mean_age, 8, n), rng.normal(size=n)])
    arm = 1 * (rng.random(n) < rng.choice([0.5, 2 / 3]))
    noise = rng.normal(size=n) * np.exp(0.7 * x[:, 1] * varies)
    y = rng.normal() + x @ [0.05, 1] + arm * (truth[0] + (x - x.mean(axis=0)) @ truth[1:]) + noise
    return pd.DataFrame({"y": y, "arm": arm, "age": x[:, 0], "marker": x[:, 1]})


def programme(
    rng: np.random.Generator,
    truths: np.ndarray,
    ages: np.ndarray,
    varies: bool = True,
    size: int = 300,
) -> pd.DataFrame:
    sizes = rng.integers(size // 2, size * 3 // 2, len(ages))
    each = (trial(rng, *one, varies) for one in zip(sizes, ages, truths, strict=True))
    return (
        pd.concat(each, keys=range(len(ages)), names=["trial"])
        .reset_index(0)
        .reset_index(drop=True)
    )


def coverage(case: str, rng: np.random.Generator) -> list[harness.Record]:
    """No slope differs from 0 on average. The smaller programmes are part of the largest."""
    truths, mean = rng.normal([1, 0, 0], SPREADS[case], (1_020, 3)), np.array([1, 0, 0])
    fits = sdf.sdlearning(
        FORMULA, programme(rng, truths[:20], rng.normal(60, 6, 20)), "arm", **QUICK
    ).fit_by("trial")
    records = []
    for count in (5, 10, 20):
        found = sdlearn.meta_analysis({k: fits[k] for k in range(count)})
        frame, new = found.summary_frame(), truths[20:]
        records.append(
            {
                "trials": count,
                "coverage": harness.covers(frame, mean).mean(),
                "prediction": np.mean(
                    (frame.pi_lower.to_numpy() < new) & (new < frame.pi_upper.to_numpy())
                ),
                "false_term": np.mean(frame.pvalue[1:] < 0.05),
                "false_any": float(found.test_heterogeneity().pvalue < 0.05),
                "false_calibration": np.nan
                if count > 10
                else float(found.validate().summary_frame().ci_lower[1] > 0),
            }
        )
    return records


def error(case: str, rng: np.random.Generator) -> list[harness.Record]:
    ages = rng.normal(60, 6, 8)
    truths = np.column_stack([1 + 0.08 * (ages - 60), np.tile(SLOPES, (8, 1))])
    patients = programme(rng, truths, ages, varies=case == "varies")
    ours = sdlearn.meta_analysis(sdf.sdlearning(FORMULA, patients, "arm").fit_by("trial")).params
    plain = [
        smf.ols("y ~ arm * (age + marker)", one).fit(cov_type="HC3")
        for _, one in patients.groupby("trial")
    ]
    values, errors = (
        np.array([getattr(one, name).iloc[-2:] for one in plain]).T for name in ("params", "bse")
    )
    theirs = [Pooling(*one, True).estimate for one in zip(values, errors**2, strict=True)]
    return [
        {
            name: np.sum(((one - SLOPES) * [8, 1]) ** 2)
            for name, one in (("ours", ours[1:].to_numpy()), ("ols", theirs))
        }
    ]


def warning(case: str, rng: np.random.Generator) -> list[harness.Record]:
    count, size, ages_differ, by_age, spread = CENTRES[case]
    ages = rng.normal(60, ages_differ, count)
    effects = rng.normal(1 + by_age * (ages - 60), spread)
    truths = np.column_stack([effects, np.tile(SLOPES, (count, 1))])
    patients, records = programme(rng, truths, ages, size=size), []
    for declared in ("groups and strata", "strata", "groups")[0 if size >= 100 else 2 :]:
        named = dict.fromkeys(declared.split(" and "), "trial")
        fit = sdf.sdlearning(FORMULA, patients, "arm", **QUICK, **named).fit()
        warned = "between the levels" in " ".join(fit.summary().extra_txt.split())
        misleads = fit.pvalues["age"] < 0.05
        records.append(
            {
                "declared": declared,
                "significant": misleads,
                "warned": warned,
                "silent": misleads and not warned,
            }
        )
    return records


def stroke() -> pd.DataFrame:
    patients = pd.read_csv(Path(os.environ["SDLEARN_DATA"], "ist.csv.gz")).query("1 <= OCCODE <= 4")
    patients = patients.assign(poor=1 * (patients.OCCODE <= 2), decades=patients.AGE / 10)
    model = sdf.sdlearning(
        "poor ~ decades + SEX", patients, "RXASP", controls="~ RCONSC", maximize=False, repeats=1
    )
    found = sdlearn.meta_analysis(model.fit_by("COUNTRY"))
    print(
        found.summary(),
        found.average_effect().summary(),
        found.by_trial().round(3).to_string(),
        sep="\n",
    )
    average = found.average_effect().summary_frame().rename(columns={"effect": "coef"})
    ours = pd.concat([average.assign(term="Average effect"), found.summary_frame()[1:]])
    # The classical answer: one regression, with every term centred within its country.
    columns = pd.DataFrame(
        {"arm": patients.RXASP == "Y", "male": patients.SEX == "M", "decades": patients.decades}
    ).astype(float)
    within = columns - columns.groupby(patients.COUNTRY).transform("mean")
    rows = within.join(patients[["poor", "COUNTRY", "RCONSC"]])
    plain = smf.ols("poor ~ arm * (male + decades) + COUNTRY + RCONSC", rows).fit(cov_type="HC1")
    names = ["arm", "arm:male", "arm:decades"]
    ours = ours.assign(ols=plain.params[names].to_numpy(), ols_se=plain.bse[names].to_numpy())
    return ours.rename(columns={"term": "case"})[
        ["case", "n_trials", "coef", "std_err", "i2", "ols", "ols_se"]
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=200, part=(1, 2, 3, 4))
    if options.part == 1:
        runs = harness.repeat("meta_coverage", coverage, list(SPREADS), options)
        harness.publish("meta_coverage", harness.means_by_case(runs, "trials"), options)
    elif options.part == 2:
        runs = harness.repeat("meta_error", error, ["varies", "constant"], options)
        table = [
            {"case": case, "runs": len(one)}
            | harness.ratio(one.ours.to_numpy(), one.ols.to_numpy(), "ratio")
            for case, one in runs.groupby("case", sort=False)
        ]
        harness.publish("meta_error", pd.DataFrame(table), options)
    elif options.part == 3:
        runs = harness.repeat("stacked", warning, list(CENTRES), options)
        harness.publish("stacked", harness.means_by_case(runs, "declared"), options)
    else:
        harness.publish("stroke", stroke(), options)
