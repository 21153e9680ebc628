"""The note under a figure, by which it stands alone once it is pasted into a paper."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

from sdlearn.facts import Fact, Topic
from sdlearn.report.escape import mathtext, one_line

_SHOWN = (
    *(Topic.METHOD, Topic.ESTIMATOR, Topic.ADJUSTED_FOR, Topic.ASSIGNMENT, Topic.POPULATION),
    *(Topic.ROWS, Topic.NO_OUTCOME, Topic.WEIGHTS, Topic.STATUS, Topic.CENSORED, Topic.COMPETING),
    *(Topic.EVALUATED_ON, Topic.IMPUTATIONS, Topic.NET_OF, Topic.THRESHOLD, Topic.BUDGET),
)
_SIZE, _CHARACTERS_PER_INCH, _LINE_INCHES = 7.5, 16.5, 0.125


def footnote(facts: Iterable[Fact], cautions: Iterable[str]) -> str:
    known = dict(facts)
    said = [f"{one.value}: {known[one].rstrip('.')}." for one in _SHOWN if one in known]
    return " ".join([*said, *cautions])


def with_footnote(figure: Any, ax: Any, text: str) -> Any:
    """`ax` is the user's, or None if the figure is our own, which then grows to hold the note."""
    inches = figure.get_figwidth() if ax is None else ax.bbox.width / figure.dpi
    lines = textwrap.wrap(one_line(text), max(int(_CHARACTERS_PER_INCH * inches), 30))
    note, style = mathtext("\n".join(lines)), {"fontsize": _SIZE, "ha": "left", "color": "#333333"}
    if ax is None:
        figure.set_figheight(figure.get_figheight() + _LINE_INCHES * len(lines))
        figure.supxlabel(note, x=0.01, **style)
    else:
        ax.annotate(
            note,
            (0, 0),
            (0, -4),
            ("axes fraction", ax.xaxis.label),
            "offset points",
            va="top",
            **style,
        )
    return figure
