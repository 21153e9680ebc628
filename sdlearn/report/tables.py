"""statsmodels' ``Summary`` and ``SimpleTable``, with renderers that escape their text."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from sdlearn.facts import Fact
from sdlearn.report import escape, latex
from sdlearn.report.columns import Aligned, Grid, is_heading

WIDTH = 78


class Table(SimpleTable):
    """Rows of text with the label first. Without a header it is a list of facts.

    A label is indented by leading spaces. Every format is made from the cells and the title as
    they stand, so a user's edits show.
    """

    def __init__(
        self, title: str, header: Sequence[str] | None, rows: Iterable[Sequence[str]]
    ) -> None:
        super().__init__([[*header], *rows] if header else list(rows), title=title)
        if header:
            self[0].datatype = "header"
        self.lists_facts = not header

    @classmethod
    def of(cls, table: SimpleTable) -> Table:
        """One of statsmodels' own tables, which a user added to a summary."""
        if isinstance(table, Table):
            return table
        rows = [[str(cell).strip() for cell in row] for row in table]
        headed = bool(rows) and table[0].datatype == "header"
        made = cls(table.title or "", rows[0] if headed else None, rows[headed:])
        made.lists_facts = not headed and all(len(row) == 2 for row in rows)
        return made

    def captioned(self, title: str, clean: Callable[[str], str]) -> Table:
        """A copy with another title, and all its text passed through `clean`."""
        grid = self.grid()
        rows = [[clean(cell.text) for cell in row] for row in grid.rows]
        return Table(clean(title), grid.header and list(map(clean, grid.header)), rows)

    def _texts(self) -> list[list[str]]:
        return [[escape.one_line(str(cell)) for cell in row] for row in self]

    def grid(self) -> Grid:
        title, rows = escape.one_line(str(self.title or "")), self._texts()
        if self.lists_facts:
            return Grid.of(title, None, rows)
        if rows and getattr(self[0], "datatype", None) == "header":
            return Grid.of(title, rows[0], rows[1:])
        return Grid.of(title, [""], rows)

    def natural_width(self) -> int:
        grid = self.grid()
        return sum(grid.widths(WIDTH)) + len(grid.columns) - 1 if grid.header else WIDTH

    def lines(self, width: int) -> list[str]:
        grid = self.grid()
        return _value_lines(grid, grid.header, width) if grid.header else _fact_lines(grid, width)

    def as_text(self, **_: Any) -> str:
        return "\n".join(self.lines(max(WIDTH, self.natural_width())))

    def as_html(self, **_: Any) -> str:
        grid = self.grid()
        # These classes keep MathJax from reading a user's dollar signs.
        lines = ['<table class="simpletable tex2jax_ignore mathjax_ignore">']
        if grid.title:
            style = "caption-side: top; text-align: left; font-weight: bold"
            lines.append(f'<caption style="{style}">{html.escape(grid.title)}</caption>')
        rows = [("td", row) for row in grid.rows]
        if any(grid.header or ()):
            rows.insert(0, ("th", tuple(map(Aligned, grid.header or ()))))
        for tag, row in rows:
            cells = [
                _html_cell(tag if k else "th", cell, column.side)
                for k, (cell, column) in enumerate(zip(row, grid.columns, strict=True))
            ]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return latex.tabulars([self.grid()], center)[0]

    def as_csv(self, **_: Any) -> str:
        return _csv(([[str(self.title)]] if self.title else []) + self._texts())

    def _repr_html_(self, **_: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **_: Any) -> str:
        return self.as_latex_tabular(center)

    def __repr__(self) -> str:
        return self.as_text()


def _folded(text: str, width: int, indent: str = "") -> list[str]:
    """Neither a user's name nor a negative number is broken."""
    return textwrap.wrap(
        text,
        max(width, 1),
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _fact_lines(grid: Grid, width: int) -> list[str]:
    indent = " " * max(16, grid.columns[0].width + 2)
    lines = [*(line.center(width).rstrip() for line in _folded(grid.title, width)), "=" * width]
    for label, *rest in grid.rows:
        start = label.text.removesuffix(":") + (":" if label.text else "")
        lines += _folded(start.ljust(len(indent)) + " ".join(c.text for c in rest), width, indent)
    return lines


def _value_lines(grid: Grid, header: Sequence[str], width: int) -> list[str]:
    first, *widths = grid.widths(width)
    # Cells share one width where there is room, so that stacked tables line up.
    even = min(11, (width - first) // len(widths))
    gap = max(1, min(4, (width - first - sum(widths)) // len(widths)))
    sizes = [even] * len(widths) if even > max(widths) else [one + gap for one in widths]

    def line(label: str, *texts: str) -> str:
        cells = [
            (text.ljust(inner) if column.side == "left" else text).rjust(size)
            for text, column, inner, size in zip(
                texts, grid.columns[1:], widths, sizes, strict=True
            )
        ]
        return (label.ljust(width - sum(sizes)) + "".join(cells)).rstrip()

    heads = [_folded(text, size) for text, size in zip(header, [first, *widths], strict=True)]
    depth = max(map(len, heads))
    stacked = zip(*([""] * (depth - len(head)) + head for head in heads), strict=True)
    top = [*(line(*texts) for texts in stacked), "-" * width]
    body = [
        row[0].text if is_heading(row) else line(*(cell.padded for cell in row))
        for row in grid.rows
    ]
    return ["=" * width, *_folded(grid.title, width), *top, *body]


def _html_cell(tag: str, cell: Aligned, side: str) -> str:
    style = f"text-align: {side}"
    if cell.before or cell.after:
        room = sum(1 if character == "0" else 0.55 for character in cell.before + cell.after)
        # A margin of the cell's own would replace the page's padding; a clear border adds to it.
        style += f"; border-{side}: {room:g}ch solid transparent"
    text = cell.text.lstrip(" ")
    indent = "&#160;" * 2 * (len(cell.text) - len(text))
    return f'<{tag} style="{style}">{indent}{html.escape(text)}</{tag}>'


def _csv(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(escape.csv, row) for row in rows)
    return buffer.getvalue()


class Report(Summary):
    """Tables, then notes. The `facts` are all those of the analysis, whether or not they show."""

    def __init__(
        self,
        tables: Iterable[Table],
        notes: Iterable[str],
        facts: Iterable[Fact] = (),
        numbered: bool = True,
    ) -> None:
        super().__init__()
        self.tables, self.facts = list(tables), tuple(facts)
        self.extra_txt = "\n".join(
            f"[{k}] " * numbered + escape.one_line(note) for k, note in enumerate(notes, 1)
        )

    def _tables(self) -> list[Table]:
        return [Table.of(table) for table in self.tables]

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def add_extra_txt(self, etext: Iterable[str] | str) -> None:
        """Add lines below the notes, which stay. To replace those, set ``extra_txt``."""
        self.extra_txt = "\n".join(
            [*self._notes(), *([etext] if isinstance(etext, str) else etext)]
        )

    def as_text(self) -> str:
        tables = self._tables()
        width = max([WIDTH, *(table.natural_width() for table in tables)])
        lines = [line.rstrip() for table in tables for line in table.lines(width)]
        notes = [
            line
            for note in self._notes()
            for line in _folded(note, width, ("    " if note.startswith("[") else ""))
        ]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        notes = "<br>\n".join(map(html.escape, self._notes()))
        tables = "\n".join(table.as_html() for table in self._tables())
        return f'{tables}\n<p class="tex2jax_ignore mathjax_ignore">{notes}</p>'

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        r"""LaTeX that needs ``\usepackage{booktabs}``.

        Parameters
        ----------
        caption : str, optional
            Plain text. With it, or with `label`, the tables and notes go in a ``table`` float.
        label : str, optional
            The key for ``\ref``. Without a caption, the title becomes the caption.

        Returns
        -------
        str
        """
        grids = [table.grid() for table in self._tables()]
        if caption is None and label is not None and grids:
            caption, grids[0] = grids[0].title, Grid("", grids[0].header, grids[0].columns)
        parts = [*latex.tabulars(grids), *map(latex.note, self._notes())]
        body = "\n".join(parts)
        return body if caption is None else latex.floated(body, caption, label)

    def as_csv(self) -> str:
        notes = _csv([note] for note in self._notes())
        return "\n".join([*(table.as_csv() for table in self._tables()), notes])

    def __repr__(self) -> str:
        return self.as_text()
