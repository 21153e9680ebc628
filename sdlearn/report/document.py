"""What a report holds, whatever its format: text, and numbered tables and figures."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary

from sdlearn.facts import Fact
from sdlearn.report.footnote import GID, footnotes_of
from sdlearn.report.numbers import fixed, level_text, number
from sdlearn.report.tables import Report, Table

_DPI = 220
# XML can hold none of these.
_UNWRITABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]+")


def writable(text: object) -> str:
    return _UNWRITABLE.sub(" ", str(text))


@dataclass(frozen=True)
class Heading:
    """Of a section."""

    text: str


@dataclass(frozen=True)
class Paragraph:
    """Running text; or in small type, a note under a table."""

    text: str
    is_note: bool = False


@dataclass(frozen=True)
class Picture:
    """A figure as a PNG file, with its size in inches."""

    png: bytes
    width: float
    height: float
    label: str
    caption: str


@dataclass(frozen=True)
class Citation:
    """The facts behind a numbered "Table" or "Figure"."""

    kind: str
    number: int
    facts: Sequence[Fact]


Block = Heading | Paragraph | Table | Picture


def _png(figure: Any) -> bytes:
    """Without its footnotes. The user's figure is left as it was."""
    drawn = figure.findobj(lambda one: one.get_gid() == GID and one.get_visible())
    buffer = io.BytesIO()
    try:
        for text in drawn:
            text.set(visible=False, in_layout=False)
        figure.savefig(buffer, format="png", dpi=_DPI, bbox_inches="tight", facecolor="white")
    finally:
        for text in drawn:
            text.set(visible=True, in_layout=True)
    return buffer.getvalue()


def _label(value: Any) -> str:
    return ", ".join(map(level_text, value)) if isinstance(value, tuple) else level_text(value)


def _cells(column: pd.Series) -> list[str]:
    """Counts stay whole, though a missing one made them floats."""
    floats = [one for one in column.dropna() if pd.api.types.is_float(one)]
    are_whole = all(abs(one) < 1e15 and not one % 1 for one in floats)

    def cell(value: Any) -> str:
        if not pd.api.types.is_float(value):
            return str(value)
        return fixed(value, 0) if are_whole or 1e6 <= abs(value) < 1e15 else number(value)

    return ["" if blank else cell(one) for one, blank in zip(column, column.isna(), strict=True)]


def table_of(frame: pd.DataFrame) -> Table:
    """The index is shown, unless it only numbers the rows from 0."""
    header, columns = list(map(_label, frame.columns)), [_cells(one) for _, one in frame.items()]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        header.insert(0, ", ".join(str(name) for name in frame.index.names if name))
        columns.insert(0, list(map(_label, frame.index)))
    return Table("", header, map(list, zip(*columns, strict=True)))


@dataclass
class Document:
    """Blocks in order. The `sources` are for the paragraph of methods."""

    title: str
    blocks: list[Block] = field(default_factory=list)
    sources: list[Citation] = field(default_factory=list)

    def _next(self, kind: str) -> int:
        return 1 + max((one.number for one in self.sources if one.kind == kind), default=0)

    def add_text(self, text: str) -> None:
        """A blank line starts a paragraph."""
        parts = (writable(re.sub(r"\s*\n\s*", " ", one)) for one in re.split(r"\n\s*\n", text))
        self.blocks += [Paragraph(one.strip()) for one in parts if one.strip()]

    def add_summary(self, summary: Summary, heading: str) -> None:
        """Its tables share a number, and its notes follow them."""
        tables, count = [Table.of(one) for one in summary.tables], self._next("Table")
        for k, table in enumerate(tables):
            label = f"Table {count}{chr(ord('a') + k % 26) * (len(tables) > 1)}"
            self.blocks.append(table.captioned(f"{label}. {table.title or heading}", writable))
        notes = (summary.extra_txt or "").splitlines()
        self.blocks += [Paragraph(writable(one), bool(tables)) for one in notes if one.strip()]
        facts = summary.facts if isinstance(summary, Report) else ()
        self.sources.append(
            Citation("Table", count, facts) if tables else Citation(heading, 0, facts)
        )

    def add_figure(self, figure: Any, heading: str) -> None:
        png, notes, count = _png(figure), footnotes_of(figure), self._next("Figure")
        width, height = struct.unpack(">II", png[16:24])
        said = dict.fromkeys(one.text for one in notes)
        caption = writable(" ".join([f"{heading.rstrip('.')}.", *said]))
        self.blocks.append(Picture(png, width / _DPI, height / _DPI, f"Figure {count}.", caption))
        self.sources += [Citation("Figure", count, one) for one in [n.facts for n in notes] or [()]]
