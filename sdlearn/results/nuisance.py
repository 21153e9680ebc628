"""What a fit shows of its nuisance models and weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.arms import arm_position
from sdlearn.data.bulk import bulk
from sdlearn.exceptions import InputError
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import Array
from sdlearn.report import plots
from sdlearn.results.correlation import fitted_correlation
from sdlearn.results.predictions import Predictions


class NuisanceModel:
    """How the candidates for a variance, main effect or propensity fared.

    Attributes
    ----------
    selected : str
        The candidate with the least held-out loss.
    cv_table : DataFrame
        By candidate: its held-out loss, its weight in the blend, and its tuning.
    n_floored : int
        Rows whose variance was raised to the floor, or whose propensity was clipped.
    """

    def __init__(self, scores: CandidateScores) -> None:
        self.selected = scores.selected
        self.n_floored = scores.n_floored
        self.cv_table = pd.DataFrame(
            {scores.loss_name: scores.losses, "weight": scores.weights, "tuning": scores.tunings},
            pd.Index(scores.names, name="learner"),
        )

    def __repr__(self) -> str:
        return f"Selected: {self.selected}\n{self.cv_table}"


class NuisanceViews(Predictions):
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

        Under a link σ² is that of the working response.
        """
        return pd.Series(self._fit.regression.weights, self._data.index, name="weight", copy=True)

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
        weights = self._fit.regression.weights / self._fit.regression.weights.mean()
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
