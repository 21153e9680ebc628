"""statsmodels' ``Summary`` and ``SimpleTable``, with renderers that escape their text."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from sdlearn.report import escape

WIDTH = 78


def number(value: float) -> str:
    """At least three significant digits, in about nine characters."""
    if np.isnan(value):
        return ""
    size = abs(value)
    if np.isinf(value) or (size and not 1e-4 <= size < 1e6):
        return f"{value:.2e}"
    return f"{value:.{6 if 0 < size < 1e-3 else 5 if 0 < size < 1e-2 else 4 if size < 100 else 2}f}"


def p_value(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


class Table(SimpleTable):
    """Rows of text with the label first. Without a header it is a list of facts."""

    def __init__(
        self, title: str, header: Sequence[str] | None, rows: Iterable[Sequence[str]]
    ) -> None:
        self.heading = escape.one_line(title)
        self.header = [escape.one_line(cell) for cell in header] if header else None
        self.body = [[escape.one_line(cell) for cell in row] for row in rows]
        super().__init__(self._rows(), title=self.heading)

    def _rows(self) -> list[list[str]]:
        return [self.header, *self.body] if self.header else self.body

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._rows(), strict=True)]

    def natural_width(self) -> int:
        return sum(self._widths()) + len(self._widths()) - 1 if self.header else WIDTH

    def lines(self, width: int) -> list[str]:
        widths = self._widths()
        if not self.header:
            indent = " " * (widths[0] + 3)
            facts = [f"{label + ':':{len(indent)}}{value}" for label, value in self.body]
            wrapped = [textwrap.wrap(fact, width, subsequent_indent=indent) for fact in facts]
            title = [self.heading.center(width).rstrip()] if self.heading else []
            return [*title, "=" * width, *(line for fact in wrapped for line in fact)]
        # Cells share one width where there is room, so that stacked tables line up.
        count = len(widths) - 1
        even = min(11, (width - widths[0]) // count)
        cells = [even] * count if even > max(widths[1:]) else [one + 1 for one in widths[1:]]
        header, *body = (
            row[0].ljust(width - sum(cells))
            + "".join(cell.rjust(size) for cell, size in zip(row[1:], cells, strict=True))
            for row in self._rows()
        )
        return ["=" * width, *textwrap.wrap(self.heading, width), header, "-" * width, *body]

    def as_text(self, **_: Any) -> str:
        return "\n".join(self.lines(max(WIDTH, self.natural_width())))

    def as_html(self, **_: Any) -> str:
        def cell(tag: str, text: str, side: str) -> str:
            return f'<{tag} style="text-align: {side}">{html.escape(text)}</{tag}>'

        # These classes keep MathJax from reading a user's dollar signs.
        lines = ['<table class="simpletable tex2jax_ignore mathjax_ignore">']
        if self.heading:
            style = "caption-side: top; text-align: left; font-weight: bold"
            lines.append(f'<caption style="{style}">{html.escape(self.heading)}</caption>')
        side = "right" if self.header else "left"
        for row in self._rows():
            tag = "th" if row is self.header else "td"
            cells = [cell("th", row[0], "left"), *(cell(tag, text, side) for text in row[1:])]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        count = len(self._widths())
        columns = "l" + "r" * (count - 1) if self.header else r"lp{0.68\linewidth}"
        lines = [rf"\begin{{tabular}}{{{columns}}}"]
        if self.heading:
            heading = escape.latex(self.heading)
            lines.append(rf"\multicolumn{{{count}}}{{l}}{{\textbf{{{heading}}}}} \\")
        lines.append(r"\toprule")
        value = escape.latex_number if self.header else escape.latex
        for row in self._rows():
            lines.append(" & ".join([escape.latex(row[0]), *map(value, row[1:])]) + r" \\")
            if row is self.header:
                lines.append(r"\midrule")
        text = "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.heading]] * bool(self.heading) + self._rows())

    def _repr_html_(self, **_: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **_: Any) -> str:
        return self.as_latex_tabular(center)


def _csv(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(escape.csv, row) for row in rows)
    return buffer.getvalue()


class Report(Summary):
    """Tables, then notes."""

    def __init__(self, tables: Iterable[Table], notes: Iterable[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        numbered = [f"[{k}] {escape.one_line(note)}" for k, note in enumerate(notes, 1)]
        self.extra_txt = "\n".join(numbered)

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        width = max(WIDTH, *(table.natural_width() for table in self.tables))
        lines = [line.rstrip() for table in self.tables for line in table.lines(width)]
        notes = [textwrap.fill(note, width, subsequent_indent="    ") for note in self._notes()]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        notes = "<br>\n".join(map(html.escape, self._notes()))
        tables = "\n".join(table.as_html() for table in self.tables)
        return f'{tables}\n<p class="tex2jax_ignore mathjax_ignore">{notes}</p>'

    def as_latex(self) -> str:
        """Needs the booktabs package."""
        notes = [rf"\noindent{{\footnotesize {escape.latex(note)}\par}}" for note in self._notes()]
        return "\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = _csv([note] for note in self._notes())
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()
