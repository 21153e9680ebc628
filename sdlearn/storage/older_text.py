"""Facts that older files hold only as printed text. That text is frozen, so it is read here."""

from __future__ import annotations

from typing import Any


def with_imputations(parts: dict[str, Any]) -> dict[str, Any]:
    count = dict(parts["facts"]).get("Imputations", "1,").partition(",")[0]
    return {"n_imputations": int(count)} | parts


def with_outcome_facts(parts: dict[str, Any]) -> dict[str, Any]:
    """Whether a caption names the outcome's own column, and which way is better."""
    column, _, better = dict(parts["facts"])["Outcome"].rpartition(" (")
    maximize = better.startswith("larger") if parts["maximize"] is None else parts["maximize"]
    return {"is_derived": parts["outcome"] != column} | parts | {"maximize": maximize}
