"""The analyses of one fit's rows, and how its rule fares on rows that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sdlearn.analysis.curves import curves_by_arm, curves_by_recommendation
from sdlearn.analysis.effects import Question
from sdlearn.analysis.planning import Aim, plan_trial
from sdlearn.evaluation.users_policy import Policy
from sdlearn.options import EffectScale, Target, ValueMethod, check_count, check_fraction
from sdlearn.report.curves import event_free
from sdlearn.report.style import Style
from sdlearn.report.visits import draw_visits
from sdlearn.results.diagnostics import NuisanceResults
from sdlearn.results.observational import BalanceResults, SensitivityResults
from sdlearn.results.sample_size import SampleSizeResults
from sdlearn.results.saving import new_rows
from sdlearn.results.screening import ScreeningResults
from sdlearn.results.subgroups import SubgroupResults
from sdlearn.results.tipping import TippingPointResults
from sdlearn.results.validation import ValidationResults
from sdlearn.results.value import ValueResults


class TrialResults(NuisanceResults):
    """The questions that need one set of rows."""

    def risk_groups(
        self, n_groups: int = 4, scale: EffectScale = "difference", *, versus: Any = None
    ) -> SubgroupResults:
        """The effects in groups by predicted prognosis, on the absolute and the relative scale.

        The prognosis is held out, and learned from the terms and controls without the arm. For a
        score of your own use `subgroup_effects`.

        Parameters
        ----------
        n_groups : int, default 4
            How many groups of equal size.
        scale, versus
            As in `average_effect`. The plot and the first table are on this scale.

        Returns
        -------
        SubgroupResults
        """
        check_count("n_groups", n_groups, 2)
        return SubgroupResults(self._record.risk_groups(n_groups, Question(scale, versus)))

    def screen_modifiers(self) -> ScreeningResults:
        """Test whether any covariate changes the effect, and rank them.

        Each of the rule's variables and the controls is tried alone, as a slope, steps and a U,
        on the scale of the fit's link. There may be more of them than rows.

        Returns
        -------
        ScreeningResults
        """
        return ScreeningResults(*self._record.screening())

    def tipping_point(
        self,
        shifts: Sequence[float] | None = None,
        scale: EffectScale = "difference",
        *,
        versus: Any = None,
        at: Any = None,
        margin: float | None = None,
        method: str = "aipw",
    ) -> TippingPointResults:
        """How bad the missing outcomes must be to change the conclusion.

        Parameters
        ----------
        shifts : list of float, optional
            Amounts to add to an arm's missing outcomes, in the outcome's units. Every pair is
            tried, for an arm and the reference. By default nine that span the tipping point.
        scale, versus, at, margin
            As in `average_effect`. With a margin the conclusion is that of non-inferiority.
        method : {"aipw", "mmrm", "jump_to_reference"}
            What predicts the missing outcomes. The first needs `dropout`.

        Returns
        -------
        TippingPointResults
        """
        asked = Question(scale, versus, method, at=at)
        return TippingPointResults(*self._record.tipping(shifts, asked, margin))

    def balance(self, target: Target = "all", *, variables: Any = None) -> BalanceResults:
        """Each covariate by arm, before and after weighting by the propensities.

        In a randomised trial it is Table 1, of all who were given an arm, with or without an
        outcome.

        Parameters
        ----------
        target : {"all", "treated", "overlap"}
            As in `average_effect`.
        variables : str, Series, DataFrame, list or dict, optional
            What to show, in order, as `by` in `subgroup_effects`: ``data[["age", "bmi"]]`` may
            have columns that the model lacks. By default the model's covariates.

        Returns
        -------
        BalanceResults
        """
        return BalanceResults(*self._record.balance(target, variables))

    def sample_size(
        self,
        term: str | None = None,
        *,
        effect: float | Mapping[Any, float],
        power: float = 0.8,
        alpha: float = 0.05,
        allocation: Mapping[Any, float] | Sequence[float] | float | None = None,
        margin: float | None = None,
        at: Any = None,
    ) -> SampleSizeResults:
        """The size of a new trial that resembles these data, and is analysed as they are.

        Parameters
        ----------
        term : str, optional
            The term whose coefficient is to be tested. By default, the average effect.
        effect : float or dict
            The true effect or coefficient, against the reference. Under a link it is a ratio,
            and not a log. A dict gives one for each arm that is to be compared.
        power : float, default 0.8
            The chance that the test rejects.
        alpha : float, default 0.05
            The two-sided level of the test. At a margin the test is one-sided, at half of it.
        allocation : dict, list or float, optional
            Each arm's share, such as ``{"control": 1, "drug": 2}``; or the shares in the order of
            `arms`; or of two arms, the share of that which is not the reference. By default
            patients are assigned as in these data.
        margin : float, optional
            As in `average_effect`. `effect` is then the one that you expect, often none.
        at : optional
            As in `average_effect`: the visit of the primary outcome.

        Returns
        -------
        SampleSizeResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdlearn.RDLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
        >>> round(model.fit().sample_size(effect=0.1).n, -2)
        400
        """
        aim = Aim(term, effect, power, alpha, allocation, margin, at)
        return SampleSizeResults(*plan_trial(self._record, aim))

    def sensitivity(
        self,
        scale: EffectScale | None = None,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        target: Target = "all",
        versus: Any = None,
    ) -> SensitivityResults:
        """How strong an unmeasured confounder would have to be to erase the average effect.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}, optional
            By default that of the fit's link.
        cf_y, cf_d : float, default 0.03
            The confounder for which bounds are given: its share of the outcome's unexplained
            variance, and of the variance of the inverse-probability weights.
        target, versus
            As in `average_effect`.

        Returns
        -------
        SensitivityResults
        """
        check_fraction("cf_y", cf_y, closed=True)
        check_fraction("cf_d", cf_d, closed=cf_d == 0)
        asked = Question(scale or self._analysis.outcome.natural_scale, versus, target=target)
        return SensitivityResults(*self._record.sensitivity(asked, (float(cf_y), float(cf_d))))

    def value(
        self, data: Any = None, method: ValueMethod = "aipw", *, policy: Policy | None = None
    ) -> ValueResults:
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
        policy : sdlearn.Policy, optional
            A rule of your own, to be valued in the place of this fit's. It may also come first.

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
        if isinstance(data, Policy) and policy is None:
            data, policy = None, data
        record = self._record if policy is None else self._record.with_users(policy)
        return ValueResults(*record.value(new_rows(data), method))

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
        pair = self._pair(arm, versus)
        check_count("n_groups", n_groups, 2)
        check_fraction("alpha", alpha)
        checked = self._record.validation(new_rows(data), pair, n_groups)
        return ValidationResults(*checked, self._analysis.pair_name(*pair), alpha)

    def plot_visits(
        self,
        scale: EffectScale = "difference",
        *,
        versus: Any = None,
        method: str = "aipw",
        alpha: float = 0.05,
        axes: Any = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Plot the arms' adjusted means by visit, and under them the effects, with intervals.

        Parameters
        ----------
        scale, versus, method
            As in `average_effect`.
        alpha, yname
            As in `summary`.
        axes : pair of matplotlib Axes, optional
            Where to draw the means and the effects.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        style = Style.read(alpha)
        return draw_visits(
            *self._record.by_visit(Question(scale, versus, method)), style, yname, axes, notes
        )

    def plot_value(
        self,
        data: Any = None,
        method: ValueMethod = "aipw",
        ax: Any = None,
        *,
        yname: str | None = None,
        notes: bool = True,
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
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        return self.value(data, method).plot(ax=ax, yname=yname, notes=notes)

    def plot_calibration(
        self,
        data: Any = None,
        arm: Any = None,
        versus: Any = None,
        ax: Any = None,
        *,
        yname: str | None = None,
        notes: bool = True,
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
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        return self.validate(data, arm, versus).plot_calibration(ax, yname=yname, notes=notes)

    def plot_qini(
        self,
        data: Any = None,
        arm: Any = None,
        versus: Any = None,
        ax: Any = None,
        *,
        yname: str | None = None,
        notes: bool = True,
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
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        return self.validate(data, arm, versus).plot_qini(ax, yname=yname, notes=notes)

    def plot_survival(
        self,
        data: Any = None,
        recommended: Any = None,
        ax: Any = None,
        *,
        yname: str | None = None,
        notes: bool = True,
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
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        curves, caption = curves_by_recommendation(self._record, new_rows(data), recommended)
        return event_free(curves, self._outcome_label(yname), caption.footnote.shown_if(notes), ax)

    def plot_kaplan_meier(
        self,
        ax: Any = None,
        *,
        yname: str | None = None,
        alpha: float = 0.05,
        until: float | None = None,
        notes: bool = True,
    ) -> Any:
        """Plot each arm's unadjusted curve, with its band, censoring and numbers at risk.

        For a risk or the time lost it is the cumulative incidence. With `strata`, patients are
        weighted so that every arm has the same mix of them, as in ``method="unadjusted"``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        yname : str, optional
            The label for the time.
        alpha : float, default 0.05
            One minus the level of the pointwise bands.
        until : float, optional
            Where the axis ends. By default, with the follow-up.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        curves, caption = curves_by_arm(self._analysis, Style.read(alpha).alpha, until)
        return event_free(curves, self._outcome_label(yname), caption.footnote.shown_if(notes), ax)
