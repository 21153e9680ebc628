"""summary_col, Stargazer and maketables print ``params``, which for many arms are not effects."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from itertools import islice
from typing import Any

from sdlearn.exceptions import SDLearnWarning, warn

_PACKAGES = ("statsmodels.iolib.", "stargazer.", "maketables.")
_FRAMES = 5  # enough to get past statsmodels' wrapper


def _simplex_row(_: Any) -> str:
    return "simplex axes, not arms"


def simplex_rows() -> dict[str, Callable[[Any], str]]:
    """What ``summary_col`` prints under the column, unless it is given an ``info_dict``."""
    return {"u1, u2, ... are": _simplex_row}


def warn_if_tabulated() -> None:
    """The packages have no hook, and reading ``bse`` is otherwise blameless: look who asks."""
    callers = islice(traceback.walk_stack(None), _FRAMES)
    if any(frame.f_globals.get("__name__", "").startswith(_PACKAGES) for frame, _ in callers):
        warn(
            "With more than two arms this table shows B*, whose axes u1, u2, ... are not "
            "comparisons of arms. For a column for each arm against the reference, pass "
            "[results.contrast(arm) for arm in results.arms[1:]].",
            SDLearnWarning,
        )
