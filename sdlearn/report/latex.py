"""Tables as LaTeX that needs only booktabs, and that fits the line."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdlearn.exceptions import InputError
from sdlearn.report import escape
from sdlearn.report.columns import Aligned, Grid, is_heading

_NARROWEST_LABELS = 22


@dataclass(frozen=True)
class _Size:
    """A size of type, and how many characters fill the article class's line and a column's gap."""

    command: str
    line: int
    gap: float


_SIZES = (
    _Size("", 69, 2.5),
    _Size(r"\footnotesize\setlength{\tabcolsep}{4pt}", 81, 1.9),
    _Size(r"\scriptsize\setlength{\tabcolsep}{3pt}", 87, 1.5),
)


def _cell(cell: Aligned) -> str:
    def blank(text: str) -> str:
        return rf"\phantom{{{text.replace('-', '$-$')}}}" if text else ""

    return blank(cell.before) + escape.latex_number(cell.text) + blank(cell.after)


def _label(text: str, folded: bool) -> str:
    indent = r"\quad " if text.startswith(" ") else ""
    hanging = rf"\raggedright\hangindent={1 + bool(indent)}em " * folded
    label = escape.latex(text.strip())
    if folded:
        # A column's name has no spaces at which to break.
        label = re.sub(r"(?<=[_:])|(?=\{\[\})", r"\\allowbreak{}", label)
    return hanging + indent + label


def _stacked(text: str, width: int, side: str) -> str:
    lines = [escape.latex(line) for line in textwrap.wrap(text, width, break_long_words=False)]
    if len(lines) < 2:
        return "".join(lines)
    stack = r" \\ ".join(lines)
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stack}\end{{tabular}}"


def _across(text: str, count: int, width: float, font: str) -> list[str]:
    return [
        rf"\multicolumn{{{count}}}{{l}}{{\{font}{{{escape.latex(line)}}}}} \\"
        for line in textwrap.wrap(text, max(int(width), 40), break_long_words=False)
    ]


def _facts(grid: Grid, size: _Size) -> tuple[str, list[str], float]:
    share = np.clip(0.98 - (grid.columns[0].width + 2 * size.gap) / size.line, 0.3, 0.72)
    rows = [
        rf"{escape.latex(label.text)} & {escape.latex(' '.join(one.text for one in rest))} \\"
        for label, *rest in grid.rows
    ]
    return rf"lp{{{share:.2f}\linewidth}}", rows, size.line


def _values(grid: Grid, size: _Size) -> tuple[str, list[str], float]:
    count = len(grid.columns)
    labels = max((len(row[0].text) for row in grid.rows if not is_heading(row)), default=0)
    excess = grid.columns[0].width - min(labels, _NARROWEST_LABELS)
    widths = grid.widths(int(size.line - (size.gap - 1) * count) - 1 + excess)
    taken = sum(widths[1:]) + size.gap * count
    room = max(size.line - taken, _NARROWEST_LABELS)
    folded, total = labels > room, taken + min(labels, room)
    sides = [column.side[0] for column in grid.columns]
    heads = map(_stacked, grid.header or (), [max(width, 1) for width in widths], sides)
    rows = [" & ".join(heads) + r" \\", r"\midrule"]
    for row in grid.rows:
        if is_heading(row) and not row[0].text.startswith(" "):
            rows += _across(row[0].text, count, total - size.gap, "textit")
        else:
            rows.append(" & ".join([_label(row[0].text, folded), *map(_cell, row[1:])]) + r" \\")
    first = rf"p{{{room / size.line - 0.005:.2f}\linewidth}}" if folded else "l"
    return first + "".join(sides[1:]), rows, total


def _tabular(grid: Grid, size: _Size, center: bool) -> str:
    columns, rows, width = (_values if grid.header else _facts)(grid, size)
    count = len(grid.columns) if grid.header else 2
    title = _across(grid.title, count, 0.85 * min(width, size.line), "textbf")
    lines = [rf"\begin{{tabular}}{{{columns}}}", *title, r"\toprule", *rows, r"\bottomrule"]
    text = "\n".join([*lines, r"\end{tabular}"])
    if size.command:
        text = f"{{{size.command}{text}}}"
    return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text


def tabulars(grids: Sequence[Grid], center: bool = True) -> list[str]:
    """All in the largest size of type at which all fit."""

    def fits(size: _Size) -> bool:
        return all(_values(grid, size)[2] <= size.line + 1e-6 for grid in grids if grid.header)

    size = next(filter(fits, _SIZES), _SIZES[-1])
    return [_tabular(grid, size, center) for grid in grids]


def note(text: str) -> str:
    return rf"\noindent{{\footnotesize {escape.latex(text)}\par}}"


def floated(body: str, caption: str, label: str | None) -> str:
    lines = [r"\begin{table}[htbp]", rf"\caption{{{escape.latex(str(caption))}}}"]
    if label is not None:
        if not isinstance(label, str) or not re.fullmatch(r"[\w:.+/ -]+", label, re.ASCII):
            raise InputError(
                f"label={label!r} cannot be a LaTeX label. Use letters, digits and any of "
                "'_:.+/-', such as 'tab:effects'."
            )
        lines.append(rf"\label{{{label}}}")
    return "\n".join([*lines, body, r"\end{table}"])
