"""An outcome that is a plain number. Every other kind says how it departs from this one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from sdlearn.data.sample import Sample
from sdlearn.exceptions import Concern
from sdlearn.nuisance.folds import Folds
from sdlearn.options import Array


@dataclass(frozen=True)
class Outcome:
    """Effects are differences of means, in the outcome's own units."""

    kind: ClassVar[str] = "numeric"

    @property
    def ratio(self) -> bool:
        """Whether coefficients are logs of ratios, which summaries and plots then show."""
        return False

    @property
    def measure(self) -> str:
        return "difference"

    def checked(self, sample: Sample) -> Outcome:
        """This kind as it applies to these rows, unless they are refused."""
        return self

    def check_new_rows(self, sample: Sample) -> None:
        """Refuse new data on which a rule cannot be judged."""

    @property
    def response_name(self) -> str:
        """What is averaged, where that is not the outcome itself."""
        return ""

    def facts(self, sample: Sample) -> list[tuple[str, str]]:
        """More lines for a summary's header."""
        return []

    def concerns(self, sample: Sample) -> list[Concern]:
        return []

    def prepared(self, sample: Sample, folds: Callable[[], Folds]) -> Sample:
        """The sample with the response whose mean is compared between arms."""
        return sample

    def working_response(self, sample: Sample, main_effect: Array | None) -> Array:
        """What is left for the arms' effects to explain."""
        return sample.outcome if main_effect is None else sample.outcome - main_effect

    def effect_label(self, name: str) -> str:
        return f"Effect on {name}"

    def coefficient_note(self, name: str) -> str:
        return (
            f"The effect on {name} is the sum of each coefficient times its term. The intercept "
            "is the effect where every term is 0; the others say how it changes."
        )
