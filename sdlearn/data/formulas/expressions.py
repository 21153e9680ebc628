"""One factor's Python expression, evaluated step by step so that each step can be examined."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.columns.labels import plain
from sdlearn.data.columns.values import Columns
from sdlearn.data.formulas import operations as ops
from sdlearn.data.formulas import transforms
from sdlearn.data.formulas.namespaces import PATSY_NAMES
from sdlearn.data.formulas.operations import Operand, Operation, member, missing_rows
from sdlearn.data.formulas.parsing import free_names, function_nodes, parse_factor, quoted_name
from sdlearn.exceptions import InputError

_Step = tuple[Operation, Callable[..., Any]]  # what is known of it, and what computes it
_OPERATORS: dict[type, tuple[str, Callable[..., Any]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", operator.sub),
    ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv),
    ast.FloorDiv: ("//", operator.floordiv),
    ast.Mod: ("%", operator.mod),
    ast.Pow: ("**", operator.pow),
    ast.BitAnd: ("&", operator.and_),
    ast.BitOr: ("|", operator.or_),
    ast.BitXor: ("^", operator.xor),
    ast.Invert: ("~", operator.invert),
    ast.USub: ("negative", operator.neg),
    ast.UAdd: ("positive", operator.pos),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.MatMult: ("@", operator.matmul),
}


@dataclass
class Memory:
    """What an expression took from the training rows, by the text of the part that took it."""

    statistics: dict[str, Any] = field(default_factory=dict)
    transforms: dict[str, transforms.State] = field(default_factory=dict)


def _operator_of(node: ast.AST) -> tuple[str, Callable[..., Any]] | None:
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return _OPERATORS.get(type(node.ops[0]))
    return _OPERATORS.get(type(node.op)) if isinstance(node, ast.BinOp | ast.UnaryOp) else None


def _compares_with_itself(node: Any) -> bool:
    """As in ``x != x``, the old test for a missing value."""
    return ast.dump(node.left) == ast.dump(node.comparators[0])


class Expression:
    """The syntax of a factor. `columns` are the names in it that stand for columns.

    `bare_column` is the name of the column that is all of it, if there is one.
    """

    def __init__(self, code: str, names: Collection[Hashable], outside: Mapping[str, Any]) -> None:
        self.code, self.tree = code, parse_factor(code)
        self.columns = [name for name in free_names(self.tree).variables if name in names]
        self.scope = {**PATSY_NAMES, **outside}
        self._called = function_nodes(self.tree)
        self.bare_column = self.column_at(self.tree)
        self.name = code if self.bare_column is None else f"Column {self.bare_column!r}"
        self._varying: set[int] = set()
        self._compiled: dict[int, Any] = {}
        self._texts: dict[int, str] = {}
        for node in reversed(list(ast.walk(self.tree))):
            if isinstance(node, ast.Constant):
                node.value = plain(node.value)  # bytes in the columns have been decoded too
            below = any(id(child) in self._varying for child in ast.iter_child_nodes(node))
            if below or self.column_at(node) is not None:
                self._varying.add(id(node))

    def column_at(self, node: ast.AST) -> Hashable | None:
        is_variable = isinstance(node, ast.Name) and id(node) not in self._called
        name = node.id if isinstance(node, ast.Name) and is_variable else quoted_name(node)
        return name if name in self.columns else None

    def users_functions(self) -> list[str]:
        """The functions in it that no library wrote, as the formula names them."""
        functions = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Lambda):
                functions.append("the lambda")
            elif isinstance(node, ast.Name | ast.Attribute) and not self.varies(node):
                with suppress(Exception):  # the argument of a lambda has no value here
                    if ops.is_users_function(self.whole(node, {})):
                        functions.append(f"{self.text(node)}()")
        return functions

    def varies(self, node: ast.AST) -> bool:
        return id(node) in self._varying

    def text(self, node: ast.expr) -> str:
        if id(node) not in self._texts:
            self._texts[id(node)] = ast.get_source_segment(self.code, node) or ""
        return self._texts[id(node)]

    def whole(self, node: ast.expr, columns: Columns) -> Any:
        """Leave a part to Python: one without columns, or one such as a comprehension."""
        if isinstance(node, ast.Constant):
            return node.value
        if id(node) not in self._compiled:
            self._compiled[id(node)] = compile(ast.Expression(node), "<formula>", "eval")
        known = {**self.scope, **columns}
        bare = {name: columns[name] for name in free_names(node).values if name in columns}
        return eval(self._compiled[id(node)], {**self.scope, **bare, "Q": known.__getitem__})

    def children(self, node: ast.expr) -> list[ast.expr] | None:
        """The parts to evaluate first, or None for a node that is evaluated whole."""
        if isinstance(node, ast.Call):
            head = node.func
            if isinstance(head, ast.Attribute) and self.varies(head):
                head = head.value
            args = [one.value if isinstance(one, ast.Starred) else one for one in node.args]
            return [head, *args, *(keyword.value for keyword in node.keywords)]
        if isinstance(node, ast.IfExp) and not self.varies(node.test):
            return [node.body if self.whole(node.test, {}) else node.orelse]
        parts = [one for one in ast.iter_child_nodes(node) if isinstance(one, ast.expr)]
        is_simple = isinstance(node, ast.Attribute | ast.Subscript | ast.List | ast.Tuple)
        has_star = any(isinstance(one, ast.Starred) for one in parts)
        return parts if (is_simple or _operator_of(node)) and not has_star else None


@dataclass
class Evaluation:
    """One pass over an expression. While `learning`, it fills `memory`.

    If `strict`, a value that turns undefined on the way, as a key that a dict lacks does, leaves
    its row undefined just as a missing value in a column does.
    """

    expression: Expression
    columns: Columns
    n_rows: int
    memory: Memory
    learning: bool = False
    strict: bool = False
    refuse_caret: bool = False

    def run(self) -> Operand:
        # A stack of our own, since a sum of hundreds of columns nests that deep.
        done: dict[int, Operand] = {}
        stack: list[tuple[ast.expr, list[ast.expr] | None]] = [(self.expression.tree, None)]
        with np.errstate(all="ignore"):
            while stack:
                node, children = stack.pop()
                if children is not None:
                    done[id(node)] = self._step(node, [done.pop(id(one)) for one in children])
                elif (leaf := self._leaf(node)) is not None:
                    done[id(node)] = leaf
                else:
                    children = self.expression.children(node) or []
                    stack += [(node, children), *((one, None) for one in reversed(children))]
        return done[id(self.expression.tree)]

    def _leaf(self, node: ast.expr) -> Operand | None:
        expression = self.expression
        if (name := expression.column_at(node)) is not None:
            column = self.columns[name]
            return Operand(column, "column", True, undefined=missing_rows(column, self.n_rows))
        if not expression.varies(node):
            return Operand(expression.whole(node, {}))
        if self.memory.statistics and expression.text(node) in self.memory.statistics:
            return Operand(_recalled(self.memory.statistics[expression.text(node)]))
        if expression.children(node) is not None:
            return None
        undefined = np.False_
        for name in free_names(node).variables:
            undefined = undefined | missing_rows(self.columns.get(name), self.n_rows)
        value = expression.whole(node, {k: _widened(v) for k, v in self.columns.items()})
        if re.search(r"is(na|null)|not(na|null)|fillna", expression.text(node)):
            undefined = missing_rows(value, self.n_rows)
            return Operand(value, "unknown", True, False, undefined, handles_missing=True)
        return Operand(value, "unknown", True, False, undefined)

    def _step(self, node: ast.expr, parts: list[Operand]) -> Operand:
        if isinstance(node, ast.IfExp):
            return parts[0]
        operation, compute = self._operation(node, parts)
        if operation.name == "^" and self.refuse_caret:
            self._check_caret(operation)
        if not any(one.varies for one in parts):  # all of its columns were summarised
            return Operand(_call(compute, operation))
        undefined, fills_missing = ops.trace_missing(operation, self.n_rows)
        try:
            value = _call(compute, operation)
        except Exception:
            if self.learning or not np.all(undefined):
                raise
            value = pd.Series(np.full(self.n_rows, np.nan))  # too empty to have its usual type
        if self.learning and self._keep_statistic(node, operation, value):
            return Operand(value)
        if self.strict or fills_missing:
            undefined = undefined | missing_rows(value, self.n_rows)
        made_by = operation.name
        if made_by == ".cat" and parts[0].made_by in ("column", "pd.cut"):
            made_by = "fixed categories"
        by_row = self.learning and parts[0].by_row and ops.is_row_by_row(operation)
        handles_missing = fills_missing or any(one.handles_missing for one in parts)
        items = parts if operation.name == "list" else None
        return Operand(value, made_by, True, by_row, undefined, handles_missing, items)

    def _operation(self, node: ast.expr, parts: list[Operand]) -> _Step:
        if isinstance(node, ast.Call):
            return self._call_operation(node, parts)
        if isinstance(node, ast.Attribute):
            return Operation(member(parts[0], node.attr), parts), operator.attrgetter(node.attr)
        if isinstance(node, ast.Subscript):
            return Operation(member(parts[0], "[]"), parts), operator.getitem
        known = _operator_of(node)
        if known and known[0] in ("==", "!=") and _compares_with_itself(node):
            return Operation(".isna", parts[:1]), pd.isna if known[0] == "!=" else pd.notna
        if known:
            return Operation(known[0], parts), known[1]
        container = list if isinstance(node, ast.List) else tuple
        return Operation("list", parts), lambda *items: container(items)

    def _call_operation(self, node: ast.Call, parts: list[Operand]) -> _Step:
        head, *rest = parts
        args: list[Operand] = []
        options: dict[str, Operand] = {}
        for argument, part in zip([*node.args, *node.keywords], rest, strict=True):
            if isinstance(argument, ast.Starred):
                args += part.items or [_inside(part, one) for one in part.data]
            elif not isinstance(argument, ast.keyword):
                args.append(part)
            elif argument.arg is None:
                options |= {key: _inside(part, one) for key, one in part.data.items()}
            else:
                options[argument.arg] = part
        if isinstance(node.func, ast.Attribute) and self.expression.varies(node.func):
            name = member(head, node.func.attr)
            return Operation(name, [head, *args], options), _method(name, node.func.attr)
        function = head.data
        if head.varies:
            return Operation("unknown", [head, *args], options), lambda f, *a, **k: f(*a, **k)
        operation = Operation(ops.function_name(function), args, options, function)
        if transforms.is_stateful(function):
            return operation, lambda *a, **k: self._transform(node, function, a, k)
        return operation, function

    def _transform(self, node: ast.Call, function: Any, args: Any, options: Any) -> Any:
        text, states = self.expression.text(node), self.memory.transforms
        if self.learning and text not in states:
            states[text] = transforms.learn(function, args, options)
        return transforms.apply(function, states[text], args, options)

    def _keep_statistic(self, node: ast.expr, operation: Operation, value: Any) -> bool:
        """Remember a summary of the rows, such as ``age.median()``, for use on new ones."""
        is_quantiles = operation.name in ops.QUANTILES and not ops.has_rows(value, self.n_rows)
        if value is None or not (is_quantiles or pd.api.types.is_scalar(value)):
            return False
        text = self.expression.text(node)
        # The number of rows sizes other values, as in np.ones(len(x)), so it must stay live.
        if re.fullmatch(r"len\(.*\)|.*\.(size|shape\[0\])", text):
            return False
        if pd.api.types.is_scalar(value):
            self.memory.statistics[text] = plain(value)
        elif np.ndim(value) == 1 and value.dtype.kind in "fiu":
            levels = value.index.to_numpy() if isinstance(value, pd.Series) else None
            self.memory.statistics[text] = {"quantiles": np.array(value), "levels": levels}
        return text in self.memory.statistics

    def _check_caret(self, operation: Operation) -> None:
        for operand in operation.args:
            if not pd.Series(np.ravel(operand.data)).dropna().isin([0, 1]).all():
                raise InputError(
                    f"In {self.expression.code}, ^ is Python's exclusive or, which suits only "
                    "true and false. A power is written **, as in I(age ** 2)."
                )


def _recalled(statistic: Any) -> Any:
    if not isinstance(statistic, dict):
        return statistic
    values, levels = statistic["quantiles"].copy(), statistic["levels"]
    return values if levels is None else pd.Series(values, levels)


def _inside(container: Operand, value: Any) -> Operand:
    return Operand(value, "unknown", container.varies, not container.varies, container.undefined)


def _widened(value: Any) -> Any:
    is_single = isinstance(value, pd.Series) and value.dtype == np.float32
    return value.astype(np.float64) if is_single else value


def _has_nullable_booleans(value: Any) -> bool:
    return isinstance(value, pd.Series) and isinstance(value.dtype, pd.BooleanDtype)


def _method(name: str, attribute: str) -> Callable[..., Any]:
    def call(owner: Any, *args: Any, **options: Any) -> Any:
        if name == "str.decode":  # done when the column was read
            return owner.slice()
        if name == ".fillna" and _has_nullable_booleans(owner):
            fill = [*args, *options.values()][0]
            if not isinstance(fill, bool | np.bool_ | pd.Series):
                owner = owner.astype(object if isinstance(fill, str) else float)
        return getattr(owner, attribute)(*args, **options)

    return call


def _call(compute: Callable[..., Any], operation: Operation) -> Any:
    def prepared(operand: Operand) -> Any:
        value = operand.data
        if operand.made_by == "column" and operation.name not in ops.COMPARISONS:
            value = _widened(value)
        if operation.name == "function" and operand.made_by == "column":
            value = value.copy()  # the user's function may change it in place
        needs_numpy = operation.function is not None and operation.name not in ("I", "C")
        return value.astype(float) if needs_numpy and _has_nullable_booleans(value) else value

    options = {key: prepared(one) for key, one in operation.options.items()}
    value = compute(*map(prepared, operation.args), **options)
    return value.astype(bool) if _has_nullable_booleans(value) and not value.hasnans else value
