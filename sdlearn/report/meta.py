"""The tables, the words and the forest plot of a meta-analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.evaluation.trial_rows import MetaTable, PooledRow
from sdlearn.options import listing
from sdlearn.report import canvas, forest
from sdlearn.report.caption import Caption
from sdlearn.report.footnote import with_footnote
from sdlearn.report.style import Style
from sdlearn.report.tables import Table

POOLING = {
    True: "random effects by REML, with Hartung and Knapp's intervals",
    False: "one common effect, which takes the trials to differ only by chance",
}
WITHIN = (
    "The intercept is the effect at each trial's own means. The slopes compare patients within "
    "trials, so randomisation protects them."
)
BETWEEN = (
    "A slope between trials is that of their average effects on their means of one term at a time. "
    "It compares trials, which differ in much else, and does not say which patients benefit."
)
SPREAD = (
    "τ is the standard deviation of the trials' true values, and I² the share of their estimates' "
    "variance that is not chance. The prediction interval is for the true value in a new trial."
)
FEW_TRIALS = (
    "With two or three trials τ is all but unknown. The intervals allow for that, and "
    "can be very wide."
)
RARE_EVENTS = (
    "Most trials have under five events in some arm. Pooling by their variances then pulls the "
    "effect towards none. Check it by Mantel-Haenszel, with the trials as strata."
)
GAIN, CALIBRATION = "Gain over the best single arm", "Calibration slope"
LEFT_OUT = (
    "Each trial judges the rule, and the single arm, that the others chose. A positive gain "
    "favours the rule. A calibration slope of 1 means that the others' slopes hold in the trial, "
    "and 0 that they say nothing of it. The trials teach each other's rules, so the pooled "
    "variances are doubled."
)


def narrow_notes(rows: Sequence[PooledRow]) -> list[str]:
    if not (terms := [one.term for one in rows if one.pooling.is_narrower_than_common]):
        return []
    where = "" if rows[0].pooling.moderator is None else " between trials"
    return [
        f"For {listing(dict.fromkeys(terms))}{where}, the trials agree more closely than chance "
        "predicts. So the interval is narrower than under effects='common', which is safer here."
    ]


def pair_name(table: MetaTable, row: PooledRow, caption: Caption) -> str:
    arms = caption.arm_names(table.arms)
    return "" if row.arm == row.versus else f"{arms[row.arm]} vs {arms[row.versus]}"


def _frame(rows: Sequence[PooledRow], style: Style) -> pd.DataFrame:
    return pd.DataFrame([one.pooling.row(style.alpha) for one in rows])


def estimates(
    title: str, table: MetaTable, rows: Sequence[PooledRow], labels: Sequence[str], style: Style
) -> Table:
    use_t, frame = rows[0].pooling.is_random, _frame(rows, style)
    return style.estimates(
        title, labels, frame if use_t else frame.drop(columns="df"), use_t, table.measure
    )


def _prediction(line: Any, table: MetaTable, style: Style) -> str:
    if np.isnan(line.pi_lower):
        return ""
    ends = table.measure.values(np.array([line.pi_lower, line.pi_upper]))
    error = line.std_err * (min(ends[0], 1.0) if table.measure.ratio else 1.0)
    return " to ".join(style.number(end, error) for end in ends)


def spread(
    title: str, table: MetaTable, rows: Sequence[PooledRow], labels: Sequence[str], style: Style
) -> Table:
    head = [
        "",
        "Trials",
        "I²",
        "τ" + " of log" * table.measure.ratio,
        f"{style.level} prediction interval",
    ]
    cells = [
        [
            label,
            str(line.n_trials),
            "" if np.isnan(line.i2) else f"{line.i2:.0%}",
            style.number(line.tau, line.std_err),
            _prediction(line, table, style),
        ]
        for label, line in zip(labels, _frame(rows, style).itertuples(), strict=True)
    ]
    pooling = rows[0].pooling
    width = 3 if not pooling.is_random else 5 if pooling.moderator is None else 4
    return Table(title, head[:width], [one[:width] for one in cells])


def by_trial(title: str, table: MetaTable, row: PooledRow, style: Style) -> Table:
    cells = [
        [
            str(table.trials[k]),
            str(table.sizes[k]),
            style.interval(line, table.measure),
            f"{line.weight:.0%}",
        ]
        for k, line in zip(row.trials, row.each(style.alpha).itertuples(), strict=True)
    ]
    return Table(
        title, ["", "Rows", style.interval_head(table.measure.head("Estimate")), "Weight"], cells
    )


def draw_forest(
    table: MetaTable,
    row: PooledRow,
    between: PooledRow | None,
    caption: Caption,
    style: Style,
    labels: tuple[str, bool],
    ax: Any,
    noted: bool,
) -> Any:
    """`labels` has that of the axis, and whether it is an effect, whose sign favours an arm."""
    measure, (label, is_effect) = table.measure, labels

    def line(name: str, size: str, one: Any, weight: str = "", **look: Any) -> forest.Row:
        point = tuple(measure.values(np.array([one.coef, one.ci_lower, one.ci_upper])))
        return forest.Row([name, size], [style.interval(one, measure), weight], point, **look)

    each, (pooled,) = row.each(style.alpha), _frame([row], style).itertuples()
    lines = [forest.Row(["Within trials", ""], ["", ""])]
    for k, one in zip(row.trials, each.itertuples(), strict=True):
        share = one.weight / each.weight.max()
        lines.append(
            line(
                str(table.trials[k]),
                str(table.sizes[k]),
                one,
                f"{one.weight:.0%}",
                share=share,
                indented=True,
            )
        )
    total = str(sum(table.sizes[k] for k in row.trials))
    lines.append(line("Pooled", total, pooled, overall=True, indented=True))
    if text := _prediction(pooled, table, style):
        point = tuple(measure.values(np.array([pooled.coef, pooled.pi_lower, pooled.pi_upper])))
        lines.append(forest.Row(["A new trial", ""], [text, ""], point, 0, 0.0, indented=True))
    if between is not None:
        (across,) = _frame([between], style).itertuples()
        lines.append(line("Between trials", "", across, series=1))
    arms = caption.arm_names(table.arms)
    sides = [f"Favours {arms[k]}" for k in (row.versus, row.arm)][:: 1 if caption.maximize else -1]
    lacking = [str(one) for k, one in enumerate(table.trials) if k not in row.trials]
    notes = [f"No estimate in: {', '.join(lacking)}."] * bool(lacking)
    notes += [f"τ = {pooled.tau:.3g}, I² = {pooled.i2:.0%}."] * row.pooling.has_tau
    notes += narrow_notes([row]) + [BETWEEN] * (between is not None)
    header = forest.Row(
        ["Trial", "Rows"], [style.interval_head(measure.head("Estimate")), "Weight"]
    )
    favours = (sides[0], sides[1]) if is_effect else ("Smaller", "Larger")
    note = caption.footnote.after(*notes, *table.notes).shown_if(noted)
    return forest.draw(forest.Forest(header, lines, label, favours, measure.ratio, note), ax)


def draw_bubbles(
    table: MetaTable, row: PooledRow, caption: Caption, term: str, ax: Any, noted: bool
) -> Any:
    pooling, own, measure = row.pooling, canvas.axes(ax), table.measure
    x, shares = np.asarray(pooling.moderator), pooling.shares
    own.scatter(
        x, measure.values(pooling.values), 300 * shares / shares.max(), canvas.colour(0), alpha=0.5
    )
    ends = np.array([x.min(), x.max()])
    line = shares @ pooling.values + pooling.estimate * (ends - shares @ x)
    own.plot(ends, measure.values(line), color=canvas.colour(1))
    own.axhline(measure.values(0.0), color=canvas.GREY, linewidth=0.8, zorder=0)
    if measure.ratio:
        own.set_yscale("log")
        canvas.ratio_axis(own, "y")
    title = f"Between trials: {pair_name(table, row, caption)}"
    figure = canvas.finish(own, f"The trial's mean of {term}", table.label, title)
    return with_footnote(figure, ax, caption.footnote.after(*table.notes).shown_if(noted))
