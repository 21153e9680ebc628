"""Average and subgroup effects as tables, and as the rows of a forest plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.evaluation.effects import (
    FEW_CLUSTERS,
    FEW_ROWS,
    LEAST_CLUSTERS,
    LEAST_ROWS,
    NO_EVENTS,
    NO_FIT,
    NO_VARIATION,
    NOT_FOLLOWED,
    ONLY_EVENTS,
    OUT_OF_RANGE,
    Effects,
)
from sdlearn.evaluation.prognosis import Prognosis
from sdlearn.evaluation.subgroups import Subgroups, Variable
from sdlearn.facts import Fact, p_clause, p_value
from sdlearn.report.caption import Caption
from sdlearn.report.footnote import Footnote
from sdlearn.report.forest import Forest, Row
from sdlearn.report.labels import relabelled
from sdlearn.report.numbers import level_text, measured
from sdlearn.report.rule import brief
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

_OVERALL = "Overall"
_AMONG = {"all": "all patients", "treated": "the treated", "overlap": "the overlap population"}
_NO_INTERVAL = {
    FEW_ROWS: f"A level with fewer than {LEAST_ROWS} patients in an arm is too small for "
    "an interval.",
    FEW_CLUSTERS: f"An interval needs at least {LEAST_CLUSTERS} clusters in each arm.",
    NO_EVENTS: "A ratio has no estimate where an arm has no events: use scale='difference'.",
    ONLY_EVENTS: "This scale has no estimate where everyone in an arm had the event: use "
    "scale='difference'.",
    OUT_OF_RANGE: "An adjusted mean can fall outside the range of a ratio's scale where there "
    "are few events: use scale='difference'.",
    NO_VARIATION: "An interval needs the outcome to vary within each arm.",
    NO_FIT: "An effect is not estimable if its model cannot be fitted, if no stratum compares "
    "the two arms, or if its ratio is zero or infinite.",
    NOT_FOLLOWED: "A level has no estimate if an arm's follow-up there ends before the "
    "horizon. An earlier horizon would give one.",
}


def no_interval_notes(reasons: Sequence[str]) -> list[str]:
    return [text for reason, text in _NO_INTERVAL.items() if reason in reasons]


@dataclass(frozen=True, eq=False)
class Cells:
    """The text for one `Effects`. `table` has its estimates, as logs on a ratio scale."""

    effects: Effects
    table: pd.DataFrame
    caption: Caption
    style: Style
    decimals_of: Effects | None = None

    @cached_property
    def _rows(self) -> dict[tuple[int, int], tuple[Any, str]]:
        pairs = zip(self.table.itertuples(), self.effects.reasons, strict=True)
        return dict(zip(self.effects.cells, pairs, strict=True))

    @property
    def arms(self) -> list[str]:
        return self.caption.arm_names(self.effects.arms)

    def pair(self, arm: int) -> str:
        return f"{self.arms[arm]} vs {self.arms[self.effects.versus]}"

    @property
    def observed_head(self) -> str:
        counts = self.effects.counts
        unit = "n" if counts.seen is None else "n with outcome"
        if counts.clusters is not None:
            unit = "patients" if self.caption.by_visit else "rows, clusters"
            unit += "" if counts.seen is None else " with outcome"
        if counts.events is None or (counts.clusters is not None and not counts.kaplan_meier):
            return f"{self.caption.quantity_with_unit} ({unit})"
        return (
            f"{self.caption.quantity} (events/{unit})"
            if counts.kaplan_meier
            else f"events/{unit} (%)"
        )

    def observed(self, k: int, arm: int) -> str:
        counts = self.effects.counts
        rows, mean = counts.with_outcome[k, arm], counts.mean[k, arm]
        size = f"{rows:.0f}"
        if counts.clusters is not None:
            size = ("" if self.caption.by_visit else f"{size}, ") + f"{counts.clusters[k, arm]:.0f}"
        if counts.events is not None and not np.isnan(events := counts.events[k, arm]):
            if counts.kaplan_meier:
                size = f"{events:.0f}/{size}"
            elif counts.clusters is None:
                return f"{events:.0f}/{size}" + (f" ({100 * mean:.1f})" if rows else "")
        return f"{self.mean(mean) or '-'} ({size})"

    def mean(self, value: float) -> str:
        return brief(value, self._error, self.style)

    @cached_property
    def _error(self) -> float | None:
        """One for a whole column, so that its decimals agree."""
        errors = (self.decimals_of or self.effects).means.std_err
        return None if np.isnan(errors).all() else float(np.nanmedian(errors))

    def interval(self, k: int, arm: int) -> str:
        row, reason = self._rows[k, arm]
        short = Style(self.style.alpha, self.style.digits, journal=True)
        return reason or short.interval(row, self.caption.scale(self.effects), self._effect_error)

    @cached_property
    def _effect_error(self) -> float | None:
        """One for a whole column, so that its decimals agree."""
        estimates = (self.decimals_of or self.effects).estimates
        errors = estimates.std_err
        if self.effects.scale != "difference":
            errors = errors * np.exp(np.minimum(estimates.values, 0))
        return None if np.isnan(errors).all() else float(np.nanmedian(errors))

    def pvalue(self, k: int, arm: int) -> str:
        row = self._rows[k, arm][0]
        return p_value(getattr(row, "pvalue_adj", row.pvalue))

    def point(self, k: int, arm: int) -> tuple[float, float, float] | None:
        row, reason = self._rows[k, arm]
        ends = np.array([row.coef, row.ci_lower, row.ci_upper])
        return None if reason else tuple(self.caption.scale(self.effects).values(ends))


def average_tables(cells: Cells, yname: Any) -> list[Table]:
    effects, caption, style = cells.effects, cells.caption, cells.style
    scale, label = caption.scale(effects), caption.label(effects, yname)
    columns = {
        f"Observed {cells.observed_head}": [cells.observed(0, k) for k in range(len(cells.arms))]
    }
    columns |= _estimates_by_arm(cells)
    tests = {
        f"{name} p": dict(zip(effects.others, map(p_value, pvalues), strict=True))
        for name, pvalues in effects.tests.values()
    }
    by_arm = [[cells.arms[k], *(one[k] for one in columns.values())] for k in effects.shown_arms]
    if style.journal:
        for k, row in zip(effects.shown_arms, by_arm, strict=True):
            row += (
                ["reference", ""]
                if k == effects.versus
                else [cells.interval(0, k), cells.pvalue(0, k)]
            )
            row += [one.get(k, "") for one in tests.values()]
        return [Table(label, ["", *columns, style.interval_head(scale.name), "p", *tests], by_arm)]
    use_t = bool(np.isfinite(effects.estimates.df).any())
    table = cells.table.assign(df=effects.estimates.df) if use_t else cells.table
    table = table.assign(pvalue=table.get("pvalue_adj", table.pvalue))
    table = table.iloc[[effects.others.index(arm) for arm in effects.shown_others]]
    pairs = list(map(cells.pair, effects.shown_others))
    has_means = not np.isnan(effects.means.values).all()
    among = f", if {_AMONG[caption.target]} had received it" * has_means
    tables = [
        style.estimates(label, pairs, table, use_t, scale, "effect"),
        Table(f"Each arm{among}", ["", *columns], by_arm),
    ]
    rows = [[cells.pair(k), *(one[k] for one in tests.values())] for k in effects.shown_others]
    return tables + [Table("Tests of no effect", ["", *tests], rows)] * bool(tests)


def _estimates_by_arm(cells: Cells) -> dict[str, list[str]]:
    """A column of means, or of median times, if there are any."""
    effects, caption, style = cells.effects, cells.caption, cells.style
    name = f"{'Adjusted' if caption.is_adjusted else 'Estimated'} {caption.quantity_with_unit}"
    ends = effects.means.table(style.alpha)[["coef", "ci_lower", "ci_upper"]].to_numpy()
    texts = [list(map(cells.mean, row)) for row in ends]
    if effects.medians is not None:
        name, ends = "Median time", effects.medians.table(style.alpha)
        ends = np.where(np.isinf(ends[:, [1]]), [np.inf, np.nan, np.nan], ends)
        texts = [[_time(one, style) for one in row] for row in ends]
    column = [f"{mean} ({lower} to {upper})" if lower else mean for mean, lower, upper in texts]
    return {style.interval_head(name): column} if any(column) else {}


def _time(value: float, style: Style) -> str:
    if not np.isfinite(value):
        return "" if np.isnan(value) else "not reached"
    return measured(value) if style.digits is None else style.number(value)


def average_facts(
    effects: Effects, caption: Caption, style: Style, label: str = "Average effect"
) -> list[Fact]:
    """A header's lines."""
    arms, shown = caption.arm_names(effects.arms), caption.scale(effects)
    table, lines = effects.estimates.table(style.alpha), []
    for row, arm, reason in zip(table.itertuples(), effects.others, effects.reasons, strict=True):
        text = f"not estimated ({reason})"
        if not reason:
            interval = style.interval(row, shown).replace("(", f"({style.level} CI ")
            text = (f"{shown.name} " if shown.ratio else "") + f"{interval}, {p_clause(row.pvalue)}"
        lines.append((f"{arms[arm]} vs {arms[0]}: " if len(arms) > 2 else "") + text)
    if style.journal:
        return [(label, "; ".join(lines))]
    return [("" if k else label, line) for k, line in enumerate(lines)]


def noninferiority_table(cells: Cells) -> Table:
    effects, rows = cells.effects, []
    for arm in effects.shown_others:
        row = cells.table.iloc[effects.others.index(arm)]
        verdict = "non-inferior" if row.noninferior else "not shown"
        rows.append(
            [cells.pair(arm), f"{row.margin:g}", p_value(row.pvalue_noninferiority), verdict]
        )
    return Table(
        "Non-inferiority", ["", "Margin", "One-sided p", f"At {50 * cells.style.alpha:g}%"], rows
    )


def other_effects_table(
    title: str, versions: Mapping[str, Effects], caption: Caption, style: Style
) -> Table:
    """The same comparisons by other methods, or of another event."""
    rows, first = [], next(iter(versions.values()))
    for name, effects in versions.items():
        cells = Cells(effects, effects.estimates.table(style.alpha), caption, style, first)
        for arm in effects.shown_others:
            pair = cells.pair(arm) if len(effects.arms) > 2 or not name else ""
            label = ", ".join(filter(None, [name, pair]))
            rows.append([label, cells.interval(0, arm), cells.pvalue(0, arm)])
    return Table(title, ["", style.interval_head(caption.scale(first).name), "p"], rows)


def prognosis_table(prognosis: Prognosis, layout: EffectsTable) -> Table:
    cells, quantity = layout.levels, layout.overall.caption.quantity_with_unit
    assert cells is not None
    pairs = zip(layout.variables[0].levels, prognosis.predicted, prognosis.observed, strict=True)
    rows = [
        [str(level), cells.mean(predicted), cells.mean(observed)]
        for level, predicted, observed in pairs
    ]
    return Table(
        "Each group, over all arms", ["", f"Predicted {quantity}", f"Observed {quantity}"], rows
    )


@dataclass(frozen=True, eq=False)
class EffectsTable:
    """The lines that the subgroups' table and their plot share."""

    overall: Cells
    levels: Cells | None = None
    variables: Sequence[Variable] = ()
    labels: Sequence[str] = ()
    plain: Cells | None = None  # where `levels` are shrunken
    pvalues: Sequence[float] = ()  # in the place of the variables' own

    @classmethod
    def of(cls, subgroups: Subgroups, caption: Caption, style: Style, xname: Any) -> EffectsTable:
        table = subgroups.overall.estimates.table(style.alpha)
        overall = Cells(subgroups.overall, table, caption, style, decimals_of=subgroups.effects)
        levels = Cells(subgroups.effects, subgroups.table(style.alpha), caption, style)
        names = [one.name for one in subgroups.variables]
        labels = relabelled(names, names, xname)
        if subgroups.shrunken is None:
            return cls(overall, levels, subgroups.variables, labels)
        shrunken = replace(
            levels, table=levels.table.assign(**subgroups.shrunken.table(style.alpha))
        )
        return cls(overall, shrunken, subgroups.variables, labels, levels)

    def lines(self, only: int | None = None) -> list[tuple[str, Cells | None, int, str]]:
        """A label, the cells and their set (or None for a heading), and an interaction's p.

        That is over all arms, or else for `only` one.
        """
        lines: list[tuple[str, Cells | None, int, str]] = [(_OVERALL, self.overall, 0, "")]
        sets = iter(range(sum(len(one.levels) for one in self.variables)))
        for k, (variable, label) in enumerate(zip(self.variables, self.labels, strict=True)):
            pvalue = self.pvalues[k] if self.pvalues else variable.pvalue
            if only is not None and variable.by_arm and not self.pvalues:
                pvalue = stats.f.sf(*variable.by_arm[self.overall.effects.others.index(only)])
            lines.append((label, None, 0, p_value(pvalue) or "not tested"))
            lines += [(level_text(level), self.levels, next(sets), "") for level in variable.levels]
        return lines

    def _interval_head(self) -> str:
        cells = self.overall
        measure = cells.caption.scale(cells.effects).name
        return cells.style.interval_head(measure if self.plain is None else f"shrunken {measure}")

    def tables(self, yname: Any) -> list[Table]:
        first, plain, tables = self.overall, self.plain, []
        label, versus = first.caption.label(first.effects, yname), first.effects.versus
        tests = [] if first.style.journal else ["p"]
        extra = [first.style.interval_head("Before shrinking")] if plain else tests
        for arm in first.effects.shown_others:
            observed = [f"{first.arms[one]}, {first.observed_head}" for one in (arm, versus)]
            rows = []
            for text, cells, k, interaction in self.lines():
                if cells is None:
                    rows.append([text, *[""] * (3 + len(extra)), interaction])
                    continue
                is_level = cells is not first
                more = (
                    (plain if is_level else first).interval(k, arm)
                    if plain
                    else cells.pvalue(k, arm)
                )
                own = cells.observed(k, arm), cells.observed(k, versus), cells.interval(k, arm)
                rows.append(["  " * is_level + text, *own, *[more] * len(extra), ""])
            header = ["", *observed, self._interval_head(), *extra, "Interaction p"]
            tables.append(Table(f"{label}: {first.pair(arm)}", header, rows))
        return tables

    def forest(self, shown: Sequence[int], yname: Any, note: Footnote) -> Forest:
        """With several arms `shown`, each level has a row for each."""
        first, several, tested = self.overall, len(shown) > 1, bool(self.variables)
        versus, everyone = first.effects.versus, first.effects.counts.rows.sum()
        names = ["Arm" if several else first.arms[shown[0]], first.arms[versus]]
        header = Row(
            [
                "Subgroup" * tested,
                *[""] * several,
                *(f"{one}\n{first.observed_head}" for one in names),
            ],
            [self._interval_head().replace(" (", "\n("), "p for\ninteraction" if tested else "p"],
        )
        rows = []
        for text, cells, k, interaction in self.lines(None if several else shown[0]):
            if cells is None:
                rows.append(Row([text, *[""] * (2 + several)], ["", interaction]))
                continue
            is_level, share = cells is not first, cells.effects.counts.rows[k].sum() / everyone
            for position, arm in enumerate(shown):
                label, other = ("", "") if position else (text, cells.observed(k, versus))
                left = [label, *[first.arms[arm]] * several, cells.observed(k, arm), other]
                right = [cells.interval(k, arm), "" if tested else cells.pvalue(k, arm)]
                plain = self.plain.point(k, arm) if self.plain and is_level else None
                marker = cells.point(k, arm), position if several else None, share
                rows.append(
                    Row(left, right, *marker, overall=not is_level, indented=is_level, plain=plain)
                )
        sides = f"Favours {names[1]}", f"Favours {'the arm' if several else names[0]}"
        ratio = first.effects.scale != "difference"
        label = first.caption.label(first.effects, yname) + " (log scale)" * ratio
        return Forest(
            header, rows, label, sides if first.caption.maximize else sides[::-1], ratio, note
        )
