"""The lines at the top of a summary."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sdlearn.data.columns.weights import effective_size
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.strata import allocation_differs
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.settings import Settings
from sdlearn.facts import DETAILS, Fact, Topic, p_clause
from sdlearn.inference.estimate import Estimate
from sdlearn.nuisance.task import CandidateScores
from sdlearn.report.wording import arm_names, outcome_label

_OF_THE_FITTING = {Topic.METHOD, Topic.ESTIMATOR, Topic.ADJUSTED_FOR, *DETAILS}
_LEAST_WEIGHT = 0.005


def _learned(scores: CandidateScores) -> str:
    if len(scores.names) == 1:
        return scores.names[0]
    pairs = zip(scores.names, scores.weights, strict=True)
    used = [name for name, weight in pairs if weight >= _LEAST_WEIGHT]
    return f"blend of {len(used)} learners" if len(used) > 1 else used[0] if used else "constant"


def _source(values: Any, scores: CandidateScores | None, absent: str) -> str:
    return _learned(scores) if scores is not None else absent if values is None else "known"


def assignment(data: Data, scores: CandidateScores | None) -> str:
    sample, within = data.sample, ""
    if sample.design.strata is not None:
        count, left = (one.max() + 1 for one in (sample.design.given_strata, sample.design.strata))
        within = f" within {count} strata of {sample.design.strata_name}"
        within += f", of which {count - left + 1} are merged where a method needs it" * bool(
            count > left
        )
    if scores is not None:
        return f"not randomised; estimated propensities ({_learned(scores)})"
    if not sample.propensity.absent:
        return f"randomised{within}, with known probabilities"
    if allocation_differs(sample):
        return f"randomised{within}; the allocation differs by stratum, and each one's own is used"
    return f"randomised{within} (observed arm shares)"


def release() -> str:
    return f"sdlearn {sys.modules['sdlearn'].__version__}"


def software(seed: int | None) -> Fact:
    return Topic.SOFTWARE, f"{release()}; " + (
        "no seed is used" if seed is None else f"random_state={seed}"
    )


def _rows(data: Data, arms: Sequence[str]) -> str:
    text = f"{data.sample.n} used, {data.n_dropped} dropped for missing values"
    if data.absent_visits is not None:
        text = text.replace(" used", f" used ({data.absent_visits.count} added for absent visits)")
    if data.n_dropped and data.dropped_by_arm is not None:
        counts = [f"{n} in {arm}" for arm, n in zip(arms, data.dropped_by_arm, strict=True)]
        others = data.n_dropped - sum(data.dropped_by_arm)
        text += f" ({', '.join(counts + ([f'{others} in none of these arms'] if others else []))})"
    return text


def _clusters(groups: Any, received: Any, arms: Sequence[str]) -> str:
    cells = np.unique(groups.astype(np.int64) * len(arms) + received)
    by_arm = np.bincount(cells % len(arms), minlength=len(arms))
    arms_of_cluster = np.bincount(cells // len(arms))
    counts = ", ".join(f"{n} in {arm}" for arm, n in zip(arms, by_arm, strict=True))
    shared = np.count_nonzero(arms_of_cluster > 1)
    text = f"{np.count_nonzero(arms_of_cluster)} clusters ({counts})"
    return text + (f"; {shared} with rows in more than one arm" if shared else "")


def _outcome(name: str, maximize: bool) -> Fact:
    return Topic.OUTCOME, f"{name} ({'larger' if maximize else 'smaller'} is better)"


def sample_facts(data: Data, settings: Settings) -> list[Fact]:
    """The outcome, the arms and the rows."""
    sample, design, name = data.sample, data.sample.design, data.layout.outcome_name
    arms = arm_names(sample.arms, data.layout.treatment_name)
    unit = "" if design.groups is None else " rows"
    sizes = [f"{arm} (n={n}{unit})" for arm, n in zip(arms, sample.arm_sizes, strict=True)]
    direction = settings.outcome.direction(sample, settings.maximize)
    facts = (
        [(Topic.OUTCOME, name), *direction] if direction else [_outcome(name, settings.maximize)]
    )
    facts += [(Topic.ARMS, ", ".join(sizes)), (Topic.ROWS, _rows(data, arms))]
    if design.groups is not None:
        facts.append((Topic.GROUPS, _clusters(design.groups, sample.arm, arms)))
    if design.sample_weight is not None:
        size = effective_size(design.weights)
        facts.append((Topic.WEIGHTS, f"sampling weights; effective size {size:.0f}"))
    return facts


def _penalty(fit: Fit) -> list[Fact]:
    if fit.penalty is None or fit.solution is None:
        return []
    l1_weight = fit.penalty.l1_weight
    kind = {1.0: "LASSO", 0.0: "ridge"}.get(l1_weight, f"elastic net (L1_wt={l1_weight:g})")
    rules = {"cv": "least cross-validated error", "1se": "one-standard-error rule"}
    choice = f"alpha={fit.solution.alpha:.4g} ({rules.get(str(fit.penalty.alpha), 'given')})"
    return [(Topic.PENALTY, f"{('group ' if fit.penalty.grouped else '')}{kind}, {choice}")]


def fit_facts(data: Data, fit: Fit) -> list[Fact]:
    """The trial first; from the assignment on, how it was fitted."""
    nuisance = fit.nuisance
    of_sample = sample_facts(data, fit.settings)
    split = list(dict(of_sample)).index(Topic.ARMS)
    outcome, (arms, *rows) = of_sample[:split], of_sample[split:]
    names = arm_names(fit.sample.arms, data.layout.treatment_name)
    of_outcome, of_fit = fit.settings.outcome.facts(fit.sample, names), fit.facts
    models = [
        f"main effect: {_source(nuisance.main_effect, nuisance.main_effect_scores, 'not removed')}",
        f"variance: {_source(nuisance.variance, nuisance.variance_scores, 'not modelled')}",
        *(text for label, text in (*of_outcome, *of_fit) if label == Topic.NUISANCE),
    ]
    steps = "" if nuisance.main_effect is None else ", with prognosis removed"
    steps += "" if nuisance.variance is None else ", weighting patients by their precision"
    scheme = "" if nuisance.variance is None else f", {fit.settings.scheme} scheme"
    return [
        (Topic.METHOD, f"{fit.method}{scheme}: the effect is regressed on the terms{steps}"),
        *outcome,
        *(fact for fact in of_outcome if fact[0] != Topic.NUISANCE),
        arms,
        (Topic.REFERENCE, names[0]),
        *rows,
        (Topic.ASSIGNMENT, assignment(data, nuisance.propensity.scores)),
        (Topic.ADJUSTED_FOR, adjusted_for(fit.sample, fit.sample.adjusting_models)),
        (Topic.NUISANCE, "; ".join(models)),
        *(fact for fact in of_fit if fact[0] != Topic.NUISANCE),
        *_penalty(fit),
        software(fit.settings.seed),
    ]


def of_the_trial(facts: Iterable[Fact]) -> list[Fact]:
    """Those that hold however it was analysed."""
    return [fact for fact in facts if fact[0] not in _OF_THE_FITTING]


def without_fitting(facts: Iterable[Fact]) -> list[Fact]:
    """For the results that are built on a fit, whose own summary has the details."""
    return [fact for fact in facts if fact[0] not in DETAILS - {Topic.SOFTWARE}]


def with_outcome(facts: Iterable[Fact], yname: Any, maximize: bool) -> list[Fact]:
    """The facts with the outcome called `yname`, where that is given."""
    if yname is None:
        return list(facts)
    facts, name = list(facts), outcome_label("", yname)
    renamed = (Topic.OUTCOME, name) if Topic.BETTER in dict(facts) else _outcome(name, maximize)
    return [renamed if fact[0] == Topic.OUTCOME else fact for fact in facts]


def covariance_name(estimate: Estimate, *, inverse_variance: bool) -> str:
    kind = estimate.cov_type
    if kind == "asymptotic":
        trusted = "the variance model" if inverse_variance else "a constant variance"
        return f"asymptotic (relies on {trusted})"
    if estimate.n_clusters is None:
        return "sandwich" if kind == "sandwich" else f"sandwich ({kind})"
    details = ([kind] if kind != "cluster" else []) + [f"{estimate.n_clusters} clusters"]
    if estimate.use_t:
        own = estimate.moments is not None
        details.append("Satterthwaite df" if own else f"{degrees(estimate.df)} df")
    return f"cluster sandwich ({', '.join(details)})"


def degrees(df: float) -> str:
    return f"{df:.0f}" if abs(df - round(df, 0)) < 1e-9 else f"{df:.1f}"


def joint_test(test: Any) -> str:
    """Such as "F(2, 7.4) = 3.10, p = 0.105", for statsmodels' result of a joint test."""
    if test.distribution == "F":
        name = f"F({degrees(test.df_num)}, {degrees(test.df_denom)})"
    else:
        name = f"chi2({degrees(test.df_denom)})" if test.distribution == "chi2" else "largest |z|"
    return f"{name} = {float(test.statistic):.2f}, {p_clause(float(test.pvalue))}"
