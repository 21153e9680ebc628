"""A policy in words, and a tree as a diagram."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdlearn.data.samples.conditions import Condition
from sdlearn.evaluation.decisions import Constraints
from sdlearn.evaluation.tree_search import Tree
from sdlearn.facts import Fact, Topic
from sdlearn.options import Array
from sdlearn.report import canvas


def path_text(path: Sequence[Condition], labels: Mapping[str, str] | None = None) -> str:
    by_variable: dict[Any, list[Condition]] = {}
    for one in path:
        by_variable.setdefault(one.variable, []).append(one)
    texts = [_joint_text(own, labels or {}, len(by_variable) > 1) for own in by_variable.values()]
    return " and ".join(texts) or "everyone"


def _joint_text(path: Sequence[Condition], labels: Mapping[str, str], in_a_list: bool) -> str:
    """All that some conditions say of one variable. A later cut narrows an earlier one."""
    first, missing = path[0], all(one.takes_missing for one in path)
    if first.levels or first.others:
        sides = [one.others if one.negated else one.levels for one in path]
        levels = tuple(k for k in sides[0] if all(k in side for side in sides))
        return Condition(first.variable, None, levels, missing=missing or None).text(labels)
    cuts = {one.negated: replace(one, missing=None) for one in path if one.cut is not None}
    gaps = [one for one in path if one.cut is None]
    if gaps and (missing or not cuts):
        return gaps[0].text(labels)
    text = " and ".join(one.text(labels) for one in cuts.values())
    if not missing:
        return text
    text += f", or {labels.get(str(first.variable), first.variable)} is missing"
    return f"({text})" if in_a_list else text


def tree_sentences(tree: Tree, arms: Sequence[str], labels: Mapping[str, str]) -> list[str]:
    return [f"If {path_text(path, labels)}, give {arms[arm]}." for path, arm in tree.leaves()]


def constraint_facts(asked: Constraints, arms: Sequence[str], maximize: bool) -> list[Fact]:
    def gain(value: float) -> str:
        return (
            f"a ratio {'above' if maximize else 'below'} "
            f"{np.exp(value if maximize else -value):.4g}"
            if asked.ratio
            else f"a gain above {value:.4g}"
        )

    facts: list[Fact] = []
    if asked.thresholds.any():
        needs = (
            f"{arm} needs {gain(value)}"
            for arm, value in zip(arms[1:], asked.thresholds[1:], strict=True)
        )
        facts.append((Topic.THRESHOLD, f"against {arms[0]}, {'; '.join(needs)}"))
    if asked.budget is not None:
        text = f"at most {100 * asked.budget:g}% of patients get an arm other than {arms[0]}"
        raised = (
            f"{arm} needs {gain(value)}"
            for arm, value in zip(arms[1:], asked.hurdles[1:], strict=True)
        )
        facts.append(
            (Topic.BUDGET, text + (f", so {'; '.join(raised)}" if 0 < asked.price < np.inf else ""))
        )
    if asked.unspent is not None:
        facts.append(("Unspent", _why_unspent(asked, *asked.unspent)))
    if asked.depth is not None:
        limits = f"of depth {asked.depth} at most, with {asked.min_leaf} or more patients in a leaf"
        facts.append(("Tree", f"{limits}, searched on the predicted effects"))
    return facts


def _why_unspent(asked: Constraints, treated: float, gaining: float) -> str:
    text = f"the rule treats {treated:.1%} of patients, "
    if asked.budget is not None and gaining <= asked.budget:
        return f"{text}and only {gaining:.1%} are predicted to gain enough"
    if asked.depth is None:
        return f"{text}as those next in line tie, and are too many for what is left"
    return (
        f"{text}as the search found no better tree that fits the budget. A larger depth or a "
        "smaller min_leaf may use more of it"
    )


def draw_tree(
    tree: Tree, arms: Sequence[str], shares: Array, labels: Mapping[str, str], ax: Any
) -> Any:
    """From left to right, so that long labels have room. `shares` are those of the leaves."""
    count, depth = len(shares), max(len(path) for path, _ in tree.leaves())
    ax, places = canvas.axes(ax, 1.0 + 0.7 * count, 3.5 + 2.2 * max(depth, 1)), iter(range(count))

    def box(text: str, x: float, y: float, colour: str) -> None:
        frame = {
            "boxstyle": "round,pad=0.4",
            "facecolor": "white",
            "edgecolor": colour,
            "linewidth": 1.4,
        }
        ax.text(x, y, canvas.folded(text, 24), ha="center", va="center", fontsize=9, bbox=frame)

    def place(node: Tree, level: int) -> tuple[float, float]:
        if node.condition is None or node.yes is None or node.no is None:
            k = next(places)
            share = "under 1%" if shares[k] < 0.01 else f"{shares[k]:.0%}"
            box(
                f"Give {arms[node.arm]}\n{share} of patients",
                depth,
                k,
                canvas.colour(node.arm),
            )
            return depth, k
        ends = place(node.yes, level + 1), place(node.no, level + 1)
        y = (ends[0][1] + ends[1][1]) / 2
        for (x, end), answer in zip(ends, ("yes", "no"), strict=True):
            ax.plot([level, level, x], [y, end, end], color=canvas.GREY, linewidth=1)
            ax.annotate(answer, (level + 0.25, end), (0, 3), textcoords="offset points", fontsize=8)
        box(f"{node.condition.text(labels)}?", level, y, canvas.GREY)
        return level, y

    place(tree, 0)
    ax.set(xlim=(-0.5, depth + 0.5), ylim=(count - 0.5, -0.5), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    return canvas.finish(ax, "", "", "Treatment rule")
