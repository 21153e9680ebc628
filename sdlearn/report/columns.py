"""How the cells of a column line up, whatever the format."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

_LEADING = re.compile(r"([-+<>]?\d[\d,]*)(\.\d+)?(e[-+]?\d+)?")


@dataclass(frozen=True)
class Aligned:
    """The text of one cell, with its padding.

    `before` and `after` are the characters whose room the text leaves blank.
    """

    text: str
    before: str = ""
    after: str = ""

    @property
    def padded(self) -> str:
        return " " * len(self.before) + self.text + " " * len(self.after)


@dataclass(frozen=True)
class Column:
    """The cells of one column, and the side on which they line up."""

    side: Literal["left", "right"]
    cells: list[Aligned]

    @classmethod
    def of_text(cls, texts: Sequence[str]) -> Column:
        return cls("left", [Aligned(text) for text in texts])

    @classmethod
    def of_values(cls, texts: Sequence[str]) -> Column:
        """Numbers line up on their decimal points, and "1.2 (0.8 to 1.6)" on its first."""
        matches = [_LEADING.match(text) for text in texts]
        numbers = [one for one in matches if one]
        if not numbers:
            unbounded = all(text.lstrip("-") in ("", "inf") for text in texts)
            return cls("right" if unbounded else "left", [Aligned(text) for text in texts])
        pairs = list(zip(texts, matches, strict=True))
        if any(one.string[one.end() :].startswith(" (") for one in numbers):
            digits = max(len(one[1].lstrip("-")) for one in numbers)
            signed = any(one[1].startswith("-") for one in numbers)

            def lead(whole: str) -> str:
                sign = "-" if signed and (not whole.startswith("-")) else ""
                return sign + "0" * (digits - len(whole.lstrip("-")))

            return cls("left", [Aligned(text, lead(one[1]) if one else "") for text, one in pairs])

        tails = [text[one.end(1) :] if one and " " not in text else None for text, one in pairs]
        longest = re.sub(r"\d", "0", max((tail or "" for tail in tails), key=len))
        return cls(
            "right",
            [
                Aligned(text, after="" if tail is None else longest[len(tail) :])
                for text, tail in zip(texts, tails, strict=True)
            ],
        )

    @property
    def width(self) -> int:
        return max((len(cell.padded) for cell in self.cells), default=0)


@dataclass(frozen=True)
class Grid:
    """A table's text at one moment. The first column has the labels; spaces indent them."""

    title: str
    header: list[str] | None
    columns: list[Column]

    @classmethod
    def of(cls, title: str, header: Sequence[str] | None, body: Sequence[Sequence[str]]) -> Grid:
        count = max(2, len(header or ()), *map(len, body))

        def filled(row: Sequence[str]) -> list[str]:
            return [*row, *[""] * (count - len(row))]

        rows = [filled(row) for row in body]
        columns = [
            (Column.of_values if header and k else Column.of_text)([row[k] for row in rows])
            for k in range(count)
        ]
        return cls(title, filled(header) if header else None, columns)

    @property
    def rows(self) -> list[tuple[Aligned, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    def widths(self, room: int) -> list[int]:
        """In characters. Long headings are to be folded, down to their longest word, to fit."""
        header = self.header or [""] * len(self.columns)
        pairs = list(zip(header, self.columns, strict=True))
        widths = [max(len(head), column.width) for head, column in pairs]
        least = [max(column.width, 12, *map(len, head.split())) for head, column in pairs]
        while sum(widths) + len(widths) - 1 > room:
            slack, k = max((widths[k] - least[k], k) for k in range(1, len(widths)))
            if slack <= 0:
                break
            widths[k] -= 1
        return widths


def is_heading(row: Sequence[Aligned]) -> bool:
    """A row with only a label heads the rows below it, and may run across the table."""
    return not any(cell.text for cell in row[1:])
