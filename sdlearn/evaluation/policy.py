"""A treatment rule, as recommendation, value, comparison and the rule in words all see it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from sdlearn.data.samples.new_data import Patients
from sdlearn.estimation.terms import Terms, best_arms
from sdlearn.options import Array


class Rule(ABC):
    """Gives each patient an arm. A new kind of rule is a subclass, and nothing else changes."""

    @abstractmethod
    def recommend(self, patients: Patients) -> Array:
        """Each patient's arm, as a position among the arms."""

    def refit(self, rows: Array) -> Rule:
        """The same kind of rule, learned from these training rows alone."""
        return self

    @property
    def is_fixed(self) -> bool:
        """Whether it owes nothing to the fitted rows, so that all of them can judge it."""
        return False

    def effects(self, patients: Patients) -> Array | None:
        """Every arm's predicted effect, n×K, if the rule has any."""
        return None

    @property
    def costs(self) -> Array | None:
        """What each arm is charged in the rule's value, in the outcome's units, if anything."""
        return None


@dataclass(frozen=True, eq=False)
class BestArm(Rule):
    """The rule that gives each patient the arm with the best predicted effect.

    `relearn` gives the terms and coefficients of a fit on some of the training rows.
    """

    terms: Terms
    coefficients: Array
    maximize: bool
    relearn: Callable[[Array], tuple[Terms, Array]]

    def effects(self, patients: Patients) -> Array:
        return self.terms.arm_effects(self.coefficients, patients.exog)

    def recommend(self, patients: Patients) -> Array:
        return best_arms(self.effects(patients), self.maximize)

    def refit(self, rows: Array) -> BestArm:
        terms, coefficients = self.relearn(rows)
        return replace(self, terms=terms, coefficients=coefficients)
