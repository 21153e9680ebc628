"""Formulas: which names they use, and their design matrices on old and new rows."""

from __future__ import annotations

import ast
import builtins
import copy
import math
import re
import sys
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from sdlearn.data import columns as cols
from sdlearn.data.limits import check_size
from sdlearn.data.rows import Rows
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, listing

Columns = Mapping[str, pd.Series]
_KEEP_ALL_ROWS = patsy.NAAction(NA_types=[])


@contextmanager
def _patsy_errors(text: str) -> Iterator[None]:
    # patsy recurses once or twice per term, which a formula of 500 terms would overflow.
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 4 * text.count("+"))
    try:
        with np.errstate(all="ignore"):
            yield
    except (patsy.PatsyError, SyntaxError) as error:
        cause = getattr(error, "message", None) or error
        raise InputError(
            f"The formula {text!r:.200} cannot be read: {cause}. A column name with spaces or "
            'symbols is written Q("name").'
        ) from None
    finally:
        sys.setrecursionlimit(limit)


def _terms(text: str) -> list[Any]:
    with _patsy_errors(text):
        return list(patsy.ModelDesc.from_formula(text).rhs_termlist)


def _factors(terms: list[Any]) -> list[Any]:
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def split_formula(formula: Any) -> tuple[str, str]:
    """The outcome and the rule of ``"y ~ x"``, each as a right-hand side."""
    if not isinstance(formula, str):
        raise InputTypeError(f"formula must be a string such as 'y ~ x', not {formula!r:.60}.")
    with _patsy_errors(formula):
        tree = patsy.parse_formula.parse_formula(formula)
    if len(tree.args) != 2:
        raise InputError(f"The formula {formula!r} has no outcome. Write it as 'y ~ x1 + x2'.")
    tilde = tree.token.origin.start
    outcome = formula[:tilde].strip()
    if tree.args[0].type != "PYTHON_EXPR":
        raise InputError(
            f"The left side of the formula must be one outcome. For arithmetic write I({outcome})."
        )
    return f"0 + {outcome}", formula[tilde + 1 :].strip()


def _names(code: str) -> dict[str, bool]:
    """The free names of an expression, each with whether it is only ever called."""
    with _patsy_errors(code):
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    names: dict[str, bool] = {}
    for node in nodes:
        if isinstance(node, ast.Name) and node.id not in bound:
            names[node.id] = names.get(node.id, True) and id(node) in called
    for call in calls:
        is_quote = isinstance(call.func, ast.Name) and call.func.id == "Q"
        if is_quote and call.args and isinstance(call.args[0], ast.Constant):
            names[str(call.args[0].value)] = False
    return names


def capture_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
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


@dataclass(frozen=True)
class FormulaRequest:
    """A formula whose columns have been asked for, but not yet masked."""

    text: str
    keys: dict[str, str]
    outside: dict[str, Any]

    def bind(self, columns: Columns, n_rows: int) -> Formula:
        used = {name: columns[key] for name, key in self.keys.items()}
        return Formula(self.text, used, self.outside, n_rows)


def _is_column(value: Any, n_rows: int) -> bool:
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
    return shape[:1] == (n_rows,)


def request_formula(
    text: str, rows: Rows, namespace: Mapping[str, Any], needed_by: str
) -> FormulaRequest:
    """Sort a formula's names into columns and outside objects, and ask for the columns."""
    with _patsy_errors(text):
        description = patsy.ModelDesc.from_formula(text)
    if description.lhs_termlist:
        raise InputError(f"{needed_by} takes a formula with no left side, such as '~ age + sex'.")
    keys: dict[str, str] = {}
    outside: dict[str, Any] = {}
    for factor in _factors(description.rhs_termlist):
        if factor.code == ".":
            raise InputError("Formulas here have no '.' for all other columns. List the terms.")
        for name, only_called in _names(factor.code).items():
            value = namespace.get(name)
            is_patsy = name in patsy.builtins.__all__
            if rows.has(name) and not only_called:
                keys[name] = rows.column(name, needed_by)
            elif name in namespace and not (is_patsy and not callable(value)):
                if isinstance(value, pd.DataFrame):
                    raise InputError(
                        f"{needed_by} reads from the outside table {name!r}. Name columns of "
                        "data instead, so that new data can be matched."
                    )
                if callable(value) or isinstance(value, types.ModuleType):
                    outside[name] = value
                elif _is_column(value, rows.n_given):
                    keys[name] = rows.vector(value, f"Variable {name!r}")
                else:
                    outside[name] = copy.deepcopy(value)
            elif name == "np":
                outside[name] = np
            elif name == factor.code or not (is_patsy or hasattr(builtins, name)):
                raise InputError(
                    f"{needed_by} uses {name!r}, which is neither a column of the data nor a "
                    f"name defined where the model is built.{rows.hint(name)}"
                )
    return FormulaRequest(text, keys, outside)


@dataclass(frozen=True, eq=False)
class Formula:
    """A right-hand side, with a private copy of everything needed to evaluate it again."""

    text: str
    columns: dict[str, pd.Series]
    outside: dict[str, Any]
    n_rows: int

    @cached_property
    def _termlist(self) -> list[Any]:
        return _terms(self.text)

    @cached_property
    def _environment(self) -> Any:
        return patsy.EvalEnvironment([self.outside, vars(patsy.builtins)])

    @cached_property
    def _design_info(self) -> Any:
        with _patsy_errors(self.text):
            return patsy.design_matrix_builders(
                [self._termlist], lambda: iter([self.columns]), self._environment, _KEEP_ALL_ROWS
            )[0]

    @property
    def names(self) -> list[str]:
        return list(self._design_info.column_names)

    @property
    def terms(self) -> list[str]:
        """The term to which each column belongs."""
        slices = self._design_info.term_name_slices.items()
        return [term for term, where in slices for _ in range(where.stop - where.start)]

    def is_factor(self, column: str) -> bool:
        """Whether the column enters only through its levels, as under ``C()``."""
        infos = self._design_info.factor_infos.items()
        return all(
            info.type == "categorical" and factor.code.startswith("C(")
            for factor, info in infos
            if column in _names(factor.code)
        )

    def _evaluate(self, factor: Any) -> Any:
        if factor.code in self.columns:
            return self.columns[factor.code]
        used = [name for name in _names(factor.code) if name in self.columns]
        # A comparison would read a blank or a misspelt label as False, unless it tidies them first.
        if not re.search(r"\.(str\.|map\(|replace\()", factor.code):
            for name in used:
                if cols.is_categorical(self.columns[name]):
                    cols.check_levels(self.columns[name].array.categories, f"Column {name!r}")
        try:
            with np.errstate(all="ignore"):
                state: dict[str, Any] = {}
                for step in range(factor.memorize_passes_needed(state, self._environment)):
                    factor.memorize_chunk(state, step, self.columns)
                    factor.memorize_finish(state, step)
                return factor.eval(state, self.columns)
        except patsy.PatsyError as error:
            for name in used:
                cols.check_not_text(self.columns[name], f"Column {name!r}")
            raise InputError(f"{factor.code} cannot be computed. {error.message}") from None

    def _width(self, factor: Any) -> int:
        """Check one factor's values, and count its columns without building them."""
        value = self._evaluate(factor)
        name = f"Column {factor.code!r}" if factor.code in self.columns else factor.code
        declared = hasattr(value, "contrast")  # what C() returns
        value = value.data if declared else value
        if np.shape(value)[:1] != (self.n_rows,):
            raise InputError(f"{factor.code} does not give one value for each row of the data.")
        if np.ndim(value) == 2:
            cols.check_finite(np.asarray(value, dtype=float), name)
            return int(np.shape(value)[1])
        column = value if isinstance(value, pd.Series) else pd.Series(value)
        if column.dtype.kind in "fiu" and not declared:
            cols.check_finite(column.to_numpy(), name)
            return 1
        if column.isna().any():
            raise InputError(f"{name} is undefined in {column.isna().sum()} row(s).")
        if not declared:
            cols.check_not_text(column, name)
        levels = pd.unique(column)
        if len(levels) <= 5000:
            cols.check_levels(levels, name)
        return max(len(levels) - 1, 1)

    def build(self, copies: int = 1) -> Array:
        """The design on the training rows, after checking each factor and the size."""
        width = {factor: self._width(factor) for factor in _factors(self._termlist)}
        widths = {t.name(): math.prod(width[f] for f in t.factors) for t in self._termlist}
        if not widths:
            raise InputError(f"The formula {self.text!r} has no terms.")
        check_size(widths, self.n_rows, copies)
        return self.matrix(self.columns, self.n_rows)

    def outcome(self, columns: Columns | None = None) -> Array:
        """The values of a formula that is one numeric or boolean factor."""
        (factor,) = _factors(self._termlist)
        name = f"The outcome {factor.code!r}"
        if columns is None:
            value = self._evaluate(factor)
        else:
            # The last column is the value itself, or the indicator of True.
            return self.new_matrix(columns, len(next(iter(columns.values()))))[:, -1]
        if np.shape(value) not in ((self.n_rows,), (self.n_rows, 1)):
            raise InputError(f"{name} must be one number for each row.")
        column = value if isinstance(value, pd.Series) else pd.Series(np.ravel(value))
        return cols.as_numbers(column, name)

    def matrix(self, columns: Columns, n_rows: int) -> Array:
        """The design on these columns, with the training rows' levels, centres and knots."""
        if not self.columns or not n_rows:
            return np.ones((n_rows, len(self.names)))
        # patsy wants the training categories in the training order; plain values always match.
        data = {
            name: column.astype(object)
            if cols.is_categorical(column) and not _same_levels(column, self.columns[name])
            else column
            for name, column in columns.items()
        }
        with _patsy_errors(self.text):
            (design,) = patsy.build_design_matrices([self._design_info], data, _KEEP_ALL_ROWS)
        return np.asarray(design)

    def new_matrix(self, columns: Columns, n_rows: int) -> Array:
        """The design on new rows, checked against what the formula saw at fit."""
        if self._row_dependent_terms:
            raise InputError(
                f"The term(s) {listing(self._row_dependent_terms)} depend on the other rows, so "
                "they would mean something else on new data. Use center(), standardize() or "
                "bs(), which remember the training data, or compute the column beforehand."
            )
        if not n_rows:
            return self.matrix(columns, 0)
        matched = {name: self._like_training(name, column) for name, column in columns.items()}
        try:
            design = self.matrix(matched, n_rows)
        except InputError:
            raise self._new_data_error(matched) from None
        for name, values in zip(self.names, design.T, strict=True):
            cols.check_finite(values, f"In the new data, {name}")
        return design

    def _like_training(self, name: str, column: pd.Series) -> pd.Series:
        trained = self.columns[name]
        if trained.dtype.kind in "fi" and column.dtype.kind not in "fi":
            return pd.Series(cols.as_numbers(column, f"Column {name!r} of the new data"))
        if trained.dtype.kind == "b" and column.isin([0, 1]).all():
            return column.astype(bool)
        if cols.is_categorical(trained) or trained.dtype.kind == "b":
            _check_seen(column, cols.codes_and_levels(trained)[1], f"Column {name!r}")
            return column.astype(object).astype(trained.dtype)
        return column

    def _new_data_error(self, columns: Columns) -> InputError:
        for factor, info in self._design_info.factor_infos.items():
            try:
                value = factor.eval(info.state, columns)
            except patsy.PatsyError as error:
                hint = ""
                if "outermost knots" in error.message:
                    hint = " Give bs() a lower_bound and an upper_bound that cover the new data."
                return InputError(
                    f"{factor.code} cannot be computed on the new data. {error.message}.{hint}"
                )
            if info.type == "categorical":
                value = value.data if hasattr(value, "contrast") else value
                _check_seen(pd.Series(value), info.categories, factor.code)
        return InputError(f"The new data do not have the column types that {self.text!r} had.")

    @cached_property
    def _row_dependent_terms(self) -> list[str]:
        """Terms such as ``I(x - x.mean())``, found by evaluating parts of the training rows."""
        dependent = []
        for factor, info in self._design_info.factor_infos.items():
            if factor.code in self.columns:
                continue
            whole = _factor_values(factor, info.state, self.columns)
            for part in (slice(0, 1), slice(-1, None), slice(1, None, 3)):
                some = {k: v.iloc[part].reset_index(drop=True) for k, v in self.columns.items()}
                try:
                    values = _factor_values(factor, info.state, some)
                except patsy.PatsyError:
                    same = False
                else:
                    same = values.shape == whole[part].shape and (
                        np.allclose(values, whole[part], rtol=1e-9, atol=1e-12 * abs(whole).max())
                        if whole.dtype.kind == "f"
                        else np.array_equal(values, whole[part])
                    )
                if not same:
                    dependent.append(factor.code)
                    break
        return dependent


def _factor_values(factor: Any, state: Any, columns: Columns) -> Array:
    with np.errstate(all="ignore"):
        value = factor.eval(state, columns)
    return np.atleast_1d(value.data if hasattr(value, "contrast") else value)


def _same_levels(first: pd.Series, second: pd.Series) -> bool:
    return cols.is_categorical(second) and first.array.categories.equals(second.array.categories)


def _check_seen(column: pd.Series, levels: Any, name: str) -> None:
    known = set(levels)
    unseen = [level for level in pd.unique(column) if level not in known]
    if unseen:
        raise InputError(
            f"{name} has the level(s) {listing(unseen)} in the new data, unseen at fit. "
            f"The fitted levels are {listing(levels)}."
        )
