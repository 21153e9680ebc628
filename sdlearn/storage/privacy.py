"""Under ``remove_data``, refuse a formula that would carry patients' values or labels along."""

from __future__ import annotations

import functools
import types
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.formulas.formula import Formula
from sdlearn.exceptions import StorageError

# Cut points and scores are few. A longer table cannot be told from a list of patients.
_MOST_ENTRIES = 50


def _longest_table(value: Any, depth: int = 0) -> int:
    if depth > 10 or isinstance(value, types.ModuleType | types.FunctionType | type):
        return 0
    if isinstance(value, np.ndarray | pd.Series | pd.Index) and value.dtype != object:
        return max(value.shape, default=0)
    if isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType | types.BuiltinMethodType):
        inner = [value.__self__]
    elif isinstance(value, dict):
        inner = list(value.values())
    elif isinstance(value, list | tuple | set | frozenset | np.ndarray | pd.Series | pd.Index):
        inner = list(value)
    else:
        attributes = getattr(value, "__dict__", {}).values()
        return max((_longest_table(one, depth + 1) for one in attributes), default=0)
    return max([len(inner), *(_longest_table(one, depth + 1) for one in inner)])


def check_holds_no_rows(formula: Formula, learned: dict[str, Any]) -> None:
    limit = min(_MOST_ENTRIES, formula.n_rows // 2)
    # A level that has a coefficient is part of the rule.
    in_the_rule = {level for one in learned["factors"].values() for level in one["levels"] or ()}
    sizes = {name: _longest_table(value) for name, value in formula.outside.items()}
    for name, kind in learned["columns"].items():
        sizes[name] = len(set(kind.get("levels") or ()) - in_the_rule)
    for name, size in sizes.items():
        if size > limit:
            raise StorageError(
                f"Cannot save with remove_data=True: the formula needs {size} values or labels of "
                f"{name!r}, which may be patients'. Compute that term as a column before fitting, "
                "and drop any unused categories."
            )
