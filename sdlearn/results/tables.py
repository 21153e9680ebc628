"""What the results that are one table share: their summary, their caption and their saving."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from sdlearn.data.columns.arms import arm_position
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact
from sdlearn.report.caption import Caption
from sdlearn.report.footnote import with_footnote
from sdlearn.report.style import Style, StyleName
from sdlearn.report.tables import Report, Table
from sdlearn.results.saving import SaveableResults

# More lines for the header, the tables, and the notes.
Parts = tuple[list[Fact], list[Table], list[str]]


class TableResults(SaveableResults):
    """Results that are made of one record with no patient's row, and a caption."""

    _title: ClassVar[str]
    _saved = ("contents", "caption")

    def __init__(self, contents: Any, caption: Caption) -> None:
        self._contents, self._caption = contents, caption

    def _parts(self, style: Style, xname: Any, yname: str | None) -> Parts:
        raise NotImplementedError

    def _noted(self, figure: Any, ax: Any, notes: bool, *sentences: str) -> Any:
        return with_footnote(figure, ax, self._caption.footnote.after(*sentences).shown_if(notes))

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
        """The table, with what it rests on.

        Parameters
        ----------
        alpha, xname, title, yname, digits, style
            As in `SDLearningResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        chosen = Style.read(alpha, digits, style)
        facts, tables, notes = self._parts(chosen, xname, yname)
        facts = [*self._caption.header(yname), *facts]
        return chosen.report(title, self._title, facts, tables, [*notes, *self._caption.notes])


def chosen_arm(arms: Sequence[Any], versus: int, arm: Any) -> int:
    """The position of the one arm that is compared with `versus`."""
    if arm is None and len(arms) > 2:
        raise InputError(f"With {len(arms)} arms, say which one to draw: pass arm=.")
    position = 1 - versus if arm is None else arm_position(arm, arms, "arm")
    if position == versus:
        raise InputError(f"Arm {arm!r} is the one that the others are compared with. Name another.")
    return position
