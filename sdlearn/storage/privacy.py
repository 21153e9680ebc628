"""Under ``remove_data``, keep patients' values and labels out of formulas and subgroup tables."""

from __future__ import annotations

import functools
import types
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.formulas.formula import Formula
from sdlearn.estimation.kernel.basis import Joint
from sdlearn.evaluation.counts import Counts
from sdlearn.evaluation.effects import Effects, Estimates
from sdlearn.evaluation.profile import LEAST_PATIENTS
from sdlearn.evaluation.subgroups import Subgroups
from sdlearn.exceptions import StorageError
from sdlearn.options import Array

# Cut points and scores are few. A longer table cannot be told from a list of patients.
_MOST_ENTRIES = 50


def _longest_table(value: Any, depth: int = 0) -> int:
    if depth > 10 or isinstance(value, types.ModuleType | types.FunctionType | type):
        return 0
    if isinstance(value, np.ndarray | pd.Series | pd.Index) and value.dtype != object:
        return max(value.shape, default=0)
    if isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType | types.BuiltinMethodType):
        inner = [value.__self__]
    elif isinstance(value, dict):
        inner = list(value.values())
    elif isinstance(value, list | tuple | set | frozenset | np.ndarray | pd.Series | pd.Index):
        inner = list(value)
    else:
        attributes = getattr(value, "__dict__", {}).values()
        return max((_longest_table(one, depth + 1) for one in attributes), default=0)
    return max([len(inner), *(_longest_table(one, depth + 1) for one in inner)])


def check_holds_no_rows(formula: Formula, learned: dict[str, Any]) -> None:
    limit = min(_MOST_ENTRIES, formula.n_rows // 2)
    # A level that has a coefficient is part of the rule.
    in_the_rule = {level for one in learned["factors"].values() for level in one["levels"] or ()}
    sizes = {name: _longest_table(value) for name, value in formula.outside.items()}
    for name, kind in learned["columns"].items():
        sizes[name] = len(set(kind.get("levels") or ()) - in_the_rule)
    for name, size in sizes.items():
        if size > limit:
            raise StorageError(
                f"Cannot save with remove_data=True: the formula needs {size} values or labels of "
                f"{name!r}, which may be patients'. Compute that term as a column before fitting, "
                "and drop any unused categories."
            )


def _blanked_counts(counts: Counts, hidden: Array) -> Counts:
    events = None if counts.events is None else np.where(hidden, np.nan, counts.events)
    return replace(counts, mean=np.where(hidden, np.nan, counts.mean), events=events)


def _blanked_estimates(estimates: Estimates, hidden: Array) -> Estimates:
    covariance = np.where(hidden | hidden[:, None], 0.0, estimates.covariance)
    risks = estimates.proportions
    risks = risks and replace(risks, risks=np.where(hidden, 0.5, risks.risks))
    values = np.where(hidden, np.nan, estimates.values)
    return replace(estimates, values=values, covariance=covariance, proportions=risks)


def _blanked(effects: Effects, small: Array) -> Effects:
    """`small` marks cells, sets × arms."""
    pairs = small[:, effects.others] | small[:, [effects.versus]]
    estimates = _blanked_estimates(effects.estimates, pairs.ravel())
    means = _blanked_estimates(effects.means, small.ravel())
    counts = _blanked_counts(effects.counts, small)
    return replace(effects, estimates=estimates, means=means, counts=counts)


def without_small_cells(subgroups: Subgroups, keep_rows: bool) -> dict[str, Any]:
    """Without the outcomes of any level's arm that has one or two rows, or one cluster."""
    counts = subgroups.effects.counts
    small = counts.with_outcome < LEAST_PATIENTS
    if counts.clusters is not None:
        small |= counts.clusters == 1
    small &= counts.rows > 0
    if keep_rows or not small.any():
        return {}
    # The arm's total less its other levels would give them back.
    total = _blanked_counts(subgroups.overall.counts, np.asarray(small.any(axis=0)))
    overall = replace(subgroups.overall, counts=total)
    return {"effects": _blanked(subgroups.effects, small), "overall": overall}


def without_landmark_rows(joint: Joint, keep_rows: bool) -> dict[str, Any]:
    if joint.landmarks_are_rows and not keep_rows:
        raise StorageError(
            "Cannot save with remove_data=True: every patient's row is a landmark of this "
            "rule. Fit with n_landmarks below the number of rows, or leave it out."
        )
    return {}
