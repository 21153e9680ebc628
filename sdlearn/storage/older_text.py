"""What older files hold only as printed text. That text is frozen, so it is read here."""

from __future__ import annotations

from typing import Any

from sdlearn.facts import Topic
from sdlearn.outcomes.measures import Measure


def key_of(topic: Topic) -> str:
    """Its name in a file, which was once its label."""
    return topic.name.replace("_", " ").capitalize()


_TOPICS = {key_of(topic): topic for topic in Topic}


def with_topics(parts: dict[str, Any]) -> dict[str, Any]:
    return parts | {"facts": [(_TOPICS.get(key, key), text) for key, text in parts["facts"]]}


def with_imputations(parts: dict[str, Any]) -> dict[str, Any]:
    count = dict(parts["facts"]).get("Imputations", "1,").partition(",")[0]
    return {"n_imputations": int(count)} | with_topics(parts)


def of_effects(parts: dict[str, Any]) -> dict[str, Any]:
    return {"is_adjusted": parts["method"] != "unadjusted"} | with_imputations(parts)


def of_held_out(parts: dict[str, Any]) -> dict[str, Any]:
    """Whether it names the outcome's column, which way is better, and which note is a preface."""
    column, _, better = dict(parts["facts"])["Outcome"].rpartition(" (")
    maximize = better.startswith("larger") if parts["maximize"] is None else parts["maximize"]
    notes = parts["cautions"]
    count = sum(one.startswith("Each fold evaluates a rule relearned") for one in notes[:1])
    known = {"maximize": maximize, "preface": notes[:count], "cautions": notes[count:]}
    return {"is_derived": parts["outcome"] != column} | with_topics(parts) | known


def with_measure(parts: dict[str, Any]) -> dict[str, Any]:
    name = parts.pop("measure.name")
    measure = Measure(name, parts.pop("measure.ratio", "ratio" in name))
    return with_topics(parts) | {"measure": measure}
