"""What a summary says about a fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.reading import Data
from sdlearn.estimation.fit import Fit
from sdlearn.exceptions import InputError
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.truncated import UNBOUNDED_BEYOND
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import check_option
from sdlearn.report.tables import Table, number, p_value

Fact = tuple[str, str]

VALIDITY = {
    "debiased": "Debiased intervals are valid for every coefficient of the full rule, selected "
    "or not, one at a time. With more terms than rows can support, they need a sparse true rule.",
    "selective": "Selective intervals are valid for the coefficients of the selected model, "
    "given that these were selected with these signs, at a penalty taken as fixed. The "
    "intervals and p-values allow for selection; coef, std err and z do not. An end beyond "
    f"{UNBOUNDED_BEYOND:.0f} standard errors is shown as unbounded (inf).",
    "split": "Split intervals are valid for the coefficients of the model with just these "
    "terms, which were selected on one half of the rows and estimated on the other.",
}

MOVED_TARGET = (
    "The weighted and unweighted estimates differ by more than chance, so the effect probably "
    "depends on a control or is not linear in these terms. This table then speaks mostly for "
    "patients with a low variance, and not for the average patient. Add the missing terms to the "
    "formula, or report results.initial, which counts all patients alike."
)


def _learned(scores: CandidateScores) -> str:
    if len(scores.names) == 1:
        return scores.names[0]
    used = sorted(zip(scores.weights, scores.names, strict=True), reverse=True)
    blend = [f"{weight:.2f} {name}" for weight, name in used if weight >= 0.005]
    if not blend:
        return f"constant (none of {len(scores.names)} candidates predicts it)"
    if len(blend) == 1 and used[0][1] == scores.selected:
        return f"{scores.selected} (best of {len(scores.names)})"
    return f"{' + '.join(blend)} (alone, {scores.selected} is best of {len(scores.names)})"


def _nuisance(values: Any, scores: CandidateScores | None, absent: str) -> str:
    if scores is None:
        return absent if values is None else "known"
    return _learned(scores) + (
        f"; {scores.n_floored} row(s) at the floor" if scores.n_floored else ""
    )


def assignment(data: Data, scores: CandidateScores | None) -> str:
    if scores is not None:
        return f"estimated propensities, {_learned(scores)}"
    if data.sample.propensity.absent:
        return "randomised (observed arm shares)"
    return "known probabilities"


def sample_facts(data: Data, maximize: bool) -> list[Fact]:
    sample = data.sample
    sizes = zip(sample.arms, sample.arm_sizes, strict=True)
    rows = f"{sample.n} used, {data.n_dropped} dropped for missing values"
    if sample.groups is not None:
        rows += f"; {sample.groups.max() + 1} clusters"
    return [
        (
            "Outcome",
            f"{data.layout.outcome_name} ({'larger' if maximize else 'smaller'} is better)",
        ),
        ("Arms", ", ".join(f"{arm} (n={size})" for arm, size in sizes)),
        ("Rows", rows),
    ]


def fit_facts(data: Data, fit: Fit) -> list[Fact]:
    nuisance = fit.nuisance
    outcome, arms, rows = sample_facts(data, fit.settings.maximize)
    scheme = "" if nuisance.variance is None else f", {fit.settings.scheme} scheme"
    facts = [
        ("Method", fit.method + scheme),
        outcome,
        arms,
        ("Reference", str(fit.sample.arms[0])),
        rows,
        ("Assignment", assignment(data, nuisance.propensity.scores)),
        (
            "Main effect",
            _nuisance(nuisance.main_effect, nuisance.main_effect_scores, "not removed"),
        ),
        ("Variance", _nuisance(nuisance.variance, nuisance.variance_scores, "not modelled")),
    ]
    if fit.penalty is not None and fit.solution is not None:
        l1_weight = fit.penalty.l1_weight
        kind = {1: "LASSO", 0: "ridge"}.get(l1_weight, f"elastic net (L1_wt={l1_weight:g})")  # type: ignore[call-overload]
        rule = {"cv": "least cross-validated error", "1se": "one-standard-error rule"}
        facts.append(
            (
                "Penalty",
                f"{'group ' * fit.penalty.grouped}{kind}, alpha={fit.solution.alpha:.4g} "
                f"({rule.get(str(fit.penalty.alpha), 'given')})",
            )
        )
    return facts


def covariance_name(estimate: Estimate, *, inverse_variance: bool) -> str:
    if estimate.cov_type == "asymptotic":
        return f"asymptotic ({'inverse of U0' if inverse_variance else 'constant variance'})"
    if estimate.cov_type == "cluster":
        return f"cluster sandwich ({estimate.n_clusters} clusters)"
    return "sandwich" if estimate.cov_type == "sandwich" else f"sandwich ({estimate.cov_type})"


def relabelled(shown: Iterable[str], names: Sequence[str], xname: Any) -> list[str]:
    """The user's labels for the `shown` ones among the rule's `names`."""
    if xname is not None and not isinstance(xname, Mapping):
        if np.ndim(xname) != 1 or len(xname) != len(names):
            raise InputError(f"xname must be a dict, or a list of {len(names)} labels.")
        xname = dict(zip(names, xname, strict=True))
    for name in xname or ():
        check_option("A key of xname", name, tuple(names))
    return [str((xname or {}).get(name, name)) for name in shown]


def p_clause(pvalue: float) -> str:
    shown = p_value(pvalue)
    return f"p {shown.replace('<', '< ')}" if shown.startswith("<") else f"p = {shown}"


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.6g}]"]


def coefficient_table(
    title: str,
    labels: Iterable[object],
    frame: pd.DataFrame,
    alpha: float,
    use_t: bool,
    first: str = "coef",
) -> Table:
    """`frame` comes from `Estimate.table`."""
    letter = "t" if use_t else "z"
    header = ["", first, "std err", letter, f"P>|{letter}|", *interval_header(alpha)]
    rows = [
        [
            str(label),
            number(row.coef),
            number(row.std_err),
            "" if np.isnan(row.statistic) else f"{row.statistic:.3f}",
            p_value(row.pvalue),
            number(row.ci_lower),
            number(row.ci_upper),
        ]
        for label, row in zip(labels, frame.itertuples(), strict=True)
    ]
    return Table(title, header, rows)


SIMPLEX_NOTE = (
    "B* holds each term's coefficients on the axes u1, u2, ... of the simplex whose vertices "
    "are the arms. For arm against arm use basis='arms'."
)
