"""The options that every ``summary`` shares, and the tables of estimates that they shape."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.facts import DETAILS, Fact, Topic, label_of, p_value
from sdlearn.options import check_fraction, check_option
from sdlearn.outcomes.measures import DIFFERENCE, Measure
from sdlearn.report.numbers import fixed, number
from sdlearn.report.tables import Report, Table

StyleName = Literal["full", "journal"]

_MOST_DIGITS = 15
_ENDS = ["coef", "ci_lower", "ci_upper"]


@dataclass(frozen=True)
class Style:
    """The confidence level, the decimals and the layout of a summary.

    `digits` is a number of decimals. Without it, each row has as many as its error needs.
    """

    alpha: float = 0.05
    digits: int | None = None
    journal: bool = False

    @classmethod
    def read(cls, alpha: Any = 0.05, digits: Any = None, style: Any = "full") -> Style:
        if isinstance(alpha, str):
            raise InputTypeError(
                f"The first argument is alpha, not {alpha!r}. Pass the others by name, such as "
                "summary(yname='Pain') or summary(style='journal')."
            )
        check_fraction("alpha", alpha)
        check_option("style", style, StyleName)
        whole = isinstance(digits, Integral) and not isinstance(digits, bool)
        if digits is not None and not (whole and 0 <= digits <= _MOST_DIGITS):
            raise InputError(
                f"digits must be a number of decimals from 0 to {_MOST_DIGITS}, not {digits!r}."
            )
        return cls(alpha, None if digits is None else int(digits), style == "journal")

    @property
    def level(self) -> str:
        return f"{100 * (1 - self.alpha):.10g}%"

    def number(self, value: float, error: float | None = None) -> str:
        """Numbers with the same `error` get the same decimals."""
        if not np.isfinite(value):
            return number(value)
        if self.digits is not None:
            return fixed(value, self.digits) if abs(value) < 1e15 else f"{value:.{self.digits}e}"
        if error is None or not 0 < error < np.inf:
            if not self.journal:
                return number(value)
            error = abs(value) or 1.0
        first = -int(np.floor(np.log10(error)))  # the place of the error's first digit
        if self.journal:
            decimals = max(first + (error * 10.0**first < 2), 2 if error < 2 else int(error < 20))
        else:
            decimals = max(first + 2, 4 if error < 100 else 2)
        return fixed(value, decimals) if decimals <= 8 and abs(value) < 1e7 else f"{value:.2e}"

    def _numbers(self, row: Any, scale: Measure, error: float | None = None) -> list[str]:
        ends = scale.values(np.array([getattr(row, name) for name in _ENDS], dtype=float))
        error = error or row.std_err * (min(ends[0], 1.0) if scale.ratio else 1.0)
        texts, null = [self.number(value, error) for value in ends], float(scale.ratio)
        # A limit that just excludes no effect must not be rounded onto it.
        excludes = ends[1] > null or ends[2] < null
        if excludes and any(text and float(text) == null for text in texts[1:]):
            return [self.number(value, error / 10) for value in ends]
        return texts

    def coefficients(self, values: Any, scale: Measure = DIFFERENCE) -> list[str]:
        """A row of estimates that have no errors, all with the same decimals."""
        size = float(np.abs(values).max())
        return [
            self.number(value, size / (2 if self.journal else 1)) for value in scale.values(values)
        ]

    def interval(self, row: Any, scale: Measure = DIFFERENCE, error: float | None = None) -> str:
        """Such as "0.42 (0.21 to 0.63)", for a row of `Estimate.table`."""
        estimate, lower, upper = self._numbers(row, scale, error)
        return f"{estimate} ({lower} to {upper})" if lower or upper else estimate

    def interval_head(self, measure: str = "Estimate") -> str:
        return f"{measure[:1].upper()}{measure[1:]} ({self.level} CI)"

    def estimates(
        self,
        title: str,
        labels: Iterable[object],
        frame: pd.DataFrame,
        use_t: bool = False,
        scale: Measure = DIFFERENCE,
        first: str = "coef",
    ) -> Table:
        """`frame` is as from `Estimate.table`, and may lack its test, or have a column "df"."""
        tested, own_df, letter = "pvalue" in frame, "df" in frame, "t" if use_t else "z"
        if self.journal:
            header = [self.interval_head(scale.head("Estimate")), *(["p"] if tested else [])]
        else:
            header = [
                scale.head(first),
                "std err of log" if scale.ratio else "std err",
                *(["df"] if own_df else []),
                *([letter, f"P>|{letter}|"] if tested else []),
                *interval_header(self.alpha),
            ]

        def cells(row: Any) -> list[str]:
            pvalue = [p_value(row.pvalue)] if tested else []
            if self.journal:
                return [self.interval(row, scale), *pvalue]
            estimate, *ends = self._numbers(row, scale)
            df = [f"{row.df:.1f}"] if own_df else []
            test = [self._statistic(row.statistic), *pvalue] if tested else []
            return [estimate, self.number(row.std_err, row.std_err), *df, *test, *ends]

        rows = zip(labels, frame.itertuples(), strict=True)
        return Table(title, ["", *header], [[str(label), *cells(row)] for label, row in rows])

    def _statistic(self, value: float) -> str:
        decimals = 3 if self.digits is None else max(self.digits, 2)
        return "" if np.isnan(value) else fixed(value, decimals)

    def report(
        self,
        title: str | None,
        default_title: str,
        facts: Sequence[Fact],
        tables: Sequence[Table],
        notes: Iterable[str],
    ) -> Report:
        """A journal's table has the facts in a footnote, without the details of the fitting."""
        hidden = DETAILS if self.journal else ()
        shown = [fact for fact in facts if fact[0] not in hidden]
        if not self.journal:
            lines = [(label_of(topic), text) for topic, text in shown]
            return Report([Table(title or default_title, None, lines), *tables], notes, facts)
        if title and tables:
            # The table's own title says which arm is compared with which, and so must stay.
            tables[0].title = f"{str(title).rstrip('.')}. {tables[0].title}".rstrip()
        # A line that has no topic is a finding, which must not be lost among the others.
        parts = [[one for one in shown if isinstance(one[0], kind)] for kind in (str, Topic)]
        footnotes = [
            " ".join(f"{label_of(topic)}: {text.rstrip('.')}." for topic, text in part)
            for part in parts
        ]
        return Report(tables, [*filter(None, footnotes), *notes], facts, numbered=False)


def stacked(title: str, tables: Sequence[Table]) -> Table:
    """Tables with one header as a single table, each under its title."""
    header = tables[0].data[0]
    rows = []
    for table in tables:
        rows.append([table.title, *[""] * (len(header) - 1)])
        rows += [[f"  {label}", *cells] for label, *cells in table.data[1:]]
    return Table(title, header, rows)


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:.3g}", f"{1 - alpha / 2:.6g}]"]
