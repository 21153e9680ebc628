"""From a document of format 1 to one of format 2.

Format 1 left the scaling and the last regression to be computed on loading. That arithmetic is
frozen here as it was released, and must not follow the estimator.
"""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from sdlearn.exceptions import StorageError
from sdlearn.options import Array
from sdlearn.storage.learners import is_same_setting, takes_setting
from sdlearn.storage.references import imported

Stored = dict[str, Any]

_RENAMED_RECORDS = {
    "scoreboard": "candidate_scores",
    "polyhedron": "selection_event",
    "penalised_solution": "penalty_path",
    "validation": "curves",
}
_RENAMED_FIELDS = {
    "data": {"all_rows": "row_labels"},
    "formula": {"outside": "names"},
    "layout": {
        "outcome": "outcome_formula",
        "exog_labels": "column_labels",
        "portable": "arguments",
        "outside": "names",
    },
    "nuisance": {"main_effect_board": "main_effect_scores", "variance_board": "variance_scores"},
    "propensity": {"board": "scores"},
    "sample": {"exog": "design"},
}
# Format 1 holds every setting. These were scikit-learn's defaults, and it has since retired them.
_OLD_DEFAULTS: dict[str, dict[str, tuple[Any, ...]]] = {
    "LogisticRegression": {"C": (1.0,), "penalty": ("l2",), "l1_ratio": (None,)},
}
_PLACEHOLDERS = ("deprecated", "warn")


def migrate(document: Stored) -> Stored:
    migration = _Migration()
    root = migration.results(_entries(document["state"]))
    # The reader joins the two sections, so the rows need not be sorted out here.
    return {"format": 2, "versions": {}, "root": root[1], "records": migration.records, "rows": {}}


def _entries(stored_dict: list[Any]) -> Stored:
    return dict(stored_dict[1])


class _Migration:
    """The records of format 2, as they are made from one file of format 1."""

    def __init__(self) -> None:
        self.records: dict[str, Stored] = {}
        self._counts: Counter[str] = Counter()

    def _add(self, name: str, /, **stored: Any) -> list[str]:
        self._counts[name] += 1
        key = f"{name}#{self._counts[name]}"
        self.records[key] = stored
        return ["record", key]

    def _at(self, reference: list[str]) -> Stored:
        return self.records[reference[1]]

    def _converted(self, node: Any) -> Any:
        """Values are written as in format 2, but for the records and learners among them."""
        tag = node[0] if isinstance(node, list) else None
        if tag == "record":
            return self._record(node[1], node[2])
        if tag in ("list", "tuple"):
            return [tag, [self._converted(one) for one in node[1]]]
        if tag == "dict":
            return [tag, [[key, self._converted(one)] for key, one in node[1]]]
        if tag == "learner":
            return [tag, node[1], self._converted(_settings_to_keep(node[1], node[2]))]
        if tag == "object":
            return [tag, node[1], self._converted(node[2])]
        return node

    def _record(self, name: str, old: Stored) -> list[str]:
        renamed = _RENAMED_FIELDS.get(name, {})
        stored = {renamed.get(key, key): self._converted(one) for key, one in old.items()}
        if name == "formula":
            stored |= {"as_held": False, "learned": None}
        elif name == "settings":
            stored |= {"repeats": 1, "outcome": self._add("numeric_outcome")}
        elif name == "sample":
            stored["scaling"] = self._add("scaling", **_scaling(stored["design"]))
        return self._add(_RENAMED_RECORDS.get(name, name), **stored)

    def results(self, state: Stored) -> list[str]:
        kind = state["kind"]
        if kind == "contrast":
            parent = self._at(self.results(_entries(state["parent"])))
            shared = {key: one for key, one in parent.items() if key != "covariance_choice"}
            return self._add(kind, **shared, pair=state["arms"])
        new = {key: self._converted(state[key]) for key in state if key not in ("kind", "model")}
        if kind in ("sdlearning", "rdlearning", "dlearning"):
            return self._add(kind, **new)
        if kind in ("value", "comparison", "validation"):
            return self._evaluation(kind, new)
        analysis = self._analysis(self.results(_entries(state["model"])), new)
        if kind == "penalised":
            return self._add(kind, **analysis, penalty=new["penalty"], solution=new["solution"])
        if kind == "plain":
            size = len(self._at(new["estimate"])["coefficients"])
            n_rows = len(self._at(self._at(analysis["fit"])["sample"])["outcome"])
            intervals = {"estimate": new["estimate"], "reported": np.ones(size, dtype=bool)}
            intervals |= {"n_rows": n_rows, "selection_method": None}
            return self._add(kind, **analysis, **intervals, covariance_choice=new["choice"])
        after = self._at(new["after"])
        intervals = {"estimate": after["estimate"], "reported": after["reported"]}
        intervals |= {"n_rows": len(after["rows"]), "selection_method": after["method"]}
        return self._add(kind, **analysis, **intervals)

    def _evaluation(self, kind: str, new: Stored) -> list[str]:
        caption = self._add("caption", **{key: new[key] for key in ("facts", "notes", "outcome")})
        if kind == "validation":
            rest = {key: new[key] for key in ("comparison", "alpha")}
            return self._add(kind, curves=new["validation"], caption=caption, **rest)
        rest = {
            key: new[key] for key in ("arms", "shares", "method", "cross_validated", "maximize")
        }
        rules = ["tuple", new["rules"][1]]
        values = self._add("values", estimate=new["values"], rules=rules, **rest)
        return self._add(kind, values=values, caption=caption)

    def _analysis(self, model: list[str], new: Stored) -> Stored:
        data, settings = self._at(self._at(model)["data"]), self._at(model)["settings"]
        sample, nuisance = self._at(data["sample"]), self._at(new["nuisance"])
        scaling = self._at(sample["scaling"])
        design = _standardised(sample["design"], **scaling)
        terms = self._add(
            "terms",
            **{key: sample[key] for key in ("arms", "names", "terms", "scaling")},
            variation=_variation(design) if scaling["constant"] is None else None,
        )
        propensity = self._at(nuisance["propensity"])["by_arm"]
        fit = self._add(
            "fit",
            **{key: new[key] for key in ("nuisance", "penalty", "solution")},
            sample=data["sample"],
            settings=settings,
            regression=self._add("regression", **_regression(design, sample, nuisance, propensity)),
            terms=terms,
        )
        shared = {key: self._at(settings)[key] for key in ("outcome", "maximize")}
        return {"layout": data["layout"], "terms": terms, "model": model, "fit": fit, **shared}


def _settings_to_keep(path: list[str], settings: list[Any]) -> list[Any]:
    pairs = settings[1]
    with suppress(StorageError):
        cls = imported(*path)
        pairs = [pair for pair in pairs if takes_setting(cls, pair[0])]
    if not path[0].startswith("sklearn"):
        return ["dict", pairs]
    old = _OLD_DEFAULTS.get(path[1], {})
    kept = [
        [name, value]
        for name, value in pairs
        if not any(is_same_setting(value, one) for one in (*_PLACEHOLDERS, *old.get(name, ())))
    ]
    return ["dict", kept]


def _scaling(design: Array) -> Stored:
    low, high = design.min(axis=0), design.max(axis=0)
    flat = high - low <= 8 * np.finfo(float).eps * np.maximum(abs(low), abs(high))
    constants = np.flatnonzero(flat & (design[0] != 0))
    constant = int(constants[0]) if len(constants) else None
    centre = np.zeros(design.shape[1])
    if constant is not None:
        centre = np.where(flat, design[0], design.mean(axis=0))
        centre[constant] = 0.0
    deviation = design - centre
    scale = np.sqrt(np.einsum("ij,ij->j", deviation, deviation) / len(design))
    if constant is not None:
        scale[flat] = 1.0
        scale[constant] = design[0, constant]
    return {"centre": centre, "scale": np.where(scale == 0, 1.0, scale), "constant": constant}


def _standardised(design: Array, centre: Array, scale: Array, constant: int | None) -> Array:
    if constant is None:
        return design / scale
    return (design - design[:, [constant]] / scale[constant] * centre) / scale


def _variation(design: Array) -> Array:
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(design, rowvar=False)))
    return vectors[:, values > 1e-10].T


def _vertices(k: int) -> Array:
    if k == 2:
        return np.array([[-1.0], [1.0]])
    others = np.sqrt(k / (k - 1)) * np.eye(k - 1) - (1 + np.sqrt(k)) / (k - 1) ** 1.5
    return np.vstack([np.full(k - 1, (k - 1) ** -0.5), others])


def _regression(design: Array, sample: Stored, nuisance: Stored, propensity: Array) -> Stored:
    n_arms, received = propensity.shape[1], (np.arange(len(design)), sample["arm"])
    main_effect, variance, pilot = (nuisance[key] for key in ("main_effect", "variance", "pilot"))
    factor, codes = n_arms / (n_arms - 1), _vertices(n_arms)[sample["arm"]]
    response = factor * (sample["outcome"] - (0 if main_effect is None else main_effect))
    weights = 1 / (propensity[received] if variance is None else factor**2 * variance[received])
    if variance is not None and pilot is not None:
        precision = propensity / variance
        centre = precision @ _vertices(n_arms) / precision.sum(axis=1, keepdims=True)
        response -= np.einsum("ij,ij->i", design @ pilot.reshape(design.shape[1], -1), centre)
        codes = codes - centre
    return {"design": design, "codes": codes, "response": response, "weights": weights}
