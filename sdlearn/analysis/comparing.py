"""Several rules evaluated on the same rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sdlearn.analysis.overview import held_out_caption
from sdlearn.analysis.rules import PolicyRecord
from sdlearn.data.columns.frames import as_frame, is_frame
from sdlearn.data.columns.labels import find_labels
from sdlearn.data.samples.new_data import fitted_patients, read_labels
from sdlearn.evaluation import held_out
from sdlearn.evaluation.users_policy import Policy
from sdlearn.evaluation.value import Values, estimate_values
from sdlearn.exceptions import DesignWarning, InputError, InputTypeError, warn
from sdlearn.options import Array, ValueMethod, check_option
from sdlearn.report.caption import Caption


def compare_rules(given: Mapping[str, Any], data: Any, method: str) -> tuple[Values, Caption]:
    """Each is the record of some results, a user's `Policy`, or arm labels."""
    check_option("method", method, ValueMethod)
    fitted = {name: rule for name, rule in given.items() if isinstance(rule, PolicyRecord)}
    for name, rule in given.items():
        is_ours = type(rule).__module__.startswith("sdlearn.") or hasattr(rule, "fit")
        if (is_ours or hasattr(rule, "summary")) and not isinstance(rule, PolicyRecord | Policy):
            raise InputTypeError(
                f"The rule {name!r} must be what fit() returns, an instance of sdlearn.Policy, or "
                "arm labels."
            )
    if not fitted:
        raise InputError(
            "compare needs at least one fitted result, to know the outcome and the arms. Any "
            "fit will do, such as sdf.dlearning('y ~ 1', data, treatment='arm').fit()."
        )
    leader = next(iter(fitted.values()))
    first, choices, final, notes = leader.held_out(data), {}, {}, []
    for name, rule in given.items():
        record = leader.with_users(rule) if isinstance(rule, Policy) else fitted.get(name)
        if record is None:
            if isinstance(rule, str) and rule not in first.data.sample.arms and is_frame(data):
                rule = as_frame(data).get(rule, rule)
            choices[name] = read_labels(first.data, rule, f"The rule {name!r}")
        elif record is leader:
            choices[name], final[name] = first.choice, record.final_choice()
        elif record.policy.is_fixed:
            choices[name] = record.policy.recommend(fitted_patients(first.data))
        else:
            order, choice = _choice_beside(first, record, name, data)
            choices[name], first = order[choice], first.among(choice >= 0)
            final[name] = order[record.final_choice()]
            aims = held_out.other_target(record.analysis.outcome, first.settings.outcome)
            notes += [f"The rule {name!r} {one}" for one in aims]
    costs = _common_costs(fitted.values(), first.data.sample.arms)
    values = estimate_values(first, choices, method, final, costs)
    caption = held_out_caption(first, costs)
    for message in notes:
        warn(message, DesignWarning)
    return values, replace(caption, cautions=caption.cautions + notes)


def _common_costs(records: Iterable[PolicyRecord], arms: tuple[Any, ...]) -> Array | None:
    """Values can be compared only if every rule pays the same for an arm."""
    charges = {
        tuple(costs[find_labels(arms, one.analysis.terms.arms)])
        for one in records
        if (costs := one.policy.costs) is not None
    }
    if len(charges) > 1:
        raise InputError(
            "The policies have different thresholds, so their net values cannot be compared. "
            "Give them one threshold."
        )
    return np.array(charges.pop()) if charges else None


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
