"""Predictions, recommendations and nuisance models, which the results of every fit have."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.arms import arm_position, arms_in_order, label_series
from sdlearn.data.columns.bulk import bulk
from sdlearn.data.samples.new_data import Patients
from sdlearn.data.samples.records import Data
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms
from sdlearn.exceptions import InputError, PropensityWarning, warn
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array
from sdlearn.report import plots, wording
from sdlearn.results.analysis import Analysis
from sdlearn.results.bands import given_rows
from sdlearn.results.fitted_rule import FittedRule, PolicyRecord
from sdlearn.results.intervals import Intervals
from sdlearn.results.nuisance import NuisanceModel, fitted_correlation
from sdlearn.results.saving import SaveableResults


def rows_frame(rows: Patients, values: Array, columns: list[Any]) -> pd.Series | pd.DataFrame:
    """A row for each row given, as a Series if there is one column."""
    table = pd.DataFrame(rows.spread(values), rows.index, columns)
    return table.iloc[:, 0] if table.shape[1] == 1 else table


def recommendations(record: PolicyRecord, data: Any) -> pd.Series:
    analysis, rows = record.analysis, record.analysis.covariates(data)
    arms, name = analysis.terms.arms, analysis.layout.treatment_name
    found = label_series(arms, record.policy.recommend(rows), rows.kept, rows.index, name)
    if (beyond := analysis.extrapolated(rows, fitted=data is None)).any():
        found.attrs["extrapolated"] = tuple(rows.index[rows.kept][beyond])
        warn(
            f"{beyond.sum():,} of these recommendations are extrapolations: no such patient had "
            "one of the arms. Their labels are in .attrs['extrapolated'], and summary() describes "
            "them.",
            PropensityWarning,
        )
    return found


class RuleResults(SaveableResults):
    """What every fit shows: its predictions, its recommendations and its nuisance models."""

    def __init__(
        self,
        analysis: Analysis,
        coefficients: Array,
        intervals: Intervals | None = None,
        estimate: Estimate | None = None,
    ) -> None:
        """`coefficients` are in the standard units of the analysis's terms."""
        self._analysis, self._terms, self._coefficients = analysis, analysis.terms, coefficients
        self._record = FittedRule.of(analysis, coefficients, self._rule_from, intervals, estimate)

    def _rule_from(self, refit: Fit) -> tuple[Terms, Array]:
        """What these results would hold for a fit on other rows."""
        return refit.terms, refit.coefficients

    @property
    def _fit(self) -> Fit:
        return self._analysis.fit

    @property
    def _data(self) -> Data:
        return self._analysis.data

    def _state(self) -> dict[str, Any]:
        return self._analysis.state()

    def __repr__(self) -> str:
        outcome = self._analysis.layout.outcome_name
        return f"<{type(self).__name__}: {self.method} of {outcome}; see summary()>"

    @property
    def arms(self) -> list[Any]:
        """The arms' labels, with the reference first."""
        return list(self._terms.arms)

    @property
    def method(self) -> str:
        """The paper's name for what was fitted."""
        return self._analysis.overview.method

    def _pair(self, arm: Any, versus: Any) -> tuple[int, int]:
        arms = self.arms
        second = 0 if versus is None else arm_position(versus, arms, "versus")
        if arm is None and len(arms) > 2:
            raise InputError(f"With {len(arms)} arms, say which one: arm= one of {arms[1:]}.")
        first = 1 - second if arm is None else arm_position(arm, arms, "arm")
        if first == second:
            raise InputError(f"Arm {arm!r} cannot be compared with itself. Set versus to another.")
        return first, second

    def _pairs(self, arm: Any, versus: Any) -> list[tuple[int, int]]:
        """With no `arm`, every other arm against `versus`."""
        if arm is not None:
            return [self._pair(arm, versus)]
        base = 0 if versus is None else arm_position(versus, self.arms, "versus")
        return [(k, base) for k in arms_in_order(self.arms) if k != base]

    def _outcome_label(self, yname: str | None) -> str:
        return wording.outcome_label(self._analysis.layout.outcome_name, yname)

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series | pd.DataFrame:
        """Each patient's effect against the reference arm.

        Parameters
        ----------
        data : DataFrame or array, optional
            New patients; by default the fitted rows. Columns are matched by name.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or DataFrame
            One row per row of `data`, missing where a covariate is. A Series for two arms,
            else a column for each arm but the reference.
        """
        rows = self._analysis.covariates(given_rows(data, exog))
        return rows_frame(rows, self._terms.effects(self._coefficients, rows.exog), self.arms[1:])

    def decision_function(self, data: Any = None, *, exog: Any = None) -> pd.Series | pd.DataFrame:
        """The paper's f(x) = Bᵀx.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or DataFrame
            For two arms, the effect. For more, a column per axis of the simplex.
        """
        rows, terms = self._analysis.covariates(given_rows(data, exog)), self._terms
        return rows_frame(rows, terms.decision(self._coefficients, rows.exog), terms.axis_names)

    def recommend(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Each patient's best arm.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series
            The arms' labels, missing where a covariate is.
        """
        return recommendations(self._record, given_rows(data, exog))

    def _nuisance_model(self, name: str) -> NuisanceModel | None:
        scores = self._analysis.overview.candidates.get(name)
        return None if scores is None else NuisanceModel(scores)

    @property
    def _residuals(self) -> Array:
        return self._fit.residuals

    def _by_arm(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._data.index, self.arms, copy=True)

    @property
    def weights(self) -> pd.Series:
        """The weights of the last regression: 1/(c²σ²), or 1/π without a variance model.

        Under a link σ² is that of the working response. Any `sample_weight` multiplies them.
        """
        return pd.Series(
            self._fit.regression.weights / self._fit.sample.design.weights,
            self._data.index,
            name="weight",
        )

    @property
    def fitted_variance(self) -> pd.DataFrame | None:
        """The held-out variance of each row under each arm, on the outcome's scale, or None."""
        variance = self._fit.nuisance.variance
        return None if variance is None else self._by_arm(variance)

    @property
    def fitted_correlation(self) -> float | pd.DataFrame | None:
        """That of `cov_struct`, or None: a number (for AR(1), at one unit of time) or a matrix."""
        return fitted_correlation(self._fit)

    @property
    def fitted_propensity(self) -> pd.DataFrame:
        """The probability of each arm for each row."""
        return self._by_arm(self._fit.nuisance.propensity.by_arm)

    @property
    def fitted_main_effect(self) -> pd.Series | None:
        """The held-out main effect of each row, on the link's scale, or None."""
        values = self._fit.nuisance.main_effect
        return None if values is None else pd.Series(values, self._data.index, copy=True)

    @property
    def variance_model(self) -> NuisanceModel | None:
        """How the variance's candidates fared; None if it was not learned."""
        return self._nuisance_model("variance")

    @property
    def main_effect_model(self) -> NuisanceModel | None:
        """How the main effect's candidates fared; None if it was not learned."""
        return self._nuisance_model("main_effect")

    @property
    def propensity_model(self) -> NuisanceModel | None:
        """How the propensity's candidates fared; None if it was not learned."""
        return self._nuisance_model("propensity")

    def plot_variance(self, ax: Any = None, *, yname: str | None = None) -> Any:
        """Plot the size of the residuals before and after weighting.

        Where the variance model is right, the line after weighting is flat at 1.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.

        Returns
        -------
        matplotlib Figure
        """
        sample = self._fit.sample
        if self._fit.nuisance.variance is None:
            raise InputError(f"{self.method} has no variance model to plot. Use SDLearning.")
        return plots.residual_spread(
            np.sqrt(sample.observed(self._fit.nuisance.variance)),
            self._residuals,
            self._outcome_label(yname),
            ax,
        )

    def _by_arm_received(self, values: Array) -> dict[str, Array]:
        received = self._fit.sample.arm
        return {arm: values[received == k] for k, arm in enumerate(self._analysis.arm_names)}

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot the distribution of the weights in each arm.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        weights = (self.weights / self.weights.mean()).to_numpy()
        labels = ("Weight, relative to the mean", "Share of the arm", f"Weights of {self.method}")
        return plots.histograms(
            self._by_arm_received(weights), labels, ax, (0, 1.02 * bulk(weights)[1])
        )

    def plot_overlap(self, arm: Any = None, ax: Any = None) -> Any:
        """Plot the propensity for one arm, among the patients of each arm.

        Parameters
        ----------
        arm : label, optional
            By default the first arm after the reference.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        k = 1 if arm is None else arm_position(arm, self.arms, "arm")
        series = self._by_arm_received(self._fit.nuisance.propensity.by_arm[:, k])
        x = f"Probability of receiving {self._analysis.arm_names[k]}"
        return plots.histograms(
            series, (x, "Share of the arm", "Overlap, by arm received"), ax, (0, 1)
        )


@property  # type: ignore[misc]
def B_STAR(self: RuleResults) -> pd.Series:
    """B* = vec(Bᵀ), in which the term varies slowest."""
    return pd.Series(self._terms.in_data_units(self._coefficients), self._terms.coefficient_names)


@property  # type: ignore[misc]
def B_MATRIX(self: RuleResults) -> pd.DataFrame:
    """The p×(K-1) coefficients of the decision function."""
    values = self._terms.in_data_units(self._coefficients).reshape(-1, self._terms.width)
    return pd.DataFrame(values, list(self._terms.names), self._terms.axis_names)
