"""A table of quantities that were pooled over trials, as users hold it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import pandas as pd

from sdlearn.evaluation.trial_rows import MetaTable, PooledRow
from sdlearn.exceptions import InputError
from sdlearn.options import check_option
from sdlearn.report import meta
from sdlearn.report.caption import Caption
from sdlearn.report.labels import relabelled
from sdlearn.report.style import Style
from sdlearn.results.tables import Parts, TableResults, chosen_arm

_ENDS = ["coef", "ci_lower", "ci_upper", "pi_lower", "pi_upper"]


def by_pair(table: MetaTable, caption: Caption) -> Iterator[tuple[str, list[PooledRow]]]:
    for pair, rows in groupby(table.rows, lambda row: meta.pair_name(table, row, caption)):
        yield pair, list(rows)


def chosen_row(table: MetaTable, term: Any, arm: Any) -> PooledRow:
    terms, first = tuple(dict.fromkeys(one.term for one in table.rows)), table.rows[0]
    check_option("term", term := terms[0] if term is None else term, terms)
    if first.arm == first.versus and arm is not None:
        raise InputError("This table is of all arms together. Leave arm out.")
    k = first.arm if first.arm == first.versus else chosen_arm(table.arms, first.versus, arm)
    for row in table.rows:
        if (row.term, row.arm) == (term, k):
            return row
    raise InputError(f"Too few trials estimate {term!r} for arm {arm!r}.")


class MetaTableResults(TableResults):
    """A meta-analysis's average effect, its slopes between trials, or its validation."""

    _kind = "meta_table"
    _contents: MetaTable

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._contents.title

    def _as_shown(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not self._contents.is_average:
            return frame
        ends = frame.columns.intersection(_ENDS)
        frame[ends] = self._contents.measure.values(frame[ends])
        return frame.drop(columns="term").rename(columns={"coef": "effect"})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The pooled rows.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            As `MetaAnalysisResults.summary_frame`. An average has ``effect`` in the place of
            ``coef``; for a ratio its ``std_err`` and ``tau`` are those of the log.
        """
        return self._as_shown(self._contents.frame(alpha))

    def by_trial(self, alpha: float = 0.05) -> pd.DataFrame:
        """What each trial gave to each row of `summary_frame`, with its ``weight``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Between trials, ``coef`` is the trial's average effect, and ``mean`` that of the term.
        """
        return self._as_shown(self._contents.by_trial(alpha))

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        table, tables = self._contents, []
        names = list(dict.fromkeys(one.term for one in table.rows))
        label = self._caption.relabelled(table.label, yname)
        for pair, rows in by_pair(table, self._caption):
            labels, title = relabelled([one.term for one in rows], names, xname), f"{label}: {pair}"
            tables.append(meta.estimates(title if pair else "Pooled", table, rows, labels, style))
            tables.append(meta.spread("How the trials differ", table, rows, labels, style))
            if rows[0].pooling.moderator is None:
                named = zip(labels, rows, strict=True)
                tables += [
                    meta.by_trial(f"{one}, by trial", table, row, style) for one, row in named
                ]
        notes = [*table.notes, *[meta.SPREAD] * table.rows[0].pooling.is_random]
        return [], tables, notes + meta.narrow_notes(table.rows)

    def plot(
        self,
        term: str | None = None,
        *,
        arm: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        xname: Mapping[str, str] | Sequence[str] | None = None,
        yname: str | None = None,
        notes: bool = True,
    ) -> Any:
        """Draw a forest plot by trial; between trials, their effects against their means.

        Parameters
        ----------
        term, arm, alpha, ax, xname, yname
            As in `MetaAnalysisResults.plot`. The default is the table's first row.
        notes : bool, default True
            Whether the figure shows its footnote. In a report that becomes the caption.

        Returns
        -------
        matplotlib Figure
        """
        table, caption = self._contents, self._caption
        row, names = (
            chosen_row(table, term, arm),
            list(dict.fromkeys(one.term for one in table.rows)),
        )
        (name,), label = (
            relabelled([row.term], names, xname),
            caption.relabelled(table.label, yname),
        )
        if row.pooling.moderator is not None:
            return meta.draw_bubbles(replace(table, label=label), row, caption, name, ax, notes)
        labels = (label or name, bool(label))
        return meta.draw_forest(
            table, row, None, caption, Style.read(alpha, style="journal"), labels, ax, notes
        )
