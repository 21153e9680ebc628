"""What is kept of a formula, and whether it still means what it did when it was fitted."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from sdlearn.data.formulas.formula import Formula
from sdlearn.data.samples.records import Data, Layout
from sdlearn.exceptions import StorageError
from sdlearn.options import Array
from sdlearn.storage.fingerprints import fingerprint, is_unchanged
from sdlearn.storage.learners import is_fitted
from sdlearn.storage.objects import HOLDS_A_FIT
from sdlearn.storage.privacy import check_holds_no_rows
from sdlearn.storage.references import OnlyPickled, Unavailable


@dataclass(frozen=True, eq=False)
class _LostHelper:
    """Takes the place of a helper that changed or is gone, so that nothing can run it."""

    value: Any
    fingerprint: Any
    cause: str

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise StorageError(self.cause)


def _identifiers(texts: Any) -> set[str]:
    if isinstance(texts, str):
        return set(re.findall(r"\w+", texts))
    inner = texts.values() if isinstance(texts, dict) else texts if isinstance(texts, list) else ()
    return {name for one in inner for name in _identifiers(one)}


def _helper_parts(outside: Mapping[str, Any], texts: Any) -> dict[str, Any]:
    values, fingerprints, identifiers = {}, {}, _identifiers(texts)
    for name, value in outside.items():
        if isinstance(value, _LostHelper):
            values[name], digest = value.value, value.fingerprint
        else:
            values[name] = OnlyPickled(value, HOLDS_A_FIT) if is_fitted(value) else value
            digest = fingerprint(value, identifiers)
        if digest is not None:
            fingerprints[name] = digest
    return {"outside": values, "fingerprints": fingerprints}


def layout_parts(layout: Layout, _: bool) -> dict[str, Any]:
    return _helper_parts(layout.outside, layout.portable)


def formula_parts(formula: Formula, keep_rows: bool) -> dict[str, Any]:
    try:
        learned = formula.learned()
    except Exception as error:  # it may run the user's code
        if not keep_rows:
            raise StorageError(f"Cannot save with remove_data=True. {error}") from None
        learned = None  # it is learned again from the saved columns
    if learned is not None and not keep_rows:
        check_holds_no_rows(formula, learned)
    return {"recalled": learned, **_helper_parts(formula.outside, formula.text)}


def with_checked_helpers(parts: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a formula or a layout, from what was read."""
    fingerprints, outside = parts.pop("fingerprints"), parts["outside"]
    identifiers = _identifiers(parts.get("text") or parts.get("portable"))
    for name, value in outside.items():
        saved = fingerprints.get(name)
        if isinstance(value, Unavailable):
            cause = f"The formula's helper {name!r} is gone. {value.cause}."
        elif saved is not None and not is_unchanged(saved, fingerprint(value, identifiers)):
            cause = f"The formula's helper {name!r} has changed since these results were saved."
        else:
            continue
        outside[name] = _LostHelper(value, saved, cause)
    return parts


def _lost_helper(outside: Mapping[str, Any]) -> str | None:
    return next((one.cause for one in outside.values() if isinstance(one, _LostHelper)), None)


def _mismatch(formula: Formula, compute: Callable[[], Array], fitted: Array) -> str | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            recomputed = compute()
    except Exception as error:  # it runs the user's code
        return f"The formula {formula.text!r:.200} no longer runs on the fitted rows ({error})."
    margin = 1e-6 * np.ptp(fitted, axis=0) + 1e-12 * abs(fitted).max(axis=0)
    if recomputed.shape == fitted.shape and (abs(recomputed - fitted) <= margin).all():
        return None
    return (
        f"The formula {formula.text!r:.200} no longer gives the values that were fitted: a "
        "function that it calls has changed, or is random."
    )


def rule_fault(layout: Layout, data: Data | None) -> str | None:
    """Why the rule cannot be trusted on new rows, if it cannot. `data` has the fitted rows."""
    if (rule := layout.rule) is None:
        return None
    fault = _lost_helper(rule.outside)
    if fault or data is None or data.layout.rule is None or rule.is_plain:
        return fault
    columns, sample = data.layout.rule.columns, data.sample
    return _mismatch(rule, lambda: rule.matrix(columns, sample.n), sample.exog)


def trial_fault(layout: Layout, data: Data | None) -> str | None:
    """The same for the outcome and the nuisance formulas, which only a new trial needs."""
    outcome = layout.outcome
    fault = _lost_helper(layout.outside) or _lost_helper(outcome.outside if outcome else {})
    if fault or data is None or outcome is None or not outcome.outside:
        return fault
    if data.sample.missing.has_outcome is None:
        return _mismatch(outcome, lambda: outcome.outcome(outcome.columns), data.sample.outcome)
    # Its rows are those with an outcome, kept or not.
    seen = data.sample.outcome[data.sample.missing.has_outcome]
    ones = np.ones(len(seen))
    return _mismatch(outcome, lambda: 1.0 * np.isin(seen, outcome.outcome(outcome.columns)), ones)
