"""The effects within subgroups, as users hold them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.analysis.effects import EffectsRecord
from sdlearn.evaluation.effects import Effects
from sdlearn.report import forest
from sdlearn.report.effects import EffectsTable, no_interval_notes, prognosis_table
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report
from sdlearn.results.effects import KAPLAN_MEIER, AverageEffectResults, reading_notes, score_notes
from sdlearn.results.saving import SaveableResults
from sdlearn.results.tables import chosen_arm

_SHRUNKEN = (
    "Shrunken effects are pulled towards the overall one, under a horseshoe prior. Their intervals "
    "cover on average over the levels, and less often for a level that truly stands apart."
)
_WEAK = (
    "The covariates hardly predict the outcome, so these groups are largely noise, and change "
    "with the seed. Draw no conclusion from them."
)
_PROGNOSIS = "The groups come from a held-out prognosis that never saw the arms."
_ESTIMATE = ["effect", "std_err", "ci_lower", "ci_upper"]


def _shown_arms(effects: Effects, arm: Any) -> list[int]:
    if arm is None:
        return effects.shown_others
    return [chosen_arm(effects.arms, effects.versus, arm)]


class SubgroupResults(SaveableResults):
    """The effects within subgroups; see `SDLearningResults.subgroup_effects`.

    Attributes
    ----------
    scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}
        The scale of the effects, and of the interaction tests.
    joint : bool
        Whether the intervals are simultaneous.
    overall : AverageEffectResults
        The effects over all patients.
    """

    _kind = "subgroup_effects"

    def __init__(self, record: EffectsRecord) -> None:
        subgroups = record.subgroups
        assert subgroups is not None
        self._record, self._subgroups, self._caption = record, subgroups, record.caption
        self.scale, self.joint = subgroups.effects.scale, subgroups.joint
        self.overall = AverageEffectResults(EffectsRecord(subgroups.overall, record.caption))

    def _state(self) -> dict[str, Any]:
        return {
            "subgroups": self._subgroups,
            "caption": self._caption,
            "prognosis": self._record.prognosis,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        parts = state["subgroups"].overall, state["caption"], state["subgroups"]
        return cls(EffectsRecord(*parts, prognosis=state["prognosis"]))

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
            and a ``note`` that says why an interval is missing. With `shrink`, the estimate, its
            error and its interval are shrunken, and the plain ones, to which the test refers, are
            in ``plain_effect`` and so on. Risk groups add their ``predicted`` and ``observed``
            means, and the ``difference`` and ``ratio`` with their ends.
        """
        subgroups, effects = self._subgroups, self._subgroups.effects
        table, counts = effects.frame(subgroups.table(alpha)), effects.counts
        sets, arms = np.array(effects.cells).T
        variables, levels = zip(*(subgroups.sets[k] for k in sets), strict=True)
        table.insert(0, "n", counts.whole.sum(axis=1)[sets])
        table.insert(0, "level", pd.Series(list(levels), dtype=object))
        table.insert(0, "variable", [one.name for one in variables])
        table["pvalue_interaction"] = [one.pvalue for one in variables]
        for side, arm in (("arm", arms), ("versus", effects.versus)):
            table[f"n_{side}"] = counts.whole[sets, arm]
            table[f"mean_{side}"] = counts.mean[sets, arm]
            if counts.events is not None:
                table[f"events_{side}"] = counts.events[sets, arm]
        if subgroups.shrunken is not None:
            shrunken = effects.frame(subgroups.shrunken.table(alpha))[_ESTIMATE]
            table = table.assign(**table[_ESTIMATE].add_prefix("plain_")).assign(**shrunken)
        if (prognosis := self._record.prognosis) is not None:
            table = table.assign(
                predicted=prognosis.predicted[sets], observed=prognosis.observed[sets]
            )
            for one in filter(None, (subgroups, prognosis.other)):
                name, own = one.effects.scale, one.effects.frame(one.table(alpha))
                table[[name, f"{name}_lower", f"{name}_upper"]] = own[
                    ["effect", "ci_lower", "ci_upper"]
                ]
        return table.assign(note=effects.reasons)

    def _caveats(self, layout: EffectsTable, style: Style, one_arm: bool = False) -> list[str]:
        """What a reader of either the table or the plot must be told."""
        effects = self._subgroups.effects
        notes = [] if self._subgroups.shrunken is None else [_SHRUNKEN]
        notes += [KAPLAN_MEIER] if effects.counts.kaplan_meier else []
        notes += score_notes(effects)
        if (prognosis := self._record.prognosis) is not None:
            notes += [_PROGNOSIS, *([_WEAK] if prognosis.is_weak else [])]
        if self.joint:
            notes.append(f"The subgroups' {style.level} intervals are simultaneous.")
        if len(effects.arms) > 2:
            alone = one_arm and all(one.by_arm for one in layout.variables)
            notes.append(
                f"Each interaction test is {'for these two arms' if alone else 'over all arms'}."
            )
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
        chosen, caption = Style.read(alpha, digits, style), self._caption
        layout = EffectsTable.of(self._subgroups, caption, chosen, xname)
        notes = [*reading_notes(caption, self._subgroups.overall), *self._caveats(layout, chosen)]
        if not self.joint and layout.plain is None:
            notes.append(
                "Intervals are one at a time. Whether levels differ is for the interaction test "
                "to say, not for which intervals exclude no effect."
            )
        elif self.joint and not chosen.journal:
            notes.append("The levels' p-values are adjusted to match their intervals.")
        notes += [*no_interval_notes(self._subgroups.effects.reasons), *caption.notes]
        facts, tables = caption.header(yname), layout.tables(yname)
        if (prognosis := self._record.prognosis) is not None:
            if prognosis.other is not None:
                tables += EffectsTable.of(prognosis.other, caption, chosen, xname).tables(yname)
            tables.append(prognosis_table(prognosis, layout))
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
        xlim: tuple[float, float] | None = None,
        notes: bool = True,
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
            One arm only. By default each level has a row for every arm but the reference. With
            one arm the interaction tests are for that arm alone.
        xlim : pair of floats, optional
            The ends of the axis. An interval that passes one gets an arrow.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        chosen, shown = Style.read(alpha, digits), _shown_arms(self._subgroups.effects, arm)
        layout = EffectsTable.of(self._subgroups, self._caption, chosen, xname)
        said = ["The estimates before shrinking are in grey."] if layout.plain else []
        note = self._caption.footnote.after(*said, *self._caveats(layout, chosen, len(shown) == 1))
        drawn = layout.forest(shown, yname, note.shown_if(notes))
        return forest.draw(replace(drawn, xlim=forest.read_xlim(xlim, drawn.ratio)), ax)
