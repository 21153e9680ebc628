"""What a rule fitted to a time to an event can show besides."""

from __future__ import annotations

from typing import Any

from sdlearn.data.arms import arm_position
from sdlearn.exceptions import InputError
from sdlearn.outcomes.curves import kaplan_meier
from sdlearn.outcomes.survival import Survival
from sdlearn.report import curves
from sdlearn.results.performance import Performance


class SurvivalViews(Performance):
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
        kind = self._analysis.outcome
        if not isinstance(kind, Survival):
            raise InputError("plot_survival needs a time to an event. Fit with status and horizon.")
        only = None if recommended is None else arm_position(recommended, self.arms, "recommended")
        found = self._held_out(data)
        sample, name = found.data.sample, self._outcome_label(yname)
        arms = self._analysis.arm_names
        timeline, choice = kind.timeline(sample), found.choice
        weights = 1 / sample.observed(found.scores.propensity.by_arm)
        lines = []
        for k, arm in enumerate(arms):
            groups = {f"{arm}, as recommended": choice == k, f"{arm}, the rest": choice != k}
            if only is not None:
                groups = {f"received {arm}": choice == only}
            for position, (label, among) in enumerate(groups.items()):
                curve = kaplan_meier(timeline, among & found.judged & (sample.arm == k), weights)
                lines.append(curves.Line(label, curve, k, dashed=position > 0))
        title = "By arm received and held-out recommendation"
        if only is not None:
            title = f"Patients whom the held-out rule sends to {arms[only]}"
        x = f"{name} ({kind.unit})" if kind.unit not in name else name
        return curves.event_free(lines, timeline.horizon, x, title, ax)
