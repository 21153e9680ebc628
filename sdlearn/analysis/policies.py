"""A rule under constraints or in words, and what it does for the patients whom it treats."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.analysis.effects import EffectsRecord, FittedRule
from sdlearn.analysis.overview import held_out_caption
from sdlearn.analysis.rules import PolicyRecord
from sdlearn.data.samples.new_data import fitted_patients
from sdlearn.data.samples.subgroups import Partition
from sdlearn.estimation.kernel.basis import KernelTerms
from sdlearn.evaluation.benefit import unclear_share
from sdlearn.evaluation.decisions import Constrained, Constraints
from sdlearn.evaluation.effects import check_scale, compare_arms
from sdlearn.evaluation.estimators.aipw import DoublyRobust
from sdlearn.evaluation.estimators.base import Trial
from sdlearn.evaluation.gain import gain_curve
from sdlearn.evaluation.profile import traits_of
from sdlearn.evaluation.statement import cases_of, score_of, used_covariates
from sdlearn.evaluation.subgroups import estimate_subgroups
from sdlearn.evaluation.tree_search import Tree
from sdlearn.facts import Topic
from sdlearn.report.caption import Caption
from sdlearn.report.decisions import constraint_facts, path_text
from sdlearn.report.header import without_fitting
from sdlearn.report.rule import StatedRule


def constrained(fitted: FittedRule, constraints: Constraints) -> Constrained:
    return Constrained(fitted.policy, constraints, lambda: fitted.analysis.data)


def state_rule(fitted: FittedRule, limited: Constrained | None = None) -> StatedRule:
    """A fit's own rule, or a policy that is built on it."""
    analysis, coefficients, terms = fitted.analysis, fitted.policy.coefficients, fitted.policy.terms
    policy, asked = limited or fitted.policy, limited and limited.constraints
    hurdles, tree = (asked.hurdles, asked.tree) if asked else (np.zeros(terms.n_arms), None)
    reachable = np.isfinite(hurdles).all()
    linear = not isinstance(terms, KernelTerms) and tree is None and reachable
    data, choice = analysis.data if analysis.has_rows else None, None
    of_rows: dict[str, Any] = {}
    if data is not None:
        patients = analysis.covariates(None)
        choice = policy.recommend(patients)
        columns: Any = terms.contrasts(coefficients).any(axis=1) if linear else None
        used = used_covariates(data, columns)
        of_rows["counts"] = np.bincount(choice, minlength=terms.n_arms)
        of_rows["traits"] = traits_of(used.values(), choice, terms.n_arms)
        if tree is not None:
            leaves = tree.leaf_of(patients.variables(), len(choice))
            of_rows["leaf_shares"] = np.bincount(leaves) / len(choice)
        elif analysis.formula_fault is None and np.ptp(choice):
            of_rows["cases"] = cases_of(data, used, policy, choice)
        if fitted.estimate is not None:
            least = asked.thresholds if asked and not reachable else hurdles
            of_rows["unclear"] = unclear_share(
                terms, fitted.estimate, patients.exog, analysis.maximize, least
            )
    facts = constraint_facts(asked, analysis.arm_names, analysis.maximize) if asked else []
    return StatedRule(
        terms.arms,
        analysis.layout.treatment_name,
        analysis.layout.outcome_name,
        analysis.maximize,
        analysis.outcome.measure,
        facts + without_fitting(analysis.caption.facts),
        fitted.cautions,
        score_of(terms, coefficients, analysis.maximize, data, choice, hurdles) if linear else None,
        tree=tree,
        is_net=bool(hurdles.any()),
        **of_rows,
    )


def leaf_effects(record: PolicyRecord, tree: Tree | None, data: Any, scale: str) -> EffectsRecord:
    judged, analysis = record.held_out(data), record.analysis
    name, codes, levels = "recommended", judged.choice, analysis.arm_names
    if tree is not None and data is not None:
        name, codes = "leaf", tree.leaf_of(fitted_patients(judged.data).variables(), len(codes))
        levels = [path_text(path) for path, _ in tree.leaves()]
    present = np.unique(codes[codes >= 0]).tolist()
    rows = tuple(np.flatnonzero(codes == k) for k in present)
    partition = Partition(name, tuple(levels[k] for k in present), rows, 0)
    estimator = DoublyRobust(Trial(judged.scores, judged.settings, judged.scores.sample.design))
    means = estimator.within([np.flatnonzero(judged.evaluated)]).means
    check_scale(scale, means)
    overall = compare_arms(means, judged.data.sample.arms, scale)
    caption = held_out_caption(judged).with_facts((Topic.ESTIMATOR, "doubly robust (AIPW)"))
    caption = replace(caption, outcome=analysis.layout.outcome_name, is_derived=False)
    return EffectsRecord(overall, caption, estimate_subgroups(estimator, [partition], overall))


def gains(
    record: PolicyRecord, policy: Constrained, data: Any, alpha: float
) -> tuple[pd.DataFrame, Caption]:
    judged = record.held_out(data)
    return gain_curve(judged, policy, alpha), held_out_caption(judged)
