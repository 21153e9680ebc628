"""Choose the rows that judge a rule, and get its decisions on them without peeking."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.new_data import read_trial
from sdlearn.data.reading import Data
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.schemes import Nuisance
from sdlearn.estimation.simplex import outcome_factor, vertices
from sdlearn.exceptions import BiasWarning, InputError, warn
from sdlearn.inference.diagnostics import assignment_concerns
from sdlearn.inference.value import Judge
from sdlearn.options import Array, ValueMethod, check_option, listing
from sdlearn.report import wording
from sdlearn.runtime import progress

_CROSS_VALIDATED = (
    "Each fold is judged by a rule relearned without it. The target is the mean performance of "
    "those rules, which saw fewer rows than the final one."
)
_SEEN_BEFORE = (
    "Of these rows, {count} were used to fit the rule, so it will look better than it is. Pass "
    "no data to cross-validate."
)


def arm_effects(fit: Fit, coefficients: Array, exog: Array) -> Array:
    """δ_a(x) for every arm, n×K, from raw columns and coefficients in standard units."""
    n_arms = fit.sample.n_arms
    decision = fit.sample.scaling.apply(exog) @ coefficients.reshape(-1, n_arms - 1)
    return decision @ vertices(n_arms).T / outcome_factor(n_arms)


@dataclass(frozen=True, eq=False)
class Hearing:
    """One rule's predicted effects on rows that it never saw. `parts` tells the folds apart."""

    data: Data
    judge: Judge
    effects: Array
    parts: Array
    cross_validated: bool
    n_seen: int = 0

    @property
    def choice(self) -> Array:
        return (self.effects if self.judge.settings.maximize else -self.effects).argmax(axis=1)

    @cached_property
    def _concerns(self) -> list[tuple[str, Any]]:
        found = assignment_concerns(self.data.sample, Nuisance(self.judge.propensity))
        if self.n_seen:
            found.append((_SEEN_BEFORE.format(count=self.n_seen), BiasWarning))
        return found

    def description(self) -> dict[str, Any]:
        """What every summary of held-out performance states."""
        if not self.cross_validated:  # else the fit has warned already
            for message, category in self._concerns:
                warn(message, category)
        folds = f"{self.parts.max() + 1}-fold cross-validation"
        facts = [
            *wording.sample_facts(self.data, self.judge.settings.maximize),
            ("Judged on", folds if self.cross_validated else "new data"),
            ("Assignment", wording.assignment(self.data, self.judge.propensity.board)),
        ]
        notes = [_CROSS_VALIDATED] * self.cross_validated + [text for text, _ in self._concerns]
        return {"facts": facts, "notes": notes, "outcome": self.data.layout.outcome_name}

    def values(self, choices: dict[str, Array], method: str) -> dict[str, Any]:
        """The state of a `ComparisonResults`."""
        check_option("method", method, ValueMethod)
        sample = self.data.sample
        shares = [np.bincount(one, minlength=sample.n_arms) / sample.n for one in choices.values()]
        return {
            "values": self.judge.values(choices, method),
            "rules": list(choices),
            "arms": sample.arms,
            "shares": np.array(shares),
            "method": method,
            "cross_validated": self.cross_validated,
            "maximize": self.judge.settings.maximize,
            **self.description(),
        }


def cross_validate(
    data: Data, fit: Fit, judge: Judge, coefficients_of: Callable[[Fit], Array]
) -> Hearing:
    sample = fit.sample
    effects, parts = np.empty((sample.n, sample.n_arms)), np.empty(sample.n, dtype=int)
    with progress("Cross-validating", len(judge.folds.each)) as advance:
        for k, fold in enumerate(judge.folds.each):
            refit = fit.again(fold.train)
            effects[fold.test] = arm_effects(refit, coefficients_of(refit), sample.exog[fold.test])
            parts[fold.test] = k
            advance()
    return Hearing(data, judge, effects, parts, cross_validated=True)


def hear_new_data(trained: Data, fit: Fit, coefficients: Array, given: Any) -> Hearing:
    """`given` is a frame, a tuple of arrays, or a model built on the new rows."""
    built = getattr(given, "__dict__", {}).get("_data")
    data = _matching(trained, built) if isinstance(built, Data) else read_trial(trained, given)
    sample = data.sample
    judge = Judge(sample, fit.settings.for_rows(sample))
    effects = arm_effects(fit, coefficients, sample.exog)
    return Hearing(data, judge, effects, np.zeros(sample.n, int), False, _n_seen(trained, data))


def _matching(trained: Data, built: Data) -> Data:
    old, new = trained.sample, built.sample
    if old.arms != new.arms or old.names != new.names:
        raise InputError(
            f"The model on the new data must have the arms {listing(old.arms)} and the terms "
            f"{listing(old.names)}, in that order."
        )
    rule, new_rule = trained.layout.rule, built.layout.rule
    if rule is None or new_rule is None:
        return built
    # Its own centres and knots are not those under which the coefficients were fitted.
    return replace(built, sample=replace(new, exog=rule.new_matrix(new_rule.columns, new.n)))


def _n_seen(trained: Data, new: Data) -> int:
    """Rows of the new data that are training rows, unless discrete data would coincide anyway."""

    def fingerprints(data: Data) -> Array:
        sample = data.sample
        table = pd.DataFrame(np.column_stack([sample.outcome, sample.arm, sample.exog]))
        return pd.util.hash_pandas_object(table, index=False).to_numpy()

    old, fresh = fingerprints(trained), fingerprints(new)
    if np.array_equal(old, fresh):
        return len(fresh)
    count = int(np.isin(fresh, old).sum())
    by_chance = len(fresh) * 2 * (1 - len(np.unique(old)) / len(old))
    return count if count > 2 * by_chance + 0.05 * len(fresh) else 0
