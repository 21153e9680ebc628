"""A step that replaces an outcome that was not fully seen by a response with the same mean."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.exceptions import Concern
from sdlearn.facts import Fact
from sdlearn.nuisance.folds import Folds
from sdlearn.options import Array

# From a subgroup's row numbers to their response.
SubgroupResponse = Callable[[Array], Array]


class Transform(ABC):
    """Transforms stack: each takes the sample that the one before it gave."""

    @abstractmethod
    def apply(self, sample: Sample, folds: Callable[[], Folds]) -> Sample:
        """The sample with the new response as its outcome."""

    @abstractmethod
    def for_subgroups(self, sample: Sample, folds: Callable[[], Folds]) -> SubgroupResponse:
        """The response again, within subgroups that the transform's models may not know of."""

    @abstractmethod
    def facts(self, sample: Sample, arms: Sequence[str]) -> list[Fact]:
        """Lines for a summary's header, in which the arms have these names."""

    @abstractmethod
    def concerns(self, sample: Sample) -> list[Concern]:
        """Warnings, once it has been applied."""


def by_arm(sample: Sample, arms: Sequence[str], marked: Array) -> str:
    """Such as "12 (5%) in control, 30 (13%) in treatment"."""
    counts = np.bincount(sample.arm[marked], minlength=sample.n_arms)
    each = zip(arms, counts, counts / sample.arm_sizes, strict=True)
    return ", ".join(f"{count} ({share:.0%}) in {arm}" for arm, count, share in each)
