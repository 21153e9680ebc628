"""The average effect and the effects within subgroups, as users hold them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.evaluation.effects import Effects
from sdlearn.evaluation.hypotheses import NO_MORE_TESTS, Hypotheses
from sdlearn.evaluation.prognosis import Prognosis
from sdlearn.evaluation.subgroups import Subgroups
from sdlearn.report import forest
from sdlearn.report.average import EffectsCaption
from sdlearn.report.effects import (
    Cells,
    EffectsTable,
    average_tables,
    no_interval_notes,
    noninferiority_table,
    other_effects_table,
    prognosis_table,
)
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report
from sdlearn.results.saving import SaveableResults
from sdlearn.results.tables import chosen_arm

_ADJUSTED = (
    "Effects are adjusted for the model's covariates and count all patients alike, so they need "
    "not equal the comparison of the observed columns."
)
_ADJUSTMENTS = {
    "dunnett": "P-values and intervals are Dunnett's: they hold for all the comparisons together.",
    "holm": "P-values are Holm's. No intervals match them, so those shown hold one at a time.",
}
_SAVED = ("effects", "words", "hypotheses", "beside", "competing")
_SHRUNKEN = (
    "Shrunken effects are pulled towards the overall one, under a horseshoe prior. Their intervals "
    "cover on average over the levels, and less often for a level that truly stands apart."
)
_KAPLAN_MEIER = (
    "The observed columns are Kaplan-Meier estimates; with competing events, Aalen-Johansen."
)
_WEAK = (
    "The covariates hardly predict the outcome, so these groups are largely noise, and change "
    "with the seed. Draw no conclusion from them."
)
_PROGNOSIS = "The groups come from a held-out prognosis that never saw the arms."
_ESTIMATE = ["effect", "std_err", "ci_lower", "ci_upper"]
_OTHER_METHODS = {"unadjusted": "Unadjusted", "ancova": "ANCOVA"}


def _about(words: EffectsCaption) -> list[str]:
    return [_ADJUSTED] if words.method != "unadjusted" and words.target == "all" else []


def _shown_arms(effects: Effects, arm: Any) -> list[int]:
    if arm is None:
        return effects.shown_others
    return [chosen_arm(effects.arms, effects.versus, arm)]


@dataclass(frozen=True, eq=False)
class EffectsRecord:
    """The effects over all patients, the words of their tables, and those in any subgroups.

    `beside` has the same effects by other methods, and `competing` those on a competing event.
    `prognosis` is there for risk groups.
    """

    effects: Effects
    words: EffectsCaption
    subgroups: Subgroups | None = None
    hypotheses: Hypotheses = NO_MORE_TESTS
    beside: dict[str, Effects] | None = None
    competing: Effects | None = None
    prognosis: Prognosis | None = None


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
        return {name: getattr(self._record, name) for name in _SAVED}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(EffectsRecord(**{name: state[name] for name in _SAVED}))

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
            and ``ci_upper``. For a ratio, ``std_err`` is that of its log. With `adjust` also
            ``pvalue_adj``; with a margin also ``margin``, the one-sided ``pvalue_noninferiority``,
            and ``noninferior``, which is its verdict at half of `alpha`.
        """
        return self._effects.frame(self._table(alpha))

    def _table(self, alpha: float) -> pd.DataFrame:
        return self._record.hypotheses.table(
            self._effects.estimates, self.scale != "difference", alpha
        )

    def _test_notes(self) -> list[str]:
        asked = self._record.hypotheses
        notes = [] if asked.adjust is None else [_ADJUSTMENTS[asked.adjust]]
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
            and its ``observed`` mean, which is not adjusted.
        """
        effects = self._effects
        table = effects.means.table(alpha).drop(columns=["statistic", "pvalue"])
        table = table.assign(n=effects.counts.whole[0], observed=effects.counts.mean[0])
        index = pd.Index(effects.arms, name="arm", tupleize_cols=False)
        return table.rename(columns={"coef": "mean"}).set_axis(index)

    def _cells(self, style: Style) -> Cells:
        return Cells(self._effects, self._table(style.alpha), self._words, style)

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
        record, cells = self._record, self._cells(chosen)
        tables = average_tables(cells, yname)
        if record.hypotheses.boundary is not None:
            tables.insert(1, noninferiority_table(cells))
        if record.competing is not None:
            tables.append(
                other_effects_table(
                    "The same for the competing event", {"": record.competing}, words, chosen
                )
            )
        if record.beside and not chosen.journal:
            named = {_OTHER_METHODS[method]: one for method, one in record.beside.items()}
            tables.append(
                other_effects_table(
                    "By other methods, one comparison at a time", named, words, chosen
                )
            )
        notes = [
            *_about(words),
            *([_KAPLAN_MEIER] if self._effects.counts.kaplan_meier else []),
            *self._test_notes(),
            *no_interval_notes(self._effects.reasons),
            *words.notes,
        ]
        return chosen.report(title, "Average Effect", words.header(yname, chosen), tables, notes)

    def plot(
        self,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        yname: str | None = None,
        digits: int | None = None,
        xlim: tuple[float, float] | None = None,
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

        Returns
        -------
        matplotlib Figure
        """
        layout = EffectsTable(self._cells(Style.read(alpha, digits)))
        drawn = layout.forest(
            self._effects.shown_others, yname, " ".join([*self._test_notes(), self._words.footnote])
        )
        return forest.draw(
            replace(
                drawn,
                xlim=forest.read_xlim(xlim, drawn.ratio),
                margin=self._record.hypotheses.boundary,
            ),
            ax,
        )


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
        return {"subgroups": self._found, "words": self._words, "prognosis": self._record.prognosis}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(
            EffectsRecord(
                state["subgroups"].overall,
                state["words"],
                state["subgroups"],
                prognosis=state["prognosis"],
            )
        )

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
            and a ``note`` that says why an interval is missing. With `shrink`, the estimate, its
            error and its interval are shrunken, and the plain ones, to which the test refers, are
            in ``plain_effect`` and so on. Risk groups add their ``predicted`` and ``observed``
            means, and the ``difference`` and ``ratio`` with their ends.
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
        if found.shrunken is not None:
            shrunken = effects.frame(found.shrunken.table(alpha))[_ESTIMATE]
            table = table.assign(**table[_ESTIMATE].add_prefix("plain_")).assign(**shrunken)
        if (prognosis := self._record.prognosis) is not None:
            table = table.assign(
                predicted=prognosis.predicted[sets], observed=prognosis.observed[sets]
            )
            for one in filter(None, (found, prognosis.other)):
                name, own = one.effects.scale, one.effects.frame(one.table(alpha))
                table[[name, f"{name}_lower", f"{name}_upper"]] = own[
                    ["effect", "ci_lower", "ci_upper"]
                ]
        return table.assign(note=effects.reasons)

    def _caveats(self, layout: EffectsTable, style: Style, one_arm: bool = False) -> list[str]:
        """What a reader of either the table or the plot must be told."""
        effects = self._found.effects
        notes = [] if self._found.shrunken is None else [_SHRUNKEN]
        notes += [_KAPLAN_MEIER] if effects.counts.kaplan_meier else []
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
        chosen, words = Style.read(alpha, digits, style), self._words
        layout = EffectsTable.of(self._found, words, chosen, xname)
        notes = [*_about(words), *self._caveats(layout, chosen)]
        if not self.joint and layout.plain is None:
            notes.append(
                "Intervals are one at a time. Whether levels differ is for the interaction test "
                "to say, not for which intervals exclude no effect."
            )
        elif self.joint and not chosen.journal:
            notes.append("The levels' p-values are adjusted to match their intervals.")
        notes += [*no_interval_notes(self._found.effects.reasons), *words.notes]
        facts, tables = words.header(yname, chosen), layout.tables(yname)
        if (prognosis := self._record.prognosis) is not None:
            if prognosis.other is not None:
                tables += EffectsTable.of(prognosis.other, words, chosen, xname).tables(yname)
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

        Returns
        -------
        matplotlib Figure
        """
        chosen, shown = Style.read(alpha, digits), _shown_arms(self._found.effects, arm)
        layout = EffectsTable.of(self._found, self._words, chosen, xname)
        note = " ".join([*self._caveats(layout, chosen, len(shown) == 1), self._words.footnote])
        drawn = layout.forest(
            shown, yname, ("The plain estimates are in grey. " if layout.plain else "") + note
        )
        return forest.draw(replace(drawn, xlim=forest.read_xlim(xlim, drawn.ratio)), ax)
