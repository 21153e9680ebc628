"""Several rules judged on the same rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sdlearn.data.frames import as_frame, is_frame
from sdlearn.data.new_data import read_labels
from sdlearn.evaluation import held_out
from sdlearn.evaluation.value import estimate_values
from sdlearn.exceptions import DesignWarning, InputError, InputTypeError, warn
from sdlearn.options import Array, ValueMethod, check_option
from sdlearn.report.overview import Caption
from sdlearn.results.rule import Rule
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
    given = {
        str(name): getattr(rule, "__dict__", {}).get("_results", rule)
        for name, rule in rules.items()
    }
    if len(given) < len(rules):
        raise InputError("Two of the rules have the same name.")
    for name, rule in given.items():
        if hasattr(rule, "fit") or (hasattr(rule, "summary") and not isinstance(rule, Rule)):
            raise InputTypeError(f"The rule {name!r} must be what fit() returns, or arm labels.")
    fitted = [rule for rule in given.values() if isinstance(rule, Rule)]
    if not fitted:
        raise InputError(
            "compare needs at least one fitted result, to know the outcome and the arms. Any "
            "fit will do, such as sdf.dlearning('y ~ 1', data, treatment='arm').fit()."
        )
    first = fitted[0]._held_out(data)
    choices, final = {}, {}
    for name, rule in given.items():
        if rule is fitted[0]:
            choices[name] = first.choice
            final[name] = rule._final_choice()
        elif isinstance(rule, Rule):
            order, choice = _choice_beside(first, rule, name, data)
            choices[name], first = order[choice], first.among(choice >= 0)
            final[name] = order[rule._final_choice()]
        else:
            if isinstance(rule, str) and rule not in first.data.sample.arms and is_frame(data):
                rule = as_frame(data).get(rule, rule)
            choices[name] = read_labels(first.data, rule, f"The rule {name!r}")
    values = estimate_values(first, choices, method, final)
    caption = Caption.of_held_out(first)
    for name, rule in given.items():
        if isinstance(rule, Rule):
            for message in held_out.other_target(rule._analysis.outcome, first.settings.outcome):
                caption.notes.append(f"The rule {name!r} {message}")
                warn(caption.notes[-1], DesignWarning)
    return ComparisonResults(values, caption)


def _choice_beside(
    first: held_out.HeldOutPredictions, rule: Rule, name: str, data: Any
) -> tuple[Array, Array]:
    """Where another fit's arms stand among the first's, and its choices on the first's folds."""
    if rule._analysis.maximize != first.settings.maximize:
        raise InputError(f"The rule {name!r} differs from the first in maximize.")
    if data is None:
        order = held_out.arm_order(first.data, rule._data, name)
        folds = first.settings.validation_folds(first.data.sample)
        effects, fold = held_out.in_sequence(rule._data.sample, folds, rule._relearn)
        return order, replace(first, effects=effects, fold=fold).choice
    other = rule._held_out(data)
    return held_out.arm_order(first.data, other.data, name), other.choice
