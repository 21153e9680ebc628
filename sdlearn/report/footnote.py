"""The note under a figure, by which it stands alone once it is pasted into a paper."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

from sdlearn.facts import Fact, Topic
from sdlearn.options import check_flag
from sdlearn.report.escape import mathtext, one_line

_SHOWN = (
    *(Topic.METHOD, Topic.ESTIMATOR, Topic.ADJUSTED_FOR, Topic.ASSIGNMENT, Topic.POPULATION),
    *(Topic.ROWS, Topic.NO_OUTCOME, Topic.WEIGHTS, Topic.STATUS, Topic.CENSORED, Topic.COMPETING),
    *(Topic.EVALUATED_ON, Topic.IMPUTATIONS, Topic.NET_OF, Topic.THRESHOLD, Topic.BUDGET),
)
_SIZE, _CHARACTERS_PER_INCH, _LINE_INCHES = 7.5, 16.5, 0.125
# Marks the text that is drawn, which a report hides.
GID = "sdlearn-footnote"


@dataclass(frozen=True)
class Footnote:
    """Its `text`, and all the `facts` of the analysis. If not `shown`, it is left to a caption."""

    text: str = ""
    facts: tuple[Fact, ...] = ()
    shown: bool = True

    def after(self, *sentences: str) -> Footnote:
        return replace(self, text=" ".join(filter(None, [*sentences, self.text])))

    def shown_if(self, notes: bool) -> Footnote:
        check_flag("notes", notes)
        return replace(self, shown=bool(notes))


_BY_AXES: WeakKeyDictionary[Any, Footnote] = WeakKeyDictionary()


def footnote(facts: Iterable[Fact], cautions: Iterable[str]) -> Footnote:
    known = dict(facts)
    said = [f"{one.value}: {known[one].rstrip('.')}." for one in _SHOWN if one in known]
    return Footnote(" ".join([*said, *cautions]), tuple(known.items()))


def remember(ax: Any, note: Footnote) -> None:
    _BY_AXES[ax] = note


def footnotes_of(figure: Any) -> list[Footnote]:
    """One for each of our plots in it, whether or not it is shown."""
    return [_BY_AXES[ax] for ax in figure.axes if ax in _BY_AXES]


def with_footnote(figure: Any, ax: Any, note: Footnote, below: float = 0) -> Any:
    """`ax` is the user's, or None if the figure is our own, which then grows to hold the note.

    So many points `below` the axis's label are taken.
    """
    remember(figure.axes[0] if ax is None else ax, note)
    if not note.shown:
        return figure
    inches = figure.get_figwidth() if ax is None else ax.bbox.width / figure.dpi
    lines = textwrap.wrap(one_line(note.text), max(int(_CHARACTERS_PER_INCH * inches), 30))
    text = mathtext("\n".join(lines))
    style = {"fontsize": _SIZE, "ha": "left", "color": "#333333", "gid": GID}
    if ax is None:
        figure.set_figheight(figure.get_figheight() + _LINE_INCHES * len(lines))
        figure.supxlabel(text, x=0.01, **style)
    else:
        where = ("axes fraction", ax.xaxis.label)
        ax.annotate(text, (0, 0), (0, -4 - below), where, "offset points", va="top", **style)
    return figure
