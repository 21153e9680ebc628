"""Format 2: every record that a file can hold, and its keys. RECORDS.md says what they mean.

The names here are the format, and the code's names are free to change.

- A new field: add ``Field("name", default=...)`` to its record, with the value that older files
  imply. Add ``in_rows=True`` if it holds anything of single patients.
- A new dataclass: add ``"name": record(Class, "its fields")`` to `_PARTS`, or to `ROW_RECORDS` if
  it holds anything of single patients.
- A new kind of results: subclass `SaveableResults`, and add its `_kind` to `_KINDS` with the keys
  of its `_state()`. Add an example to `every_kind` in tests/storage/fixtures.py.
- A renamed attribute: write ``Field("stored name", "new attribute")``.

Then describe it in RECORDS.md, and run tests/storage/test_schema.py.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from sdlearn.analysis.fitted import Average
from sdlearn.analysis.meta import Programme
from sdlearn.analysis.overview import Overview
from sdlearn.analysis.review import IntervalNotes
from sdlearn.analysis.trial_summary import TrialSummary
from sdlearn.data.formulas.formula import Formula
from sdlearn.data.formulas.labelled import FactorLabels
from sdlearn.data.samples.conditions import Condition
from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.digests import Digests
from sdlearn.data.samples.incomplete import AbsentVisits
from sdlearn.data.samples.records import Data, DroppedRows, Layout, Region
from sdlearn.data.samples.sample import (
    CensoredTimes,
    Completion,
    FollowUp,
    FormulaMatrix,
    Missingness,
    Sample,
    Scaling,
    Source,
    Visits,
)
from sdlearn.estimation.clustered import ClusteredRegression
from sdlearn.estimation.correlation import WorkingCorrelation
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.kernel.basis import Basis, Box, Curve, Inputs, Joint, KernelTerms
from sdlearn.estimation.kernel.options import KernelOptions
from sdlearn.estimation.penalty import PenalisedSolution, Penalty
from sdlearn.estimation.regressions import Nuisance
from sdlearn.estimation.settings import Settings
from sdlearn.estimation.simplex import Regression
from sdlearn.estimation.terms import Terms
from sdlearn.evaluation.balance import Balance
from sdlearn.evaluation.benefit import Benefit
from sdlearn.evaluation.conventional.medians import Medians
from sdlearn.evaluation.counts import Counts
from sdlearn.evaluation.decisions import Constraints
from sdlearn.evaluation.effects import Effects, Estimates
from sdlearn.evaluation.hypotheses import NO_MORE_TESTS, Hypotheses
from sdlearn.evaluation.kurtosis import KurtosisCorrection
from sdlearn.evaluation.means import ArmMeans
from sdlearn.evaluation.planning.power import Enrolment, Plan, PlannedComparison, Precision
from sdlearn.evaluation.profile import Trait
from sdlearn.evaluation.prognosis import Prognosis
from sdlearn.evaluation.proportions import Proportions
from sdlearn.evaluation.sensitivity import Sensitivity
from sdlearn.evaluation.shrinkage import Shrunken
from sdlearn.evaluation.statement import Case, LinearScore
from sdlearn.evaluation.subgroups import Subgroups, Variable
from sdlearn.evaluation.tipping import Shiftable
from sdlearn.evaluation.tree_search import Tree
from sdlearn.evaluation.trial_rows import MetaTable, PooledRow
from sdlearn.evaluation.validation import Validation
from sdlearn.evaluation.value import Values
from sdlearn.inference.added_terms import ChiSquared
from sdlearn.inference.covariance import CovarianceChoice
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.few_clusters import SandwichMoments
from sdlearn.inference.pooling import PooledEstimate
from sdlearn.inference.random_effects import Pooling
from sdlearn.inference.screening import Screening
from sdlearn.inference.truncated import Polyhedron
from sdlearn.nuisance.propensity import Propensity
from sdlearn.nuisance.task import CandidateScores
from sdlearn.nuisance.variance import VarianceChoices
from sdlearn.outcomes.measures import Measure
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.ratio import RatioOutcome
from sdlearn.outcomes.survival import Survival
from sdlearn.report.caption import Caption
from sdlearn.report.kernel import KernelReview
from sdlearn.report.rule import StatedRule
from sdlearn.storage import formulas, older_text
from sdlearn.storage.privacy import without_landmark_rows, without_small_cells
from sdlearn.storage.records import (
    COMPUTED,
    LEFT_OUT,
    Field,
    Record,
    State,
    fields,
    optional,
    record,
)


def _with_parts_of_a_sample(stored: dict[str, Any]) -> dict[str, Any]:
    """The file holds them side by side."""
    design = partial(StudyDesign, len(stored["outcome"]))
    parts: dict[str, Any] = {
        "design": design,
        "visits": Visits,
        "follow_up": FollowUp,
        "missing": Missingness,
    }
    for name, build in parts.items():
        own = [key for key in stored if key.startswith(f"{name}.")]
        stored[name] = build(**{key.partition(".")[2]: stored.pop(key) for key in own})
    return stored


_ANALYSIS = fields(
    "layout terms outcome maximize",
    Field("overview", default=COMPUTED),
    Field("average", default=COMPUTED),
    Field("beside", "other_methods", default=LEFT_OUT),
    Field("clusters", default=None, in_rows=True),
    Field("model", in_rows=True),
    Field("fit", in_rows=True),
)
_INTERVALS = fields(
    *_ANALYSIS,
    "estimate reported n_rows selection_method",
    Field("review", default=COMPUTED),
    Field("under_null", default=None),
    Field("weighted_share", default=None),
)
_WORDS = Field("words", "caption")
_TABLE = record(State, Field("found", "contents"), _WORDS)
_MODEL = fields(Field("data", in_rows=True), Field("settings", in_rows=True))

# What users hold, by the `_kind` of its class.
_KINDS = {
    "plain": record(State, *_INTERVALS, Field("covariance_choice", "choice", in_rows=True)),
    "post_selection": record(State, *_INTERVALS),
    "contrast": record(State, *_INTERVALS, "pair"),
    "penalised": record(State, *_ANALYSIS, "penalty solution"),
    "kernel": record(State, *_ANALYSIS, "estimate options review"),
    "value": record(State, "values caption"),
    "comparison": record(State, "values caption"),
    "validation": record(State, Field("curves", "validation"), "caption comparison alpha"),
    "average_effect": record(
        State,
        "effects",
        _WORDS,
        *optional(hypotheses=NO_MORE_TESTS, competing=None),
        Field("beside", "other_methods", default=None),
    ),
    "subgroup_effects": record(State, "subgroups", _WORDS, Field("prognosis", default=None)),
    "tipping_point": _TABLE,
    "balance": _TABLE,
    "sensitivity": _TABLE,
    "screening": _TABLE,
    "benefit": _TABLE,
    "sample_size": _TABLE,
    "policy": record(State, "results constraints rule"),
    "rule_summary": record(State, "rule"),
    "pooled": record(State, "imputations changes"),
    "meta_analysis": record(
        State, "programme coding", Field("fits", default=(), in_rows=True, without_rows=())
    ),
    "meta_table": _TABLE,
    "sdlearning": record(State, *_MODEL),
    "rdlearning": record(State, *_MODEL),
    "dlearning": record(State, *_MODEL),
}

_PARTS = {
    "layout": record(
        Layout,
        "outcome_name treatment_name rule labelled_output",
        Field("column_labels", "exog_labels"),
        Field("formula_text", "formula", default=None),
        *optional(left_out={}, aliased=()),
        # These serve only to read a new trial, and a learner among them may hold rows.
        Field("outcome_formula", "outcome", in_rows=True, without_rows=None),
        Field("arguments", "portable", in_rows=True, without_rows={}),
        Field("names", "outside", in_rows=True, without_rows={}),
        Field("fingerprints", default={}, in_rows=True, without_rows={}),
        take_apart=formulas.layout_parts,
        build=formulas.with_checked_helpers,
    ),
    "formula": record(
        Formula,
        "text n_rows",
        Field("as_held", "native_types"),
        Field("names", "outside"),
        Field("fingerprints", default={}),
        Field("learned", "recalled"),
        Field("left_out", default={}),
        Field("columns", in_rows=True, without_rows={}),
        take_apart=formulas.formula_parts,
        build=formulas.with_checked_helpers,
    ),
    "terms": record(Terms, "arms names terms scaling variation"),
    "scaling": record(Scaling, "centre scale constant"),
    "numeric_outcome": record(Outcome),
    "survival_outcome": record(
        Survival, "estimand horizon unit", Field("has_competing", default=False)
    ),
    "ratio_outcome": record(
        RatioOutcome, Field("link", "link_name"), "binary has_exposure learn_variance"
    ),
    "overview": record(
        Overview,
        "method n_rows weighted facts concerns candidates",
        *optional(digests=None, n_imputations=LEFT_OUT, regions=()),
        build=older_text.with_imputations,
    ),
    "programme": record(Programme, "trials is_random failed"),
    "trial_summary": record(
        TrialSummary,
        "label n method outcome terms values covariance average factors left_out aliased cautions",
    ),
    "factor_labels": record(FactorLabels, "variables levels constants shift"),
    "pooled_table": record(
        MetaTable, "title trials sizes arms rows measure label notes is_average"
    ),
    "pooled_row": record(PooledRow, "term arm versus trials pooling own_variances"),
    "pooling": record(Pooling, "values variances is_random moderator dependence"),
    "measure": record(Measure, "name ratio"),
    "region": record(Region, "arm conditions n_rows"),
    "condition": record(
        Condition, "variable cut levels others negated", Field("missing", default=None)
    ),
    "digests": record(Digests, "values labels sequence"),
    "candidate_scores": record(
        CandidateScores,
        "loss_name names tunings losses weights selected n_floored",
        Field("unweighted", default=()),
    ),
    "estimate": record(
        Estimate,
        "coefficients covariance cov_type df use_t n_clusters selection",
        Field("moments", default=None),
    ),
    "sandwich_moments": record(SandwichMoments, "root mean covariance"),
    "selection_event": record(Polyhedron, "slack covariance"),
    "review": record(
        IntervalNotes,
        "notes precision",
        *optional(facts=(), unweighted_test=None, rule_notes=()),
    ),
    "penalty": record(Penalty, "alpha l1_weight grouped free"),
    "penalty_path": record(
        PenalisedSolution, "coefficients alpha degrees_of_freedom alphas path cv_error cv_se"
    ),
    "values": record(
        Values,
        "estimate rules arms shares method cross_validated maximize",
        *optional(final_shares=None, relearned=None, least_variance=None, is_risk=False),
    ),
    "kernel_terms": record(KernelTerms, "arms names terms scaling variation basis"),
    "kernel_basis": record(Basis, "inputs slopes curves joint boxes"),
    "kernel_box": record(Box, "inputs cuts steepness"),
    "kernel_inputs": record(Inputs, "matrix offset term names"),
    "kernel_curve": record(Curve, "input knots matrix roughness"),
    "joint_kernel": record(
        Joint,
        "kernel inverse_length rough landmarks landmarks_are_rows root",
        take_apart=without_landmark_rows,
    ),
    "kernel_options": record(KernelOptions, "kernel alpha length_scale n_landmarks"),
    "kernel_review": record(
        KernelReview,
        "facts notes linearity bends differs importance importance_shares length_scales",
        "percentiles shares",
    ),
    "linearity": record(ChiSquared, "statistic df"),
    "curves": record(
        Validation,
        "sizes predicted observed observed_covariance qini qini_covariance n_clusters",
        *optional(df=None, units=None),
    ),
    "average": record(Average, "means", _WORDS, Field("competing", default=None)),
    "arm_means": record(
        ArmMeans,
        "means covariance noise overlap counts is_risk",
        Field("tails", "kurtosis", default=None),
        *optional(proportions="", covariance_errors=None),
    ),
    "tails": record(KurtosisCorrection, "borrowed excess"),
    "counts": record(
        Counts,
        "rows clusters mean events varies",
        *optional(kaplan_meier=False, seen=None),
    ),
    # Only older files have this one: of two records for a class, the later is written.
    "caption": record(
        Caption,
        "facts outcome",
        Field("notes", "cautions"),
        *optional(treatment=None, maximize=None, is_derived=LEFT_OUT),
        build=older_text.of_held_out,
    ),
    "trial_words": record(
        Caption,
        "facts cautions outcome treatment maximize quantity described",
        *optional(method="aipw", target="all", remarks=(), by_visit=False, digests=None),
        *optional(
            n_imputations=LEFT_OUT, is_adjusted=LEFT_OUT, is_derived=False, preface=(), when=""
        ),
        Field("per", default=""),
        build=older_text.of_effects,
    ),
    "effects": record(
        Effects,
        "scale arms versus estimates reasons means counts",
        *optional(tests={}, medians=None, measure=""),
    ),
    "medians": record(Medians, "usual", Field("curves", in_rows=True, without_rows=None)),
    "estimates": record(
        Estimates,
        "values covariance df",
        *optional(limits=(-math.inf, math.inf), proportions=None),
    ),
    "proportions": record(Proportions, "risks sizes df scale"),
    "subgroups": record(
        Subgroups,
        "variables effects overall joint",
        Field("shrunken", default=None),
        take_apart=without_small_cells,
    ),
    "subgroup_variable": record(
        Variable, "name levels n_missing interaction", Field("by_arm", default=())
    ),
    "hypotheses": record(Hypotheses, "boundary adjust maximize", Field("by_score", default=False)),
    "shiftable_means": record(
        Shiftable,
        "means missing covariance arms scale versus spread imputed",
        Field("hypotheses", default=NO_MORE_TESTS),
    ),
    "covariates_by_arm": record(
        Balance,
        "arms variables levels means sds differences sizes effective weighted",
        *optional(analysed=None, counts=None, quartiles=None),
    ),
    "bias_bounds": record(
        Sensitivity,
        "effects unit unit_variance covariance variables yardsticks ratios cf_y cf_d",
        Field("are_partial_r2", default=False),
    ),
    "trial_plan": record(
        Plan, "arms term label margin power alpha allocated enrolment comparisons"
    ),
    "planned_precision": record(Precision, "variance log_error df null_spread"),
    "enrolment": record(Enrolment, "size rows analysed clusters by_cluster shares units"),
    "planned_comparison": record(PlannedComparison, "arm effect distance own ordinary means"),
    "shrunken": record(Shrunken, "values std_err quantiles"),
    "prognosis": record(Prognosis, "predicted observed other is_weak"),
    "ranking": record(Screening, "variables statistic pvalue adjusted shapes overall"),
    "constraints": record(
        Constraints,
        "thresholds budget depth ratio price tree",
        *optional(min_leaf=1, unspent=None),
    ),
    "tree": record(Tree, "arm condition yes no"),
    "verdicts": record(
        Benefit,
        "comparison threshold alpha counts traits cases pvalue",
        Field("patients", in_rows=True, without_rows=None),
    ),
    "stated_rule": record(
        StatedRule,
        "arms treatment outcome maximize facts cautions cases score counts traits",
        Field("measure", "measure.name"),
        Field("is_log", "measure.ratio", default=LEFT_OUT),
        *optional(unclear=None, tree=None, leaf_shares=None, is_net=False),
        build=older_text.with_measure,
    ),
    "rule_case": record(Case, "levels covariate cuts arms"),
    "rule_score": record(LinearScore, "names weights constant digits"),
    "trait": record(Trait, "name level mean sd"),
    "pooled_estimate": record(
        PooledEstimate,
        "coefficients covariance cov_type df use_t n_clusters selection moments parts",
    ),
}

# These are reached only through a field that is in the rows. The writer sees to that.
ROW_RECORDS = {
    "data": record(
        Data,
        "sample layout kept",
        Field("row_labels", "all_rows"),
        *optional(
            dropped_by_arm=None,
            covariates={},
            concerns=(),
            n_no_outcome=0,
            absent_visits=None,
            regions=(),
            rule_columns=None,
            dropped=None,
        ),
    ),
    "dropped_rows": record(DroppedRows, "arm cluster columns"),
    "sample": record(
        Sample,
        "outcome arm arms names terms controls propensity main_effect variance scaling",
        Field("design", "exog"),
        *optional(control_names=(), exposure=None, unsupported=None),
        Field("groups", "design.groups"),
        *optional("design.", sample_weight=None, strata=None, strata_name="", one_allocation=False),
        *optional("design.", unmerged_strata=None),
        Field("visit", "visits.time", default=None),
        Field("visit_labels", "visits.labels", default=()),
        Field("visits_ordered", "visits.ordered", default=True),
        *optional("follow_up.", status=None, status_coding="", time_unit=""),
        *optional("follow_up.", censoring=Source(), adjustment=None),
        *optional("missing.", has_outcome=None, dropout=Source(), completion=None),
        *optional("missing.", auxiliary=None, auxiliary_text=""),
        build=_with_parts_of_a_sample,
    ),
    "censoring_adjustment": record(
        CensoredTimes,
        "time seen uncensored event_model censoring_model",
        *optional(variance=None, competing=None),
    ),
    "completion": record(Completion, "given chance residual"),
    "absent_visits": record(AbsentVisits, "patient visit count", Field("missed", default=None)),
    "source": record(Source, "known candidates"),
    "design": record(FormulaMatrix, "text matrix"),
    "settings": record(
        Settings,
        "scheme variance maximize cv seed n_jobs repeats outcome",
        Field("cov_struct", default=None),
    ),
    "variance_choices": record(VarianceChoices, "sees_arm loss floor calibrated"),
    "fit": record(Fit, "sample settings nuisance regression penalty solution terms"),
    "nuisance": record(
        Nuisance,
        "propensity main_effect variance pilot main_effect_scores variance_scores",
        Field("expected", default=None),
        Field("steepness", "weight_factors", default=None),
        Field("added", "firth_correction", default=None),
        *optional(fault=None, exposure=None),
    ),
    "propensity": record(Propensity, "by_arm scores", Field("floors", default=0.01)),
    "regression": record(
        Regression,
        Field("design", "exog"),
        "codes response weights",
        Field("derivatives", default=None),
    ),
    "clustered_regression": record(
        ClusteredRegression,
        Field("design", "exog"),
        "codes response weights groups visit correlation trial mixture differs_by_visit",
        Field("derivatives", default=None),
    ),
    "working_correlation": record(
        WorkingCorrelation, "structure value step visits matrix variances shrinkage"
    ),
    "covariance_choice": record(
        CovarianceChoice, "kind use_t groups use_correction", Field("units", default=None)
    ),
}

RECORDS: dict[str, Record] = _KINDS | _PARTS | ROW_RECORDS
