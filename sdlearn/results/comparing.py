"""Several rules evaluated on the same rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sdlearn.data.columns.frames import as_frame, is_frame
from sdlearn.data.columns.labels import find_labels
from sdlearn.data.samples.new_data import read_labels
from sdlearn.evaluation import held_out
from sdlearn.evaluation.value import estimate_values
from sdlearn.exceptions import DesignWarning, InputError, InputTypeError, warn
from sdlearn.options import Array, ValueMethod, check_option
from sdlearn.report.overview import Caption
from sdlearn.results.fitted_rule import PolicyRecord
from sdlearn.results.saving import record_of
from sdlearn.results.value import ComparisonResults


def compare(
    rules: Mapping[str, Any], data: Any = None, method: ValueMethod = "aipw"
) -> ComparisonResults:
    """The values of several rules, with paired differences.

    Parameters
    ----------
    rules : dict
        From a name to fitted results, or to your own rule: an arm for each row, or one arm for
        all. The first fitted results say what the outcome, arms, propensity and clusters are.
    data : DataFrame, tuple or model, optional
        As in `SDLearningResults.value`. By default every fit is cross-validated on the same
        folds. Your own rule is taken as fixed, so it must not have been learned from these rows.
    method : {"aipw", "ipw"}
        The estimator of the value.

    Returns
    -------
    ComparisonResults

    Examples
    --------
    >>> import numpy as np, sdlearn
    >>> trial = sdlearn.datasets.load_opt()
    >>> fit = sdlearn.DLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm").fit()
    >>> deep_only = np.where(trial.pd_baseline > 3, "treatment", "control")
    >>> sdlearn.compare({"learned": fit, "deep only": deep_only}).estimate.round(1).to_dict()
    {'learned': 0.4, 'deep only': 0.2}
    """
    check_option("method", method, ValueMethod)
    if not isinstance(rules, Mapping):
        raise InputTypeError("rules must be a dict from a name to results or to arm labels.")
    given = {str(name): rule for name, rule in rules.items()}
    if len(given) < len(rules):
        raise InputError("Two of the rules have the same name.")
    fitted = {
        name: record
        for name, rule in given.items()
        if isinstance(record := record_of(rule), PolicyRecord)
    }
    for name in given.keys() - fitted.keys():
        if hasattr(given[name], "fit") or hasattr(given[name], "summary"):
            raise InputTypeError(f"The rule {name!r} must be what fit() returns, or arm labels.")
    if not fitted:
        raise InputError(
            "compare needs at least one fitted result, to know the outcome and the arms. Any "
            "fit will do, such as sdf.dlearning('y ~ 1', data, treatment='arm').fit()."
        )
    leader = next(iter(fitted.values()))
    first, choices, final, notes = leader.held_out(data), {}, {}, []
    for name, rule in given.items():
        if (record := fitted.get(name)) is None:
            if isinstance(rule, str) and rule not in first.data.sample.arms and is_frame(data):
                rule = as_frame(data).get(rule, rule)
            choices[name] = read_labels(first.data, rule, f"The rule {name!r}")
        elif record is leader:
            choices[name], final[name] = first.choice, record.final_choice()
        else:
            order, choice = _choice_beside(first, record, name, data)
            choices[name], first = order[choice], first.among(choice >= 0)
            final[name] = order[record.final_choice()]
            aims = held_out.other_target(record.analysis.outcome, first.settings.outcome)
            notes += [f"The rule {name!r} {one}" for one in aims]
    costs = _common_costs(fitted.values(), first.data.sample.arms)
    values, caption = (
        estimate_values(first, choices, method, final, costs),
        Caption.of_held_out(first, costs),
    )
    for message in notes:
        warn(message, DesignWarning)
    return ComparisonResults(values, replace(caption, notes=caption.notes + notes))


def _common_costs(records: Iterable[PolicyRecord], arms: tuple[Any, ...]) -> Array | None:
    """Values can be compared only if every rule pays the same for an arm."""
    found = {
        tuple(costs[find_labels(arms, one.analysis.terms.arms)])
        for one in records
        if (costs := one.policy.costs) is not None
    }
    if len(found) > 1:
        raise InputError(
            "The policies have different thresholds, so their net values cannot be compared. "
            "Give them one threshold."
        )
    return np.array(found.pop()) if found else None


def _choice_beside(
    first: held_out.HeldOutPredictions, record: PolicyRecord, name: str, data: Any
) -> tuple[Array, Array]:
    """Where another fit's arms stand among the first's, and its choices on the first's folds."""
    if record.analysis.maximize != first.settings.maximize:
        raise InputError(f"The rule {name!r} differs from the first in maximize.")
    if data is None:
        order = held_out.arm_order(first.data, record.analysis.data, name)
        folds = first.settings.validation_folds(first.data.sample)
        return order, held_out.in_sequence(record.analysis.data, folds, record.policy)[0]
    other = record.held_out(data)
    return held_out.arm_order(first.data, other.data, name), other.choice
