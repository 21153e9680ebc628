"""Several rules evaluated on the same rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sdlearn.analysis.comparing import compare_rules
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import ValueMethod
from sdlearn.results.saving import new_rows, record_of
from sdlearn.results.value import ComparisonResults


def compare(
    rules: Mapping[str, Any], data: Any = None, method: ValueMethod = "aipw"
) -> ComparisonResults:
    """The values of several rules, with paired differences.

    Parameters
    ----------
    rules : dict
        From a name to fitted results, or to your own rule: a `Policy`, an arm for each row, or one
        arm for all. The first fitted results say what the outcome, arms, propensity and clusters
        are.
    data : DataFrame, tuple or model, optional
        As in `SDLearningResults.value`. By default every fit is cross-validated on the same
        folds, and so is a `Policy` that has ``fit``. Any other rule of yours is taken as fixed, so
        it must not have been learned from these rows.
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
    if not isinstance(rules, Mapping):
        raise InputTypeError("rules must be a dict from a name to results or to arm labels.")
    given = {str(name): record_of(rule) for name, rule in rules.items()}
    if len(given) < len(rules):
        raise InputError("Two of the rules have the same name.")
    return ComparisonResults(*compare_rules(given, new_rows(data), method))
