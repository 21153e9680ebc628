"""Balance, and sensitivity to an unmeasured confounder, as users hold them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.evaluation.balance import Balance
from sdlearn.evaluation.sensitivity import Sensitivity
from sdlearn.exceptions import InputError
from sdlearn.facts import Topic
from sdlearn.options import check_flag, check_fraction
from sdlearn.report import balance, observational
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style
from sdlearn.results.tables import Parts, TableResults, chosen_arm


class BalanceResults(TableResults):
    """The covariates by arm, before and after weighting; see `SDLearningResults.balance`."""

    _kind, _title = "balance", "Balance"
    _contents: Balance

    @property
    def effective_sample_size(self) -> pd.Series:
        """For each arm, how many equally weighted patients would be as precise as it is."""
        arms = pd.Index(self._contents.arms, name="arm", tupleize_cols=False)
        return pd.Series(self._contents.effective, arms, copy=True)

    def summary_frame(self, *, details: bool = False) -> pd.DataFrame:
        """A row for each numeric variable or level, and each arm but the reference.

        Parameters
        ----------
        details : bool, default False
            Whether to add ``n_arm`` and ``n_versus``, which count the patients in a level or
            with a value, and ``median_arm`` and ``median_versus``.

        Returns
        -------
        DataFrame
            ``variable``, ``level``, ``arm``, ``versus``; the two arms' ``mean_arm`` and
            ``mean_versus``; and the standardised differences ``smd_before`` and ``smd_after``.
        """
        check_flag("details", details)
        return self._contents.table(details)

    def _labels(self, xname: Any) -> list[str]:
        return relabelled(
            self._contents.variables, list(dict.fromkeys(self._contents.variables)), xname
        )

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        arms = self._caption.arm_names(self._contents.arms)
        facts, labels = dict(self._caption.facts), self._labels(xname)
        sampled, by_row = (
            Topic.WEIGHTS in facts,
            Topic.GROUPS in facts and not self._caption.by_visit,
        )
        table = balance.balance_table(self._contents, arms, labels, style, by_row=by_row)
        return [], [table], balance.balance_notes(self._contents, sampled=sampled, by_row=by_row)

    def plot(
        self,
        ax: Any = None,
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw each standardised difference as a dot, before and after weighting.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        xname : dict or list, optional
            Labels for the variables.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        return self._noted(balance.balance_plot(self._contents, self._labels(xname), ax), ax, notes)


class SensitivityResults(TableResults):
    """Bounds under an unmeasured confounder; see `SDLearningResults.sensitivity`."""

    _kind, _title = "sensitivity", "Sensitivity to an Unmeasured Confounder"
    _contents: Sensitivity

    def _pairs(self) -> list[str]:
        effects = self._contents.effects
        arms = self._caption.arm_names(effects.arms)
        return [f"{arms[arm]} vs {arms[effects.versus]}" for arm in effects.others]

    def _sentences(self, style: Style) -> str:
        return " ".join(
            observational.sensitivity_sentence(self._contents, k, pair, style)
            for k, pair in enumerate(self._pairs())
        )

    @property
    def text(self) -> str:
        """A sentence for the paper."""
        return self._sentences(Style())

    @property
    def yardsticks(self) -> pd.DataFrame:
        """Each measured variable's ``cf_y`` and ``cf_d``, with the bounds at that strength."""
        return observational.yardstick_frame(self._contents)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each arm but the reference.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The ``effect``; ``bound_lower`` and ``bound_upper`` at the given strength, and with
            sampling error ``ci_lower`` and ``ci_upper``; the equal strengths that erase the effect,
            ``robustness_value``, or its significance, ``robustness_value_ci``; and for a ratio or
            a risk ``e_value`` and ``e_value_ci``.
        """
        check_fraction("alpha", alpha)
        return self._contents.table(alpha)

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        bias, label = self._contents, self._caption.label(self._contents.effects, yname)
        names = relabelled(bias.variables, bias.variables, xname)
        tables = [
            observational.sensitivity_table(bias, k, f"{label}: {pair}", names, style)
            for k, pair in enumerate(self._pairs())
        ]
        return [("Verdict", self._sentences(style))], tables, [observational.SHARES]

    def plot(
        self,
        ax: Any = None,
        *,
        arm: Any = None,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw the bound that is nearer to no effect, over the confounder's two strengths.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        arm : label, optional
            With more than two arms, the one to compare with the reference.
        xname, yname
            As in `summary`.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        bias, effects = self._contents, self._contents.effects
        k = effects.others.index(chosen_arm(effects.arms, effects.versus, arm))
        if np.isnan(effects.estimates.df[k]):
            raise InputError(f"There is nothing to draw: {effects.reasons[k]}.")
        title = f"{self._caption.label(effects, yname)}, {self._pairs()[k]}"
        title += ": the bound nearer to no effect"
        labels = relabelled(bias.variables, bias.variables, xname)
        return self._noted(observational.contour_plot(bias, k, title, labels, ax), ax, notes)
