"""Policies and verdicts, at 1,000 patients.

Parts: 1, the regret of trees of depth 2; 2, `who_benefits`; 3, false claims and budgets.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import sdlearn.formula.api as sdf
from benchmarks import harness
from benchmarks.designs import CORE, COVARIATES
from sdlearn.data.samples.conditions import Axis
from sdlearn.evaluation.tree_search import Tree, TreeSearch
from sdlearn.options import Array
from sdlearn.results.saving import record_of

QUICK = {"repeats": 1, "main_effect": "spline", "variance": "loglinear"}
EFFECTS = {
    "linear": lambda x: 0.2 + x.x1 - x.x3,
    "box": lambda x: 1.5 * ((x.x1 > 0) & (x.x3 < 0.3)) - 0.5,
    "U": lambda x: 2 * x.x1**2 - 0.7,
    "product": lambda x: 2 * x.x1 * x.x3,
}


def _covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(rng.uniform(-1, 1, (n, 5)), columns=COVARIATES)


def _exact_tree(covariates: pd.DataFrame, rewards: Array) -> Tree:
    """Of depth 2, with leaves of any size."""
    return TreeSearch(_axes(covariates), rewards, np.ones(len(rewards))).best(rewards, 2)


def _axes(x: pd.DataFrame) -> list[Axis]:
    return [axis for name, one in x.items() if (axis := Axis.of(name, one, is_factor=False))]


def trees(case: str, rng: np.random.Generator) -> list[harness.Record]:
    """Regret is against the best tree of depth 2, found on the new patients' true effects."""
    from econml.policy import DRPolicyTree

    shape, variance = case.split(", ")
    x, new, arm = _covariates(rng, 1_000), _covariates(rng, 5_000), rng.integers(0, 2, 1_000)
    spread = np.exp(1.25 * x.x2) if variance == "funnel" else 1
    y = (
        3
        + 2 * x.x1
        + x.x2
        + x.x1 * x.x3
        + (arm - 0.5) * EFFECTS[shape](x)
        + spread * rng.normal(size=1_000)
    )
    results = sdf.sdlearning(
        "y ~ " + " + ".join(x), x.assign(y=y, arm=arm), "arm", **QUICK
    ).fit_kernel()
    truth = EFFECTS[shape](new).to_numpy()

    def on_new(covariates: pd.DataFrame, rewards: Array) -> Array:
        return _exact_tree(covariates, rewards).arms(dict(new), len(new))

    models = {
        "model_regression": make_pipeline(PolynomialFeatures(3), RidgeCV([0.1, 1, 10])),
        "model_propensity": DummyClassifier(),
    }
    choices = {
        "ours": results.policy(depth=2).recommend(new).to_numpy(),
        "on_scores": on_new(x, record_of(results).analysis.scores.values),
        "econml": DRPolicyTree(max_depth=2, random_state=0, **models).fit(y, arm, X=x).predict(new),
    }
    best = on_new(new, np.column_stack([0 * truth, truth]))
    return [{name: np.mean((best - choice) * truth) for name, choice in choices.items()}]


def verdicts(case: str, rng: np.random.Generator) -> list[harness.Record]:
    design = CORE.get(case) or replace(CORE["funnel"], effects=lambda: np.zeros((6, 2)))
    trial = design.draw(rng, 1_000)
    found, truth = (
        trial.model(**QUICK).fit().who_benefits().summary_frame().verdict,
        trial.exog @ trial.truth,
    )
    wrong = ((found == "benefit") & (truth <= 0)) | ((found == "harm") & (truth >= 0))
    return [
        {
            "any_wrong": wrong.any(),
            "benefit_found": (found == "benefit")[truth > 0].mean(),
            "harm_found": (found == "harm")[truth < 0].mean(),
        }
    ]


def no_effect(case: str, rng: np.random.Generator) -> list[harness.Record]:
    trial = replace(CORE["funnel"], effects=lambda: np.zeros((6, 2))).draw(rng, 1_000)
    results = trial.model(repeats=1, main_effect="~ x1 * x3 + x2", variance="~ x2").fit()
    policy = results.policy(**{"budget of 20%": {"budget": 0.2}, "tree": {"depth": 2}}[case])
    gaps, new = policy.value().differences(), _covariates(rng, 5_000).assign(const=1.0)
    return [
        {
            "claims": (gaps.ci_lower > 0).any(),
            "beats_every_arm": (gaps.ci_lower > 0).all(),
            "share_treated": policy.recommend(new).mean(),
        }
    ]


if __name__ == "__main__":
    options = harness.arguments(__doc__, runs=100, part=(1, 2, 3))
    name, work, cases = [
        (
            "trees",
            trees,
            [f"{shape}, {variance}" for variance in ("funnel", "constant") for shape in EFFECTS],
        ),
        ("verdicts", verdicts, ["funnel", "skewed", "no effect"]),
        ("policy_level", no_effect, ["budget of 20%", "tree"]),
    ][options.part - 1]
    harness.publish(
        name, harness.means_by_case(harness.repeat(name, work, cases, options)), options
    )
