"""Other packages' formulas, answered with the call that does the same here."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError

_GROUPS = (
    "Take it out of the formula, and pass groups= the column of patients or centres. Add "
    "cov_struct to model the correlation within them."
)
BINOMIAL = (
    "For counts of successes and failures, give each trial a row with a 0/1 outcome. Or put the "
    "successes on the left, and pass link='log' and exposure= the number of trials."
)
_FUNCTIONS = {
    "strata": "Take it out of the formula, and pass strata= the columns within which patients "
    "were randomised.",
    "offset": "Take it out of the formula, and pass the time at risk itself, not its log, as "
    "exposure=, with link='log'.",
    "cbind": BINOMIAL,
    **dict.fromkeys(("cluster", "frailty", "Error", "us", "ar1", "cs"), _GROUPS),
    **dict.fromkeys(("factor", "as_factor"), "Write C(x) for a factor."),
    **dict.fromkeys(
        ("s", "ns", "rcs", "poly", "pspline"), "Write bs(x, df=4) for a curve, or use fit_kernel()."
    ),
}


def function_advice(name: Hashable) -> str:
    return f" Formulas here have no {name}(). {_FUNCTIONS[name]}" if name in _FUNCTIONS else ""


def _is_no_flag(name: str, frame: pd.DataFrame) -> bool:
    return name.isdigit() or (name in frame and not np.all(frame[name].dropna().isin((0, 1))))


def refuse_bar(code: str, frame: pd.DataFrame) -> None:
    """Python would run lme4's ``(1 | id)`` as a bitwise or. One of two flags is a real "or"."""
    sides = map(str.strip, code.split("|")) if re.fullmatch(r"[\w\s]+(\|[\w\s]+)+", code) else ()
    if re.fullmatch(r"[\w.\s]+\|\|[\w.\s]+", code) or any(_is_no_flag(one, frame) for one in sides):
        raise InputError(
            f"Formulas here have no random effects or blocks such as ({code}). {_GROUPS} For a "
            "logical 'or' of two conditions write I(a | b)."
        )


def refuse_surv(formula: Any) -> None:
    """Answer R's ``Surv(time, status) ~ x``."""
    left, _, right = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    try:
        call = ast.parse(left.strip().removeprefix("survival::"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return
    if not isinstance(call, ast.Call) or ast.unparse(call.func) != "Surv":
        return
    named = {one.arg: one.value for one in call.keywords}
    parts = [*call.args, *(named[key] for key in ("time", "time2", "event") if key in named)]
    kind = getattr(named.get("type"), "value", "right")
    if len(parts) > 2 or kind not in ("right", "mstate"):
        raise InputError(
            "This Surv() is for interval or left censoring, late entry or repeated events, which "
            "sdlearn does not fit. With one row for each patient, followed from the start of "
            "treatment to an exact time, write 'time ~ ...' and pass status and horizon."
        )
    time = parts[0] if parts else ast.Name("time")
    status = parts[1] if len(parts) > 1 else ast.Name("status")
    outcome = time.id if isinstance(time, ast.Name) else f"I({ast.unparse(time)})"
    text = ast.unparse(status)
    argument = repr(text) if isinstance(status, ast.Name) else f"data.eval({text!r})"
    raise InputError(
        f"Formulas here have no Surv(). Write {f'{outcome} ~ {right.strip()}'!r} and pass "
        f"status={argument}, with horizon= the time up to which effects are measured."
    )
