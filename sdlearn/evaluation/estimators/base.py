"""What an estimator of the average effect is given, and what it must say."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

from scipy import sparse

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.subgroups import Partition
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.estimation.settings import Settings
from sdlearn.evaluation.effects import Effects, compare_arms, functionals_of
from sdlearn.evaluation.means import ArmMeans
from sdlearn.evaluation.scores import Scores
from sdlearn.exceptions import InputError
from sdlearn.facts import Fact, Topic
from sdlearn.options import Array
from sdlearn.outcomes.numeric import Outcome


@dataclass(frozen=True, eq=False)
class Trial:
    """A fit's rows and scores. The `design` has any clusters given to the covariance alone."""

    scores: Scores
    settings: Settings
    design: StudyDesign

    @cached_property
    def sample(self) -> Sample:
        return replace(self.scores.sample, design=self.design)

    @property
    def kind(self) -> Outcome:
        return self.settings.outcome

    @cached_property
    def variance_scores(self) -> Scores:
        return self.scores.clustered_by(self.design, self.settings)

    @cached_property
    def competing(self) -> Trial | None:
        """The same with the competing event in the place of the event, if there is one."""
        scores = self.scores.of_competing_event(self.settings)
        if scores is None:
            return None
        return replace(
            self, scores=replace(scores, sample=replace(scores.sample, design=self.design))
        )


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """Compares each arm with `versus`, over all rows or within each of the `sets`.

    A subclass gives the arms' `means` and their covariance, describes itself, and says what it
    refuses. Once it is in `ESTIMATORS`, every table, test, plot and saved file has it.
    """

    name: ClassVar[str]
    # Its label in the default's summary, if it is shown there.
    label: ClassVar[str] = ""
    targets: ClassVar[tuple[str, ...]] = ("all",)
    is_adjusted: ClassVar[bool] = True
    uses_seed: ClassVar[bool] = False
    uses_propensities: ClassVar[bool] = False

    trial: Trial
    target: str = "all"
    versus: int = 0
    sets: Sequence[Array] | None = None

    def check(self) -> None:
        """Refuse a trial that it cannot analyse."""
        if self.target not in self.targets:
            raise InputError(
                f"method={self.name!r} does not combine with target={self.target!r}. Use "
                "method='aipw'."
            )

    @property
    @abstractmethod
    def means(self) -> ArmMeans:
        """A subclass caches them, as every scale is taken from the same ones."""

    @property
    @abstractmethod
    def description(self) -> str:
        """For the header."""

    @property
    def adjusted_for(self) -> str:
        return adjusted_for(self.trial.sample)

    @property
    def facts(self) -> list[Fact]:
        """More lines for the header."""
        count = self.trial.design.n_clusters
        text = f"{count} clusters, with Welch's degrees of freedom"
        return [(Topic.COVARIANCE, text)] if count else []

    @property
    def cautions(self) -> list[str]:
        return []

    @cached_property
    def competing(self) -> Estimator | None:
        """The same for the competing event, if there is one."""
        return replace(self, trial=self.trial.competing) if self.trial.competing else None

    def level_cautions(self, partitions: Sequence[Partition]) -> list[str]:
        return []

    def within(self, sets: Sequence[Array]) -> Estimator:
        """The last one is kept, as a table may be wanted on a second scale."""
        key = [rows.tobytes() for rows in sets]
        if self._last_within[:1] != [key]:
            self._last_within[:] = key, replace(self, sets=sets)
        return self._last_within[1]

    @cached_property
    def _last_within(self) -> list[Any]:
        return []

    def effects(self, scale: str) -> Effects:
        arms = self.trial.sample.arms
        return compare_arms(self.means, arms, scale, self.versus, subgroups=self.sets is not None)

    def joint_df(self, scale: str, contrasts: Array) -> float:
        """The degrees of freedom of the covariance of these contrasts of the `effects`."""
        return self.means.on(scale).df(contrasts @ self._functionals(scale))

    def _functionals(self, scale: str) -> sparse.csr_array:
        return functionals_of(self.means.means, scale, self.versus)

    def scores_for(self, arm: int) -> Scores:
        """Their rows count as the patients do in this arm's comparison."""
        return self.trial.scores.tilted(self.target, arm)
