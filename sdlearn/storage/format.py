"""The saved format: which records it holds, and its number.

The fields of these dataclasses are the format. Whoever changes one raises `FORMAT`, adds a step
to `MIGRATIONS`, and commits new fixtures beside the old ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sdlearn.data.formula import Formula
from sdlearn.data.reading import Data, Layout
from sdlearn.data.sample import Design, Sample, Source
from sdlearn.estimation.penalty import PenalisedSolution, Penalty
from sdlearn.estimation.schemes import Nuisance
from sdlearn.estimation.settings import Settings
from sdlearn.exceptions import StorageError
from sdlearn.inference.covariance import CovarianceChoice
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.selection import AfterSelection
from sdlearn.inference.truncated import Polyhedron
from sdlearn.inference.validation import Validation
from sdlearn.nuisance.propensity import Propensity
from sdlearn.nuisance.task import Scoreboard
from sdlearn.nuisance.variance import VarianceChoices
from sdlearn.storage.values import Codec

FORMAT = 1
# MIGRATIONS[k] takes the plain state of format k to that of format k + 1.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

RECORDS: dict[str, type] = {
    "after_selection": AfterSelection,
    "covariance_choice": CovarianceChoice,
    "data": Data,
    "design": Design,
    "estimate": Estimate,
    "formula": Formula,
    "layout": Layout,
    "nuisance": Nuisance,
    "penalised_solution": PenalisedSolution,
    "penalty": Penalty,
    "polyhedron": Polyhedron,
    "propensity": Propensity,
    "sample": Sample,
    "scoreboard": Scoreboard,
    "settings": Settings,
    "source": Source,
    "validation": Validation,
    "variance_choices": VarianceChoices,
}
_CODEC = Codec(RECORDS)


def pack(state: dict[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT, "state": _CODEC.encode(state)}


def check_format(number: Any) -> None:
    if type(number) is not int or number < 1:
        raise StorageError(f"These results have no valid format number ({number!r}).")
    if number > FORMAT:
        raise StorageError(
            f"These results were saved in format {number} by a newer sdlearn; this one reads "
            f"formats up to {FORMAT}. Upgrade sdlearn."
        )


def unpack(packed: dict[str, Any]) -> dict[str, Any]:
    check_format(packed.get("format"))
    state = packed["state"]
    for number in range(packed["format"], FORMAT):
        state = MIGRATIONS[number](state)
    return dict(_CODEC.decode(state))
