"""All that a fitted rule offers, with or without intervals."""

from __future__ import annotations

import pandas as pd

from sdlearn.results.nuisance import NuisanceViews
from sdlearn.results.survival import SurvivalViews
from sdlearn.results.trial_report import TrialReport


class Rule(NuisanceViews, SurvivalViews, TrialReport):
    """A rule of any form."""


class LinearRule(Rule):
    """A rule that is linear in its terms."""

    _is_linear = True

    @property
    def B_star(self) -> pd.Series:
        """B* = vec(Bᵀ), in which the term varies slowest."""
        return pd.Series(
            self._terms.to_original @ self._coefficients, self._terms.coefficient_names
        )

    @property
    def B(self) -> pd.DataFrame:
        """The p×(K-1) coefficients of the decision function."""
        values = self.B_star.to_numpy().reshape(-1, self._terms.width)
        return pd.DataFrame(values, list(self._terms.names), self._terms.axis_names)
