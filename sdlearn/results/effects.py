"""The average effect, as users hold it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.analysis.effects import EffectsRecord
from sdlearn.evaluation.effects import Effects
from sdlearn.evaluation.estimators import ESTIMATORS
from sdlearn.report import forest
from sdlearn.report.caption import Caption
from sdlearn.report.effects import (
    Cells,
    EffectsTable,
    average_tables,
    no_interval_notes,
    noninferiority_table,
    other_effects_table,
)
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report
from sdlearn.results.saving import SaveableResults

_ADJUSTED = (
    "Effects are adjusted for the model's covariates and count all patients alike, so they need "
    "not equal the comparison of the observed columns."
)
_ADJUSTMENTS = {
    "dunnett": "P-values and intervals are Dunnett's: they hold for all the comparisons together.",
    "holm": "P-values are Holm's. No intervals match them, so those shown hold one at a time.",
}
_SAVED = ("effects", "caption", "hypotheses", "other_methods", "competing")
KAPLAN_MEIER = (
    "The observed columns are Kaplan-Meier estimates; with competing events, Aalen-Johansen."
)
_ALSO_BY_SCORE = (
    "Against a margin, each limit and p-value is the more cautious of Wald's and that of the score "
    "method for two proportions, as Wald's interval can be too short."
)


def score_notes(effects: Effects) -> list[str]:
    note = "Intervals and p-values of effects are by Miettinen and Nurminen's score method."
    return [] if effects.estimates.proportions is None else [note]


def reading_notes(caption: Caption, effects: Effects) -> list[str]:
    has_means = not np.isnan(effects.means.values).all()
    return [_ADJUSTED] * bool(caption.is_adjusted and caption.target == "all" and has_means)


class AverageEffectResults(SaveableResults):
    """Each arm against the reference over all patients; see `SDLearningResults.average_effect`.

    Attributes
    ----------
    scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}
        The scale of the effects.
    """

    _kind = "average_effect"

    def __init__(self, record: EffectsRecord) -> None:
        self._record, self._effects, self._caption = record, record.effects, record.caption
        self.scale = record.effects.scale

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self._record, name) for name in _SAVED}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(EffectsRecord(**{name: state[name] for name in _SAVED}))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each arm but the reference.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``arm``, ``versus``, ``effect``, ``std_err``, ``statistic``, ``pvalue``, ``ci_lower``
            and ``ci_upper``. For a ratio, ``std_err`` is that of its log. With `adjust` also
            ``pvalue_adj``; with a margin also ``margin``, the one-sided ``pvalue_noninferiority``,
            and ``noninferior``, which is its verdict at half of `alpha`. A hazard ratio adds
            ``pvalue_logrank``, and with competing events ``pvalue_gray``. Mantel-Haenszel adds
            ``pvalue_cmh``. These are each of two arms alone, and are never adjusted.
        """
        return self._effects.frame(self._table(alpha))

    def _table(self, alpha: float) -> pd.DataFrame:
        return self._record.hypotheses.table(self._effects, alpha)

    def _test_notes(self) -> list[str]:
        asked = self._record.hypotheses
        notes = [] if asked.adjust is None else [_ADJUSTMENTS[asked.adjust]]
        notes += score_notes(self._effects)
        if len(asked.versions(self._effects)) > 1:
            notes.append(_ALSO_BY_SCORE)
        if asked.boundary is not None:
            side = "above" if asked.maximize else "below"
            notes.append(
                f"An arm is non-inferior if its effect is shown to be {side} the margin, "
                f"{asked.boundary:g}."
            )
        return notes

    def arm_means(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean outcome if all patients had received each arm.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By arm: ``mean``, ``std_err``, ``ci_lower`` and ``ci_upper``; then the arm's own ``n``
            and its ``observed`` mean, which is not adjusted. A hazard ratio has no mean: its frame
            has ``n``, ``events`` and, without competing events, the ``median`` time, infinite if
            it is not reached, with ``ci_lower`` and ``ci_upper``.
        """
        effects = self._effects
        table = effects.means.table(alpha).drop(columns=["statistic", "pvalue"])
        table = table.assign(n=effects.counts.whole[0], observed=effects.counts.mean[0])
        if effects.counts.events is not None and np.isnan(effects.means.values).all():
            table = table[["n"]].assign(events=effects.counts.events[0])
        if effects.medians is not None:
            table[["median", "ci_lower", "ci_upper"]] = effects.medians.table(alpha)
        index = pd.Index(effects.arms, name="arm", tupleize_cols=False)
        return table.rename(columns={"coef": "mean"}).set_axis(index)

    def _cells(self, style: Style) -> Cells:
        return Cells(self._effects, self._table(style.alpha), self._caption, style)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """The effects, and each arm's observed and adjusted mean.

        Parameters
        ----------
        alpha, title, yname, digits, style
            As in `SDLearningResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        chosen, caption = Style.read(alpha, digits, style), self._caption
        record, cells = self._record, self._cells(chosen)
        tables = average_tables(cells, yname)
        if record.hypotheses.boundary is not None:
            tables.insert(1, noninferiority_table(cells))
        if record.competing is not None:
            heading = "The same for the competing event"
            tables.append(other_effects_table(heading, {"": record.competing}, caption, chosen))
        by_scale: dict[str, dict[str, Effects]] = {}
        for name, one in ({} if chosen.journal else record.other_methods or {}).items():
            label = ESTIMATORS[name].label if name in ESTIMATORS else name  # from a later release
            by_scale.setdefault(one.scale, {})[label] = one
        heading = "By other methods, one comparison at a time"
        tables += [other_effects_table(heading, one, caption, chosen) for one in by_scale.values()]
        notes = [
            *reading_notes(caption, self._effects),
            *([KAPLAN_MEIER] if self._effects.counts.kaplan_meier else []),
            *self._test_notes(),
            *no_interval_notes(self._effects.reasons),
            *caption.notes,
        ]
        return chosen.report(title, "Average Effect", caption.header(yname), tables, notes)

    def plot(
        self,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        yname: str | None = None,
        digits: int | None = None,
        xlim: tuple[float, float] | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw a forest plot of the arms against the reference.

        Parameters
        ----------
        alpha, yname, digits
            As in `summary`.
        ax : matplotlib Axes, optional
            Where to draw the intervals. The columns of text stand beside it.
        xlim : pair of floats, optional
            The ends of the axis. An interval that passes one gets an arrow.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        layout = EffectsTable(self._cells(Style.read(alpha, digits)))
        note = self._caption.footnote.after(*self._test_notes()).shown_if(notes)
        drawn, margin = (
            layout.forest(self._effects.shown_others, yname, note),
            self._record.hypotheses.boundary,
        )
        return forest.draw(
            replace(drawn, xlim=forest.read_xlim(xlim, drawn.ratio), margin=margin), ax
        )
