"""The average effect and the effects within subgroups, as users hold them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.arms import arm_position
from sdlearn.evaluation.effects import Effects
from sdlearn.evaluation.subgroups import Subgroups
from sdlearn.exceptions import InputError
from sdlearn.report import forest
from sdlearn.report.average import EffectsCaption
from sdlearn.report.effects import Cells, EffectsTable, average_tables, no_interval_notes
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report
from sdlearn.results.saving import SaveableResults

_ADJUSTED = (
    "Effects are adjusted for the model's covariates and count all patients alike, so they need "
    "not equal the comparison of the observed columns."
)


def _shown_arms(effects: Effects, arm: Any) -> list[int]:
    if arm is None:
        return effects.shown_others
    position = arm_position(arm, effects.arms, "arm")
    if position == effects.versus:
        raise InputError(f"Arm {arm!r} is the one that the others are compared with. Name another.")
    return [position]


@dataclass(frozen=True, eq=False)
class EffectsRecord:
    """The effects over all patients, the words of their tables, and those in any subgroups."""

    effects: Effects
    words: EffectsCaption
    subgroups: Subgroups | None = None


class AverageEffectResults(SaveableResults):
    """Each arm against the reference over all patients; see `SDLearningResults.average_effect`.

    Attributes
    ----------
    scale : {"difference", "ratio", "odds_ratio"}
        The scale of the effects.
    """

    _kind = "average_effect"

    def __init__(self, record: EffectsRecord) -> None:
        self._record, self._effects, self._words = record, record.effects, record.words
        self.scale = record.effects.scale

    def _state(self) -> dict[str, Any]:
        return {"effects": self._effects, "words": self._words}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(EffectsRecord(state["effects"], state["words"]))

    def __repr__(self) -> str:
        return f"<AverageEffectResults: see summary()>\n{self.summary_frame()}"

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
            and ``ci_upper``. For a ratio, ``std_err`` is that of its log.
        """
        return self._effects.frame(self._effects.estimates.table(alpha))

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
            and its ``observed`` mean, which is not adjusted.
        """
        effects = self._effects
        table = effects.means.table(alpha).drop(columns=["statistic", "pvalue"])
        table = table.assign(n=effects.counts.whole[0], observed=effects.counts.mean[0])
        index = pd.Index(effects.arms, name="arm", tupleize_cols=False)
        return table.rename(columns={"coef": "mean"}).set_axis(index)

    def _cells(self, style: Style) -> Cells:
        return Cells(self._effects, self._effects.estimates.table(style.alpha), self._words, style)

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
        chosen, words = Style.read(alpha, digits, style), self._words
        tables = average_tables(self._cells(chosen), yname)
        notes = [_ADJUSTED, *no_interval_notes(self._effects.reasons), *words.cautions]
        return chosen.report(title, "Average Effect", words.header(yname, chosen), tables, notes)

    def plot(
        self,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        yname: str | None = None,
        digits: int | None = None,
    ) -> Any:
        """Draw a forest plot of the arms against the reference.

        Parameters
        ----------
        alpha, yname, digits
            As in `summary`.
        ax : matplotlib Axes, optional
            Where to draw the intervals. The columns of text stand beside it.

        Returns
        -------
        matplotlib Figure
        """
        layout = EffectsTable(self._cells(Style.read(alpha, digits)))
        return forest.draw(layout.forest(self._effects.shown_others, yname, ""), ax)


class SubgroupResults(SaveableResults):
    """The effects within subgroups; see `SDLearningResults.subgroup_effects`.

    Attributes
    ----------
    scale : {"difference", "ratio", "odds_ratio"}
        The scale of the effects, and of the interaction tests.
    joint : bool
        Whether the intervals are simultaneous.
    overall : AverageEffectResults
        The effects over all patients.
    """

    _kind = "subgroup_effects"

    def __init__(self, record: EffectsRecord) -> None:
        found = record.subgroups
        assert found is not None
        self._record, self._found, self._words = record, found, record.words
        self.scale, self.joint = found.effects.scale, found.joint
        self.overall = AverageEffectResults(EffectsRecord(found.overall, record.words))

    def _state(self) -> dict[str, Any]:
        return {"subgroups": self._found, "words": self._words}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(EffectsRecord(state["subgroups"].overall, state["words"], state["subgroups"]))

    def __repr__(self) -> str:
        return f"<SubgroupResults: see summary()>\n{self.summary_frame()}"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each level and each arm but the reference, in the levels' order.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``variable``, ``level`` and its ``n`` over all arms; the columns of
            `AverageEffectResults.summary_frame`; ``pvalue_adj`` if `joint`; the variable's
            ``pvalue_interaction``; the observed ``n_arm``, ``mean_arm``, ``n_versus`` and
            ``mean_versus``, and ``events_arm`` and ``events_versus`` if the outcome has events;
            and a ``note`` that says why an interval is missing.
        """
        found, effects = self._found, self._found.effects
        table, counts = effects.frame(found.table(alpha)), effects.counts
        sets, arms = np.array(effects.cells).T
        variables, levels = zip(*(found.sets[k] for k in sets), strict=True)
        table.insert(0, "n", counts.whole.sum(axis=1)[sets])
        table.insert(0, "level", pd.Series(list(levels), dtype=object))
        table.insert(0, "variable", [one.name for one in variables])
        table["pvalue_interaction"] = [one.pvalue for one in variables]
        for side, arm in (("arm", arms), ("versus", effects.versus)):
            table[f"n_{side}"] = counts.whole[sets, arm]
            table[f"mean_{side}"] = counts.mean[sets, arm]
            if counts.events is not None:
                table[f"events_{side}"] = counts.events[sets, arm]
        return table.assign(note=effects.reasons)

    def _caveats(self, layout: EffectsTable, style: Style) -> list[str]:
        """What a reader of either the table or the plot must be told."""
        effects = self._found.effects
        notes = []
        if self.joint:
            notes.append(f"The subgroups' {style.level} intervals are simultaneous.")
        if len(effects.arms) > 2:
            notes.append("Each interaction test is over all arms.")
        if any(effects.reasons):
            notes.append("The interaction tests leave out the levels that have no interval.")
        return notes + [
            f"{label} is missing in {variable.n_missing} row(s), which are in none of its levels."
            for variable, label in zip(layout.variables, layout.labels, strict=True)
            if variable.n_missing
        ]

    def summary(
        self,
        alpha: float = 0.05,
        *,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        title: str | None = None,
        yname: str | None = None,
        digits: int | None = None,
        style: StyleName = "full",
    ) -> Report:
        """Each level's patients, outcomes and effect, and each variable's interaction test.

        Parameters
        ----------
        alpha, title, yname, digits, style
            As in `SDLearningResults.summary`.
        xname : dict or list, optional
            Labels to print: from some of the variables' names to their labels, or one for each.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        chosen, words = Style.read(alpha, digits, style), self._words
        layout = EffectsTable.of(self._found, words, chosen, xname)
        notes = [_ADJUSTED, *self._caveats(layout, chosen)]
        if not self.joint:
            notes.append(
                "Intervals are one at a time. Whether levels differ is for the interaction test "
                "to say, not for which intervals exclude no effect."
            )
        elif not chosen.journal:
            notes.append("The levels' p-values are adjusted to match their intervals.")
        notes += [*no_interval_notes(self._found.effects.reasons), *words.cautions]
        facts, tables = words.header(yname, chosen), layout.tables(yname)
        return chosen.report(title, "Subgroup Effects", facts, tables, notes)

    def plot(
        self,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        arm: Any = None,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        digits: int | None = None,
    ) -> Any:
        """Draw the forest plot, with columns of counts, estimates and interaction tests.

        Parameters
        ----------
        alpha, xname, yname, digits
            As in `summary`.
        ax : matplotlib Axes, optional
            Where to draw the intervals. The columns of text stand beside it, and need about six
            inches. By default the figure is sized to fit.
        arm : label, optional
            One arm only. By default each level has a row for every arm but the reference.

        Returns
        -------
        matplotlib Figure
        """
        chosen, shown = Style.read(alpha, digits), _shown_arms(self._found.effects, arm)
        layout = EffectsTable.of(self._found, self._words, chosen, xname)
        note = " ".join(["Effects are adjusted for covariates.", *self._caveats(layout, chosen)])
        return forest.draw(layout.forest(shown, yname, note), ax)
