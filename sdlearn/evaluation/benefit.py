"""Who surely benefits, who is surely harmed, and for whom the data cannot say."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sdlearn.data.samples.new_data import Patients
from sdlearn.estimation.terms import Terms, best_arms
from sdlearn.evaluation.policy import Rule
from sdlearn.evaluation.profile import Trait
from sdlearn.evaluation.statement import Case
from sdlearn.inference.bands import Band
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array

VERDICTS = ("benefit", "unclear", "harm")
_MOST_PATIENTS = 5_000


@dataclass(frozen=True, eq=False)
class Verdicts(Rule):
    """Sorts patients into `VERDICTS`, as a rule does into arms. `boundary` is an effect."""

    terms: Terms
    band: Band
    pair: tuple[int, int]
    boundary: float
    maximize: bool
    alpha: float

    def _functionals(self, patients: Patients) -> Array:
        return self.terms.effect_functionals(patients.exog, *self.pair)

    def table(self, patients: Patients) -> pd.DataFrame:
        return self.band.table(self._functionals(patients), len(self.terms.names), self.alpha)

    def recommend(self, patients: Patients) -> Array:
        return self.of_intervals(self.table(patients))

    def of_intervals(self, table: pd.DataFrame) -> Array:
        side = (
            1 * (table.ci_lower > self.boundary).to_numpy()
            - (table.ci_upper < self.boundary).to_numpy()
        )
        return 1 - side * (1 if self.maximize else -1)

    def pvalue(self, patients: Patients) -> float:
        """That benefit and harm do not both occur."""
        functionals, rank = self._functionals(patients), len(self.terms.names)
        return self.band.qualitative_pvalue(functionals, rank, self.boundary)


@dataclass(frozen=True, eq=False)
class Benefit:
    """The patients with each of `VERDICTS`, and their regions if those have a short form.

    `patients` has a row for each, unless the rows were left out of a file.
    """

    comparison: str
    threshold: str
    alpha: float
    counts: Array
    traits: tuple[Trait, ...]
    cases: tuple[Case, ...]
    pvalue: float
    patients: tuple[pd.Index, Array] | None = None


def unclear_share(
    terms: Terms, estimate: Estimate, exog: Array, maximize: bool, hurdles: Array
) -> float:
    """Of the patients, whose best arm's 95% interval against the next best includes no gain."""
    exog = exog[np.argsort(exog.sum(axis=1))[:: -(-len(exog) // _MOST_PATIENTS)]]
    gains = terms.arm_effects(estimate.coefficients, exog) * (1 if maximize else -1) - hurdles
    best, rows = best_arms(gains, True), np.arange(len(exog))
    second = np.where(np.arange(terms.n_arms) == best[:, None], -np.inf, gains).argmax(axis=1)
    gaps, unclear = gains[rows, best] - gains[rows, second], 0
    for first, other in set(zip(best.tolist(), second.tolist(), strict=True)):
        own = (best == first) & (second == other)
        table = estimate.table(terms.effect_functionals(exog[own], first, other))
        unclear += int(np.count_nonzero(gaps[own] <= (table.ci_upper - table.ci_lower) / 2))
    return unclear / len(exog)
