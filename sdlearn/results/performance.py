"""How a fitted rule fares on rows that it has not seen."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from sdlearn.estimation.fit import Fit
from sdlearn.estimation.terms import Terms, best_arms
from sdlearn.evaluation import held_out
from sdlearn.evaluation.validation import validate_pair
from sdlearn.evaluation.value import estimate_values
from sdlearn.exceptions import DesignWarning, warn
from sdlearn.options import Array, ValueMethod, check_count, check_fraction, check_option
from sdlearn.report.overview import Caption
from sdlearn.results.predictions import Predictions
from sdlearn.results.validation import ValidationResults
from sdlearn.results.value import ValueResults


class Performance(Predictions):
    def _rule_from(self, refit: Fit) -> tuple[Terms, Array]:
        """What these results would hold for a fit on other rows."""
        return refit.terms, refit.coefficients

    def _relearn(self, rows: Array) -> tuple[Terms, Array]:
        return self._rule_from(self._fit.refit(rows, quick=True))

    def _final_choice(self) -> Array:
        effects = self._terms.arm_effects(self._coefficients, self._data.sample.exog)
        return best_arms(effects, self._analysis.maximize)

    @cached_property
    def _cross_validation(self) -> held_out.HeldOutPredictions:
        return held_out.cross_validate(self._data, self._fit.settings, self._relearn)

    def _held_out(self, data: Any) -> held_out.HeldOutPredictions:
        if data is None:
            return self._cross_validation
        self._analysis.check_formula()
        given = getattr(data, "__dict__", {}).get("_data") if hasattr(data, "fit") else data
        found = held_out.on_new_data(
            self._data, self._fit.settings, self._terms, self._coefficients, given
        )
        if hasattr(data, "fit"):
            own, asked = self._analysis.outcome, data._settings.outcome
            if own.response_name != asked.response_name:
                warn(
                    "The model on the new data has another horizon or estimand. The rule is "
                    f"judged on its own: the {own.response_name or 'outcome as it is'}.",
                    DesignWarning,
                )
        for message, category in found.concerns:
            warn(message, category)
        return found

    def value(self, data: Any = None, method: ValueMethod = "aipw") -> ValueResults:
        """The mean outcome if every patient got the recommended arm.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            New rows with outcomes and arms: a frame, ``(endog, exog, treatment)`` for a model
            built from arrays, or a model built on the new rows. By default the value is
            cross-validated in sequence: each fold after the first is judged by a rule
            relearned, whole, on the folds before it.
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
        found = self._held_out(data)
        values = estimate_values(
            found, {"rule": found.choice}, method, {"rule": self._final_choice()}
        )
        return ValueResults(values, Caption.of_held_out(found))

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
        found = self._held_out(data)
        validation = validate_pair(found, first, second, n_groups)
        caption = Caption.of_held_out(found)
        caption.notes.extend(self._analysis.outcome.validation_notes)
        return ValidationResults(
            validation, caption, self._analysis.pair_name(first, second), alpha
        )

    def plot_value(
        self,
        data: Any = None,
        method: ValueMethod = "aipw",
        ax: Any = None,
        *,
        yname: str | None = None,
    ) -> Any:
        """Plot the rule's value beside the single arms'.

        Parameters
        ----------
        data, method
            As in `value`.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.

        Returns
        -------
        matplotlib Figure
        """
        return self.value(data, method).plot(ax=ax, yname=yname)

    def plot_calibration(
        self,
        data: Any = None,
        arm: Any = None,
        versus: Any = None,
        ax: Any = None,
        *,
        yname: str | None = None,
    ) -> Any:
        """Plot held-out observed against predicted effects.

        Parameters
        ----------
        data, arm, versus
            As in `validate`.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.

        Returns
        -------
        matplotlib Figure
        """
        return self.validate(data, arm, versus).plot_calibration(ax, yname=yname)

    def plot_qini(
        self,
        data: Any = None,
        arm: Any = None,
        versus: Any = None,
        ax: Any = None,
        *,
        yname: str | None = None,
    ) -> Any:
        """Plot the held-out Qini curve.

        Parameters
        ----------
        data, arm, versus
            As in `validate`.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the outcome.

        Returns
        -------
        matplotlib Figure
        """
        return self.validate(data, arm, versus).plot_qini(ax, yname=yname)
