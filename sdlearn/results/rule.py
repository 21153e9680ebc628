"""What every fitted rule offers: predictions, recommendations, and held-out performance."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.arms import arm_position
from sdlearn.data.new_data import read_covariates
from sdlearn.data.reading import Data
from sdlearn.data.sample import Sample
from sdlearn.estimation.fit import Fit
from sdlearn.estimation.simplex import outcome_factor
from sdlearn.exceptions import InputError
from sdlearn.inference.diagnostics import concerns
from sdlearn.inference.validation import validate
from sdlearn.inference.value import Judge
from sdlearn.options import Array, ValueMethod, check_count, check_fraction, check_option
from sdlearn.report import plots
from sdlearn.results import judging
from sdlearn.results.parts import NuisanceModel
from sdlearn.results.saving import SaveableResults, from_state, state_of
from sdlearn.results.validation import ValidationResults
from sdlearn.results.value import ValueResults


def axis_names(n_arms: int) -> list[str]:
    return [f"u{k}" for k in range(1, n_arms)]


def coefficient_names(sample: Sample) -> list[str]:
    if sample.n_arms == 2:
        return list(sample.names)
    return [f"{name}:{axis}" for name in sample.names for axis in axis_names(sample.n_arms)]


def restored_fit(state: dict[str, Any]) -> tuple[Any, Fit]:
    """The model and the fit from `Rule._state`."""
    model = from_state(state["model"])
    parts = state["nuisance"], state["penalty"], state["solution"]
    return model, Fit(model._data.sample, model._settings, *parts)


class Rule(SaveableResults):
    """`owner` is the model that was fitted, and `coefficients` are in standard units."""

    def __init__(self, owner: Any, fit: Fit, coefficients: Array) -> None:
        self._owner, self._fit, self._coefficients = owner, fit, coefficients
        self._data: Data = owner._data

    def _state(self) -> dict[str, Any]:
        return {
            "model": state_of(self._owner),
            "nuisance": self._fit.nuisance,
            "penalty": self._fit.penalty,
            "solution": self._fit.solution,
        }

    def _coefficients_of(self, refit: Fit) -> Array:
        """What these results would hold for a fit on other rows."""
        return refit.coefficients

    @cached_property
    def _concerns(self) -> list[tuple[str, Any]]:
        return concerns(self._fit)

    def __repr__(self) -> str:
        outcome = self._data.layout.outcome_name
        return f"<{type(self).__name__}: {self.method} of {outcome}; see summary()>"

    @property
    def arms(self) -> list[Any]:
        """The arms' labels, with the reference first."""
        return list(self._fit.sample.arms)

    @property
    def method(self) -> str:
        """The paper's name for what was fitted."""
        return self._fit.method

    @property
    def B_star(self) -> pd.Series:
        """B* = vec(Bᵀ), in which the term varies slowest."""
        values = self._fit.to_original @ self._coefficients
        return pd.Series(values, coefficient_names(self._fit.sample))

    @property
    def B(self) -> pd.DataFrame:
        """The p×(K-1) coefficients of the decision function."""
        sample = self._fit.sample
        values = self.B_star.to_numpy().reshape(len(sample.names), -1)
        return pd.DataFrame(values, list(sample.names), axis_names(sample.n_arms))

    def _by_arm(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._data.index, self.arms, copy=True)

    @property
    def weights(self) -> pd.Series:
        """The weights of the last regression: 1/(c²σ²), or 1/π without a variance model."""
        return pd.Series(self._fit.regression.weights, self._data.index, name="weight", copy=True)

    @property
    def fitted_variance(self) -> pd.DataFrame | None:
        """The held-out variance of each row under each arm, on the outcome's scale, or None."""
        variance = self._fit.nuisance.variance
        return None if variance is None else self._by_arm(variance)

    @property
    def fitted_propensity(self) -> pd.DataFrame:
        """The probability of each arm for each row."""
        return self._by_arm(self._fit.nuisance.propensity.by_arm)

    @property
    def fitted_main_effect(self) -> pd.Series | None:
        """The held-out main effect of each row, or None."""
        values = self._fit.nuisance.main_effect
        return None if values is None else pd.Series(values, self._data.index, copy=True)

    @property
    def variance_model(self) -> NuisanceModel | None:
        """How the variance's candidates fared; None if it was not learned."""
        board = self._fit.nuisance.variance_board
        return None if board is None else NuisanceModel(board)

    @property
    def main_effect_model(self) -> NuisanceModel | None:
        """How the main effect's candidates fared; None if it was not learned."""
        board = self._fit.nuisance.main_effect_board
        return None if board is None else NuisanceModel(board)

    @property
    def propensity_model(self) -> NuisanceModel | None:
        """How the propensity's candidates fared; None if it was not learned."""
        board = self._fit.nuisance.propensity.board
        return None if board is None else NuisanceModel(board)

    def _pair(self, arm: Any, versus: Any) -> tuple[int, int]:
        arms = self.arms
        second = 0 if versus is None else arm_position(versus, arms, "versus")
        if arm is None and len(arms) > 2:
            raise InputError(f"With {len(arms)} arms, say which one: arm= one of {arms[1:]}.")
        first = 1 - second if arm is None else arm_position(arm, arms, "arm")
        if first == second:
            raise InputError(f"Arm {arm!r} cannot be compared with itself. Set versus to another.")
        return first, second

    def _pair_name(self, first: int, second: int) -> str:
        return f"{self.arms[first]} vs {self.arms[second]}"

    def predict(self, data: Any = None) -> pd.Series | pd.DataFrame:
        """Each patient's effect against the reference arm.

        Parameters
        ----------
        data : DataFrame or array, optional
            New patients; by default the fitted rows. Columns are matched by name.

        Returns
        -------
        Series or DataFrame
            One row per row of `data`, missing where a covariate is. A Series for two arms,
            else a column for each arm but the reference.
        """
        rows = read_covariates(self._data, data)
        effects = rows.spread(judging.arm_effects(self._fit, self._coefficients, rows.exog))
        table = pd.DataFrame(effects[:, 1:] - effects[:, :1], rows.index, self.arms[1:])
        return table.iloc[:, 0] if table.shape[1] == 1 else table

    def decision_function(self, data: Any = None) -> pd.Series | pd.DataFrame:
        """The paper's f(x) = Bᵀx.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.

        Returns
        -------
        Series or DataFrame
            For two arms, the effect. For more, a column per axis of the simplex.
        """
        rows, sample = read_covariates(self._data, data), self._fit.sample
        values = sample.scaling.apply(rows.exog) @ self._coefficients.reshape(len(sample.names), -1)
        table = pd.DataFrame(rows.spread(values), rows.index, axis_names(sample.n_arms))
        return table.iloc[:, 0] if table.shape[1] == 1 else table

    def recommend(self, data: Any = None) -> pd.Series:
        """Each patient's best arm.

        Parameters
        ----------
        data : DataFrame or array, optional
            As in `predict`.

        Returns
        -------
        Series
            The arms' labels, missing where a covariate is.
        """
        rows = read_covariates(self._data, data)
        effects = judging.arm_effects(self._fit, self._coefficients, rows.exog)
        best = (effects if self._fit.settings.maximize else -effects).argmax(axis=1)
        labels = np.full(len(rows.kept), np.nan, dtype=object)
        labels[rows.kept] = np.array(self.arms, dtype=object)[best]
        series = pd.Series(labels, rows.index, dtype=object, name=self._data.layout.treatment_name)
        return series.infer_objects() if rows.kept.all() else series

    @cached_property
    def _cross_validation(self) -> judging.Hearing:
        judge = Judge(self._fit.sample, self._fit.settings)
        return judging.cross_validate(self._data, self._fit, judge, self._coefficients_of)

    def _hearing(self, data: Any) -> judging.Hearing:
        if data is None:
            return self._cross_validation
        return judging.hear_new_data(self._data, self._fit, self._coefficients, data)

    def value(self, data: Any = None, method: ValueMethod = "aipw") -> ValueResults:
        """The mean outcome if every patient got the recommended arm.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            New rows with outcomes and arms: a frame, ``(endog, exog, treatment)`` for a model
            built from arrays, or a model built on the new rows. By default the value is
            cross-validated, with the whole pipeline refitted in each fold.
        method : {"aipw", "ipw"}
            The doubly robust estimate, or the paper's normalised inverse-probability one.

        Returns
        -------
        ValueResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.RDLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> value = model.fit().value()
        >>> round(value.estimate, 1), value.beats_every_arm()
        (0.4, False)
        """
        check_option("method", method, ValueMethod)
        hearing = self._hearing(data)
        return ValueResults(hearing.values({"rule": hearing.choice}, method))

    def validate(
        self,
        data: Any = None,
        arm: Any = None,
        versus: Any = None,
        *,
        n_groups: int = 5,
        alpha: float = 0.05,
    ) -> ValidationResults:
        """Check the predicted effects of one arm against held-out outcomes.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            As in `value`.
        arm, versus : label, optional
            The arms to compare. `versus` is by default the reference; with two arms `arm` is
            by default the other.
        n_groups : int, default 5
            Quantile groups for the calibration table.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        ValidationResults
        """
        first, second = self._pair(arm, versus)
        check_count("n_groups", n_groups, 2)
        check_fraction("alpha", alpha)
        hearing, settings = self._hearing(data), self._fit.settings
        sample, scores = hearing.data.sample, hearing.judge.scores
        if sample.n < 10 * n_groups:
            raise InputError(f"n_groups={n_groups} is too many for {sample.n} rows. Lower it.")
        found = validate(
            hearing.effects[:, first] - hearing.effects[:, second],
            scores[:, first] - scores[:, second],
            hearing.parts,
            sample.groups,
            n_groups=n_groups,
            sign=1.0 if settings.maximize else -1.0,
            seed=settings.seed,
        )
        state = {"validation": found, "alpha": alpha, "comparison": self._pair_name(first, second)}
        return ValidationResults(state | hearing.description())

    def plot_value(self, data: Any = None, method: ValueMethod = "aipw", ax: Any = None) -> Any:
        """Plot the rule's value beside the single arms'.

        Parameters
        ----------
        data, method
            As in `value`.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        return self.value(data, method).plot(ax=ax)

    def plot_calibration(
        self, data: Any = None, arm: Any = None, versus: Any = None, ax: Any = None
    ) -> Any:
        """Plot held-out observed against predicted effects.

        Parameters
        ----------
        data, arm, versus
            As in `validate`.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        return self.validate(data, arm, versus).plot_calibration(ax)

    def plot_qini(
        self, data: Any = None, arm: Any = None, versus: Any = None, ax: Any = None
    ) -> Any:
        """Plot the held-out Qini curve.

        Parameters
        ----------
        data, arm, versus
            As in `validate`.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        return self.validate(data, arm, versus).plot_qini(ax)

    def plot_variance(self, ax: Any = None) -> Any:
        """Plot the size of the residuals before and after weighting.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        sample, regression = self._fit.sample, self._fit.regression
        if self._fit.nuisance.variance is None:
            raise InputError(f"{self.method} has no variance model to plot. Use SDLearning.")
        residuals = regression.response - regression.fitted(self._fit.coefficients)
        return plots.residual_spread(
            np.sqrt(sample.observed(self._fit.nuisance.variance)),
            residuals / outcome_factor(sample.n_arms),
            self._data.layout.outcome_name,
            ax,
        )

    def _by_arm_received(self, values: Array) -> dict[str, Array]:
        received = self._fit.sample.arm
        return {str(arm): values[received == k] for k, arm in enumerate(self.arms)}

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
        weights = self._fit.regression.weights / self._fit.regression.weights.mean()
        labels = ("Weight, relative to the mean", "Share of the arm", f"Weights of {self.method}")
        return plots.histograms(
            self._by_arm_received(weights), labels, ax, (0, 1.02 * weights.max())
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
        x = f"Probability of receiving {self.arms[k]}"
        return plots.histograms(
            series, (x, "Share of the arm", "Overlap, by arm received"), ax, (0, 1)
        )
