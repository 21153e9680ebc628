"""A report's paragraph of methods, from the facts that its tables and figures carry."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from operator import methodcaller
from typing import Any

from sdlearn.facts import Topic
from sdlearn.report.document import Citation
from sdlearn.report.header import release

_Reader = Callable[[Mapping[Any, str]], str | None]
_OF_THE_ESTIMAND = Topic.HORIZON, Topic.CENSORED


def _and(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _runs(numbers: Iterable[int]) -> list[str]:
    parts = []
    for _, pairs in groupby(enumerate(sorted(set(numbers))), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    return parts


def _cited(sources: Sequence[Citation]) -> str:
    """Such as "Tables 2 to 4 and Figure 1". What has no number goes by its heading."""
    parts = []
    for kind in sorted({one.kind for one in sources}, reverse=True):
        numbers = {one.number for one in sources if one.kind == kind}
        plural = kind + "s" * (len(numbers) > 1)
        parts.append(f"“{kind}”" if numbers == {0} else f"{plural} {_and(_runs(numbers))}")
    return _and(parts)


def _grouped(sources: Sequence[Citation], read: _Reader) -> dict[str, list[Citation]]:
    groups: dict[str, list[Citation]] = {}
    for one in sources:
        if text := read(dict(one.facts)):
            groups.setdefault(text.rstrip("."), []).append(one)
    return groups


def _estimator(facts: Mapping[Any, str]) -> str | None:
    return facts.get(Topic.ESTIMATOR) or facts.get(Topic.METHOD)


def _estimand(facts: Mapping[Any, str]) -> str:
    more = (f"{one.value.lower()}: {facts[one]}" for one in _OF_THE_ESTIMAND if one in facts)
    return "; ".join(filter(None, [facts.get(Topic.ESTIMAND), *more]))


def _sentence(sources: Sequence[Citation], read: _Reader, opening: str) -> list[str]:
    """It says where a fact holds, unless that is everywhere."""
    groups = _grouped(sources, read)
    if [len(one) for one in groups.values()] == [len(sources)]:
        return [f"{opening}: {next(iter(groups))}."]
    return [f"{opening}, in {_cited(cited)}: {text}." for text, cited in groups.items()]


def _software(sources: Sequence[Citation]) -> list[str]:
    """A release is named once, with the seed of each result."""
    seeds: dict[str, list[str]] = {}
    for text, cited in _grouped(sources, lambda facts: facts.get(Topic.SOFTWARE)).items():
        name, _, seed = text.partition("; ")
        seeds.setdefault(name, []).append(f"{seed} in {_cited(cited)}".strip())
    said = [f"Software: {name}; {'; '.join(uses)}." for name, uses in seeds.items()]
    return said or [f"Software: {release()}."]


def methods(sources: Sequence[Citation]) -> str:
    sources = [one for one in sources if one.facts]
    said = [
        f"The estimator of {_cited(cited)}: {text}."
        for text, cited in _grouped(sources, _estimator).items()
    ]
    said += [
        f"In {_cited(cited)} the analysis was adjusted for {text}."
        for text, cited in _grouped(sources, lambda facts: facts.get(Topic.ADJUSTED_FOR)).items()
    ]
    said += _sentence(sources, _estimand, "Estimand")
    for topic, opening in (
        (Topic.COVARIANCE, "Covariance"),
        (Topic.ASSIGNMENT, "Assignment to the arms"),
        (Topic.ROWS, "Rows of data"),
        (Topic.NO_OUTCOME, "Missing outcomes"),
        (Topic.IMPUTATIONS, "Imputed data sets"),
    ):
        said += _sentence(sources, methodcaller("get", topic), opening)
    return " ".join([*said, *_software(sources)])
