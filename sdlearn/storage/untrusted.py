"""A trial's summary from somebody else's file. Nothing is imported, called or evaluated."""

from __future__ import annotations

from typing import Any

from sdlearn.analysis.trial_summary import ACCEPTED, TrialSummary
from sdlearn.data.formulas.labelled import factor_labels
from sdlearn.exceptions import InputError, StorageError
from sdlearn.storage import files
from sdlearn.storage.format import FORMAT, Document, Reader, reporting_damage
from sdlearn.storage.schema import RECORDS

_LIMITS = files.Limits(file=200_000_000, document=20_000_000, arrays=50_000_000)
_MOST_COEFFICIENTS, _MOST_ARMS = 1_000, 50
_TAGS = {
    "list",
    "tuple",
    "dict",
    "objects",
    "date",
    "time",
    "duration",
    "decimal",
    "interval",
    "bytes",
}
# Classes of ours that only hold their fields.
_BUILT = {
    *("terms", "scaling", "estimate", "average", "arm_means", "counts", "tails", "trial_words"),
    *("review", "numeric_outcome", "ratio_outcome", "survival_outcome"),
}
# These are read as dicts, by their stored keys.
_READ = {"plain", "post_selection", "layout", "formula", "overview"}
_AGAIN = "If you trust it, open it with sdlearn.load and save it again."


class _LabelReader(Reader):
    """Whatever is no number, label or container of them is read as None."""

    def decode(self, stored: Any) -> Any:
        if isinstance(stored, files.StoredArray):
            return stored.read()
        if not isinstance(stored, list):
            return stored
        if stored[0] == "enum":
            return str(stored[3]) if stored[4] is None else self.decode(stored[4])
        return super().decode(stored) if stored[0] in (*_TAGS, "record") else None

    def _build(self, key: str) -> Any:
        name = key.partition("#")[0]
        if name in _BUILT:
            return super()._build(key)
        if name not in _READ:
            return None
        stored, known = self._records[key], {one.name for one in RECORDS[name].fields}
        if unknown := stored.keys() - known:
            raise StorageError(f"It holds {min(unknown)!r:.60}, which is new. Upgrade sdlearn.")
        return {field: self.decode(one) for field, one in stored.items()}


def _summary(label: Any, document: Document) -> TrialSummary:
    if document["format"] != FORMAT:
        raise StorageError(f"It is from the first release. {_AGAIN}")
    if (kind := document["root"].partition("#")[0]) not in ("plain", "post_selection"):
        raise InputError(f"It holds results of the kind {kind!r:.60}, and not {ACCEPTED}.")
    fit = _LabelReader(document | {"rows": None}).decode(["record", document["root"]])
    if not (fit.get("average") and fit.get("overview") and fit.get("review")):
        raise StorageError(f"It is from a release that saved no average effect. {_AGAIN}")
    layout, terms, average = fit["layout"], fit["terms"], fit["average"]
    if terms.n_arms > _MOST_ARMS or len(terms.scaling.scale) * terms.width > _MOST_COEFFICIENTS:
        raise StorageError(f"It has over {_MOST_COEFFICIENTS:,} coefficients, or too many arms.")
    if (rule := layout["rule"]) and not rule["learned"]:
        raise StorageError(f"It does not say how its terms are coded. {_AGAIN}")
    texts = (*terms.names, *terms.terms, *(text for _, text in average.caption.facts))
    shapes = average.means.means.shape, average.means.covariance.shape, terms.scaling.centre.shape
    expected = (1, terms.n_arms), (terms.n_arms,) * 2, (len(terms.terms),)
    if shapes != expected or not all(isinstance(one, str) for one in texts):
        raise ValueError("its labels and its numbers do not match")
    cautions = [message for message, _ in fit["overview"]["concerns"]]
    summary = TrialSummary.of(
        terms,
        fit["estimate"],
        fit["selection_method"],
        fit["review"],
        label=label,
        n=int(fit["n_rows"]),
        method=str(fit["overview"]["method"]),
        outcome=fit["outcome"],
        average=average,
        factors=factor_labels(rule["learned"], rule["names"]) if rule else {},
        left_out={str(name): float(mean) for name, mean in layout.get("left_out", {}).items()},
        aliased=tuple(map(str, layout.get("aliased", ()))),
        cautions=cautions,
    )
    summary.check_readable()
    return summary


def read_summary(label: Any, path: Any) -> TrialSummary:
    with files.opened(path, _LIMITS) as document, reporting_damage(InputError):
        return _summary(label, document)
