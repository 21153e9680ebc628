"""Average and subgroup effects, the rule in words, and how the rule fares on unseen rows."""

from __future__ import annotations

from typing import Any, ClassVar

from sdlearn.data.columns.arms import arm_position
from sdlearn.data.samples.subgroups import read_subgroups
from sdlearn.evaluation.validation import validate_pair
from sdlearn.exceptions import InputError
from sdlearn.options import (
    EffectScale,
    ValueMethod,
    check_count,
    check_fraction,
)
from sdlearn.report import curves
from sdlearn.report.average import average_facts, average_notes
from sdlearn.report.overview import Caption
from sdlearn.report.style import Fact, Style
from sdlearn.results.effects import AverageEffectResults, SubgroupResults
from sdlearn.results.rule import RuleResults
from sdlearn.results.rule_summary import RuleSummary, state_rule
from sdlearn.results.saving import record_of
from sdlearn.results.validation import ValidationResults
from sdlearn.results.value import ValueResults, value_of


class TrialResults(RuleResults):
    """The questions of a trial's paper, which every fit can answer."""

    _is_linear: ClassVar[bool] = False

    def _average_facts(self, style: Style) -> list[Fact]:
        average = record_of(self.average_effect(self._analysis.outcome.natural_scale))
        return average_facts(average.effects, average.words, style)

    def _average_notes(self) -> list[str]:
        return average_notes(self._terms)

    def average_effect(
        self, scale: EffectScale = "difference", *, versus: Any = None
    ) -> AverageEffectResults:
        """Each arm against the reference over all patients, whatever the rule's terms.

        It averages the doubly robust scores, so it is adjusted for the rule's terms and the
        controls, counts all patients alike, and does not need the effect to be linear.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            How the arms' means are compared. Ratios are marginal, not conditional on covariates.
        versus : label, optional
            The arm to compare with; by default the reference.

        Returns
        -------
        AverageEffectResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.DLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> model.fit().average_effect().summary_frame()[["arm", "versus", "effect"]].round(1)
                 arm   versus  effect
        0  treatment  control     0.4
        """
        return AverageEffectResults(self._record.average(scale, versus))

    def subgroup_effects(
        self, by: Any, scale: EffectScale = "difference", joint: bool = False, *, versus: Any = None
    ) -> SubgroupResults:
        """`average_effect` within each level of some baseline variables.

        Parameters
        ----------
        by : str, Series, DataFrame, or a list of these
            The name of a column that the model uses, or values aligned on the data's index.
            Numbers with more than nine distinct values are cut at their tertiles, unless they
            are categorical or under ``C()``. Rows where a variable is missing are in none of its
            levels.
        scale, versus
            As in `average_effect`. The interaction tests are on this scale.
        joint : bool, default False
            Whether the intervals hold together, over all variables, levels and arms.

        Returns
        -------
        SubgroupResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.DLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> frame = model.fit().subgroup_effects(["pd_baseline", trial["clinic"]]).summary_frame()
        >>> frame.groupby("variable", sort=False).size().to_dict()
        {'pd_baseline': 3, 'clinic': 4}
        """
        (partitions,) = read_subgroups([self._data], by)
        return SubgroupResults(self._record.subgroups(partitions, scale, joint, versus))

    def rule_summary(self) -> RuleSummary:
        """The rule as a reader would apply it, the share sent to each arm, and those patients.

        With one measured covariate it is a cut point in that covariate's own units, for each level
        of any others. With more it is a threshold for a sum, or with more arms a score for each.

        Returns
        -------
        RuleSummary

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.DLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> print(model.fit().rule_summary().text)
        Everyone gets the same arm: give treatment. All 659 rows fitted get it.
        """
        return RuleSummary(state_rule(self._analysis, self._record.policy, linear=self._is_linear))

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
        return curves.by_recommendation(found, arms, only, self._outcome_label(yname), ax)
