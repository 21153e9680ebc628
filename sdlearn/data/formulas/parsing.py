"""The text of a formula: its terms, its factors and the names in them."""

from __future__ import annotations

import ast
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import patsy
import patsy.desc
import patsy.parse_formula

from sdlearn.data.formulas.habits import BINOMIAL
from sdlearn.exceptions import InputError, InputTypeError

Term = tuple[str, ...]  # the code of each factor; the intercept has none


@contextmanager
def patsy_errors(text: str) -> Iterator[None]:
    try:
        yield
    except (patsy.PatsyError, SyntaxError, ValueError, RecursionError) as error:
        cause = getattr(error, "message", None) or error
        advice = 'A column name with spaces or symbols is written Q("name").'
        if "^" in text:
            advice = "A power is written ** and not ^."
        raise InputError(f"The formula {text!r:.200} cannot be read: {cause}. {advice}") from None


class _Evaluator(patsy.desc.Evaluator):  # type: ignore[misc]
    """patsy recurses at every "+", which 500 terms would overflow, so sums are done inside out."""

    def describe(self, tree: Any) -> Any:
        self._sums: dict[int, Any] = {}
        nodes = [tree]
        for node in nodes:
            nodes.extend(node.args)
        for node in reversed(nodes):
            if node.type in ("+", "-") and len(node.args) == 2:
                self._sums[id(node)] = super().eval(node)
        return self.eval(tree, require_evalexpr=False)

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if id(tree) in self._sums:
            return self._sums.pop(id(tree))
        return super().eval(tree, require_evalexpr)


def parse_terms(text: str, needed_by: str = "The formula") -> list[Term]:
    """The terms of a formula that has no left side."""
    with patsy_errors(text):
        description = _Evaluator().describe(patsy.parse_formula.parse_formula(text))
    if description.lhs_termlist:
        raise InputError(f"{needed_by} takes a formula with no left side, such as '~ age + sex'.")
    return [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]


def factor_codes(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(code for term in terms for code in term))


def split_formula(formula: Any) -> tuple[str, str]:
    """The outcome and the rule of ``"y ~ x"``, each as a right-hand side."""
    if not isinstance(formula, str):
        raise InputTypeError(f"formula must be a string such as 'y ~ x', not {formula!r:.60}.")
    with patsy_errors(formula):
        tree = patsy.parse_formula.parse_formula(formula)
    if len(tree.args) != 2:
        raise InputError(f"The formula {formula!r} has no outcome. Write it as 'y ~ x1 + x2'.")
    tilde = tree.token.origin.start
    outcome = formula[:tilde].strip()
    if tree.args[0].type != "PYTHON_EXPR":
        raise InputError(
            "The left side of the formula must be one outcome. "
            + (f"{BINOMIAL} " if tree.args[0].type == "+" else "")
            + f"For arithmetic write I({outcome})."
        )
    return f"0 + {outcome}", formula[tilde + 1 :].strip()


def parse_factor(code: str) -> ast.expr:
    if code == ".":
        raise InputError("Formulas here have no '.' for all other columns. List the terms.")
    with patsy_errors(code):
        return ast.parse(code, mode="eval").body


def is_call_of(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == name


def quoted_name(node: ast.AST) -> Hashable | None:
    """The label in ``Q(label)``."""
    if isinstance(node, ast.Call) and is_call_of(node, "Q") and len(node.args) == 1:
        try:
            label = ast.literal_eval(node.args[0])
            hash(label)
        except (ValueError, TypeError):
            return None
        return label  # type: ignore[no-any-return]
    return None


def function_nodes(tree: ast.AST) -> set[int]:
    """The ids of the nodes that are called, or that stand where C() takes a contrast."""
    called = set()
    for call in ast.walk(tree):
        if isinstance(call, ast.Call):
            called.add(id(call.func))
            if is_call_of(call, "C"):
                contrasts = [one.value for one in call.keywords if one.arg == "contrast"]
                called.update(map(id, call.args[1:2] + contrasts))
    return called


@dataclass(frozen=True)
class Names:
    """The free names of an expression, by how they are used."""

    values: list[str]
    functions: list[str]
    quoted: list[Hashable]

    @property
    def variables(self) -> list[Hashable]:
        return list(dict.fromkeys([*self.values, *self.quoted]))


def free_names(tree: ast.AST) -> Names:
    nodes, called = list(ast.walk(tree)), function_nodes(tree)
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
    free = [name for name in names if name.id not in bound]
    return Names(
        list(dict.fromkeys(name.id for name in free if id(name) not in called)),
        list(dict.fromkeys(name.id for name in free if id(name) in called)),
        [label for label in map(quoted_name, nodes) if label is not None],
    )
