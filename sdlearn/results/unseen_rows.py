"""How a fitted rule fares on rows that it did not see."""

from __future__ import annotations

from typing import Any

from sdlearn.data.columns.arms import arm_position
from sdlearn.evaluation.validation import validate_pair
from sdlearn.exceptions import InputError
from sdlearn.options import (
    ValueMethod,
    check_count,
    check_fraction,
)
from sdlearn.report import curves
from sdlearn.report.footnote import with_footnote
from sdlearn.report.overview import Caption
from sdlearn.results.rule import RuleResults
from sdlearn.results.validation import ValidationResults
from sdlearn.results.value import ValueResults, value_of


class UnseenRowsResults(RuleResults):
    """The value of a rule and the checks of its predictions, on held-out or new rows."""

    def value(self, data: Any = None, method: ValueMethod = "aipw") -> ValueResults:
        """The mean outcome if every patient got the recommended arm.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            New rows with outcomes and arms: a frame, ``(endog, exog, treatment)`` for a model
            built from arrays, or a model built on the new rows. By default the value is
            cross-validated in sequence: each fold after the first is evaluated by a rule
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
        return value_of(self._record, data, method)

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
        found = self._record.held_out(data)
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

    def plot_survival(
        self, data: Any = None, recommended: Any = None, ax: Any = None, *, yname: str | None = None
    ) -> Any:
        """Plot each arm's curve among the patients whom the rule sends to it, and among the rest.

        The curves are Kaplan and Meier's, of the patients who received the arm, weighted by
        1/propensity. Each recommendation comes from a rule that did not see the patient: as
        in `value`, the first fold only serves to learn, and is left out.

        Parameters
        ----------
        data : DataFrame, tuple or model, optional
            As in `value`.
        recommended : label, optional
            Show instead every arm's curve among the patients sent to this arm. These patients
            are alike but for their treatment, so the gaps are effects.
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the time.

        Returns
        -------
        matplotlib Figure
        """
        if not self._analysis.outcome.censored:
            raise InputError("plot_survival needs a time to an event. Fit with status and horizon.")
        only = None if recommended is None else arm_position(recommended, self.arms, "recommended")
        found, arms = self._record.held_out(data), self._analysis.arm_names
        figure = curves.by_recommendation(found, arms, only, self._outcome_label(yname), ax)
        return with_footnote(figure, ax, Caption.of_held_out(found).footnote)
