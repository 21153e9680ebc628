"""Where a formula's names come from: the data, the user's code, patsy or Python."""

from __future__ import annotations

import ast
import builtins
import copy
import types
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from sdlearn.data.columns.rows import Rows
from sdlearn.data.formulas.habits import function_advice, refuse_bar
from sdlearn.data.formulas.parsing import free_names, parse_factor
from sdlearn.data.formulas.transforms import is_stateful
from sdlearn.exceptions import InputError, InputTypeError

Namespace = Mapping[str, Any]
PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


def patsy_name(value: Any) -> str | None:
    """The key in `PATSY_NAMES` of a transform or contrast, under whatever name it was imported."""
    return next((name for name, one in PATSY_NAMES.items() if one is value), None)


def capture_namespace(eval_env: Any, depth: int) -> Namespace:
    """The names that a formula may use; `depth` counts frames from the caller to the user."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int):
        raise InputTypeError("eval_env must be a stack depth, a dict or a patsy EvalEnvironment.")
    if eval_env < 0:
        return {}
    try:
        return patsy.EvalEnvironment.capture(eval_env + depth + 1).namespace
    except ValueError:
        raise InputError(f"eval_env={eval_env} is deeper than the call stack.") from None


def _is_column(value: Any, n_rows: int) -> bool:
    if callable(value) or isinstance(value, types.ModuleType):
        return False
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    return isinstance(shape, tuple) and shape[:1] == (n_rows,)


def _private_copy(value: Any) -> Any:
    if callable(value) or isinstance(value, types.ModuleType):
        return value
    try:
        return copy.deepcopy(value)
    except (TypeError, NotImplementedError):  # it holds a module, a lock or an open file
        return value


class Resolver:
    """Sorts names into columns, which it asks `rows` for, and outside objects."""

    def __init__(self, rows: Rows, namespace: Namespace, needed_by: str) -> None:
        self._rows, self._namespace, self._needed_by = rows, namespace, needed_by
        self.keys: dict[Hashable, str] = {}
        self.outside: dict[str, Any] = {}
        self._modules: set[Hashable] = set()

    def resolve(self, codes: list[str]) -> None:
        values, functions = set(), set()
        for code in codes:
            refuse_bar(code, self._rows.frame)
            tree = parse_factor(code)
            names = free_names(tree)
            for called in names.functions:
                if function_advice(called) and not self._is_defined(called):
                    raise InputError(f"{self._needed_by} has {code}.{function_advice(called)}")
            for name in names.variables:
                self._variable(name, tree, bare=name == code or name in names.quoted)
            for name in names.functions:
                self._function(name)
            values.update(names.values)
            functions.update(names.functions)
        for name in values & functions & set(self.keys):
            # patsy itself tells its stateful transforms from columns of the same name.
            if not is_stateful(self.outside.get(name, PATSY_NAMES.get(name))):
                raise InputError(
                    f"{self._needed_by} uses {name!r} both as a function and as a column, which "
                    f'hides the function. Rename the column, or write it as Q("{name}").'
                )
        for name in self._modules & set(self.keys):
            raise InputError(
                f"{self._needed_by} uses {name!r} both as a module and as a column, which hides "
                "the module. Rename the column."
            )

    def _is_defined(self, name: Any) -> bool:
        if not isinstance(name, str) or name not in self._namespace:
            return False
        return name not in PATSY_NAMES or callable(self._namespace[name])

    def _variable(self, name: Any, tree: ast.expr, *, bare: bool) -> None:
        rows = self._rows
        if self._means_a_module(name, tree):
            self._modules.add(name)
        if rows.has(name) and (bare or name not in self._modules):
            self.keys[name] = rows.column(name, self._needed_by, allow_missing=True)
        elif self._is_defined(name) and _is_column(self._namespace[name], rows.n_given):
            self._refuse_a_table(name)
            values = self._namespace[name]
            self.keys[name] = rows.vector(values, f"Variable {name!r}", allow_missing=True)
        elif not self._outside(name) and (bare or not _is_built_in(name)):
            raise self._unknown(name)

    def _means_a_module(self, name: Any, tree: ast.expr) -> bool:
        """As in ``np.log(x)``, on data that have a column "np"."""
        module = self._namespace.get(name, np if name == "np" else None)
        return isinstance(module, types.ModuleType) and any(
            isinstance(node, ast.Attribute)
            and getattr(node.value, "id", None) == name
            and hasattr(module, node.attr)
            and not hasattr(pd.Series, node.attr)
            for node in ast.walk(tree)
        )

    def _function(self, name: str) -> None:
        if self._outside(name) or _is_built_in(name):
            return
        if self._rows.has(name):
            raise InputError(
                f"{self._needed_by} calls {name!r}, which is a column and not a function. For a "
                "product write * between the two."
            )
        raise self._unknown(name)

    def _outside(self, name: Any) -> bool:
        if self._is_defined(name):
            self._refuse_a_table(name)
            if self._namespace[name] is not PATSY_NAMES.get(name, self):
                self.outside[name] = _private_copy(self._namespace[name])
        elif name == "np":
            self.outside[name] = np
        else:
            return False
        return True

    def _refuse_a_table(self, name: str) -> None:
        if isinstance(self._namespace[name], pd.DataFrame):
            raise InputError(
                f"{self._needed_by} reads from the outside table {name!r}. Name columns of "
                "data instead, so that new data can be matched."
            )

    def _unknown(self, name: Hashable) -> InputError:
        return InputError(
            f"{self._needed_by} uses {name!r}, which is neither a column of the data nor a "
            f"name defined where the model is built.{self._rows.hint(name)}"
        )


def _is_built_in(name: Any) -> bool:
    return isinstance(name, str) and (name in PATSY_NAMES or hasattr(builtins, name))
