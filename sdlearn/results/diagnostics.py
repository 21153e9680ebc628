"""A fit's weights and nuisance functions, row by row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.arms import arm_position
from sdlearn.data.columns.bulk import bulk
from sdlearn.data.samples.visit_checks import visit_names
from sdlearn.estimation.clustered import ClusteredRegression
from sdlearn.exceptions import InputError
from sdlearn.options import Array
from sdlearn.report import plots
from sdlearn.results.rule import RuleResults


class NuisanceResults(RuleResults):
    """What needs the fitted rows."""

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
        regression = self._fit.regression
        if not isinstance(regression, ClusteredRegression):
            return None
        correlation = regression.correlation
        if correlation.visits is None:
            return correlation.per_unit
        names = visit_names(self._fit.sample, correlation.visits)
        return pd.DataFrame(correlation.matrix, names, names, copy=True)

    @property
    def fitted_propensity(self) -> pd.DataFrame:
        """The probability of each arm for each row."""
        return self._by_arm(self._fit.nuisance.propensity.by_arm)

    @property
    def fitted_main_effect(self) -> pd.Series | None:
        """The held-out main effect of each row, on the link's scale, or None."""
        values = self._fit.nuisance.main_effect
        return None if values is None else pd.Series(values, self._data.index, copy=True)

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
