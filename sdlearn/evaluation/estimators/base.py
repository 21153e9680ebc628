"""What an estimator of the average effect is given, and what it must say."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, get_args

import numpy as np
from scipy import sparse

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.strata import check_strata_at
from sdlearn.data.samples.subgroups import Partition
from sdlearn.data.samples.variables import adjusted_for
from sdlearn.data.samples.visit_checks import nobody_at, visit_names
from sdlearn.estimation.settings import Settings
from sdlearn.evaluation.effects import Effects, check_scale, compare_arms, functionals_of
from sdlearn.evaluation.means import ArmMeans
from sdlearn.evaluation.scores import Scores
from sdlearn.evaluation.tipping import Shiftable
from sdlearn.exceptions import Concern, InputError
from sdlearn.facts import Fact, Topic
from sdlearn.options import Array, EffectScale, listing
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
    def fitted_models(self) -> dict[Any, Any]:
        """For the estimators that share one."""
        return {}

    def at(self, time: float) -> Trial:
        """One visit's rows."""
        sample, rows = self.sample, np.flatnonzero(self.sample.visits.time == time)
        seen = sample.missing.has_outcome
        attended = sample.arm[rows if seen is None else rows[seen[rows]]]
        for k in np.setdiff1d(np.arange(sample.n_arms), attended):
            raise nobody_at(sample.arms[k], visit_names(sample, np.array([time]))[0])
        scores = self.scores.at_visit(rows)
        by_patient = self.design.groups is self.scores.sample.design.groups
        return Trial(
            scores, self.settings, scores.sample.design if by_patient else self.design.take(rows)
        )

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
    """Compares each arm with `versus`, over all rows or within each of the `levels`.

    A subclass gives the arms' `means` and their covariance, describes itself, and says what it
    refuses. Once it is in `ESTIMATORS`, every table, test, plot and saved file has it.

    With `at`, the time of a visit, `trial` and `sets` are its part of `whole` and `levels`.
    """

    name: ClassVar[str]
    # Its label in the default's summary, if it is shown there.
    label: ClassVar[str] = ""
    scales: ClassVar[tuple[str, ...]] = get_args(EffectScale)
    targets: ClassVar[tuple[str, ...]] = ("all",)
    is_adjusted: ClassVar[bool] = True
    # Whether it accounts for missed visits, even in a model without dropout.
    models_missing: ClassVar[bool] = False
    # Whether it needs patients of every arm in every stratum.
    needs_full_strata: ClassVar[bool] = True
    # The lines of the fit's header that do not hold of it.
    omitted: ClassVar[tuple[Topic, ...]] = ()
    uses_seed: ClassVar[bool] = False
    uses_propensities: ClassVar[bool] = False

    whole: Trial
    target: str = "all"
    versus: int = 0
    at: float | None = None
    levels: Sequence[Array] | None = None

    @cached_property
    def trial(self) -> Trial:
        return self.whole if self.at is None else self.whole.at(self.at)

    def own_rows(self, rows: Array) -> Array:
        """From row numbers in the `whole` trial."""
        if self.at is None:
            return rows
        here = np.asarray(self.whole.sample.visits.time) == self.at
        return (np.cumsum(here) - 1)[rows[here[rows]]]

    @cached_property
    def sets(self) -> list[Array] | None:
        return None if self.levels is None else list(map(self.own_rows, self.levels))

    def refuse(self, argument: str, remedy: str) -> NoReturn:
        raise InputError(f"method={self.name!r} does not combine with {argument}. {remedy}")

    def check(self) -> None:
        """Refuse a trial that it cannot analyse."""
        if self.target not in self.targets:
            self.refuse(f"target={self.target!r}", "Use method='aipw'.")
        if self.at is not None and self.needs_full_strata:
            check_strata_at(
                self.trial.sample, visit_names(self.whole.sample, np.array([self.at]))[0]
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
        return replace(self, whole=self.whole.competing) if self.whole.competing else None

    def level_cautions(self, partitions: Sequence[Partition]) -> list[str]:
        return []

    def within(self, sets: Sequence[Array]) -> Estimator:
        """The last one is kept, as a table may be wanted on a second scale."""
        key = [rows.tobytes() for rows in sets]
        if self._last_within[:1] != [key]:
            self._last_within[:] = key, replace(self, levels=sets)
        return self._last_within[1]

    @cached_property
    def _last_within(self) -> list[Any]:
        return []

    @property
    def concerns(self) -> list[Concern]:
        """Those about the response that it averages."""
        return self.whole.kind.response_concerns(self.whole.sample)

    @property
    def quantity(self) -> tuple[str, str]:
        """What is compared, as in `Outcome.mean_names`."""
        return self.whole.kind.mean_names(self.whole.sample)

    @property
    def maximize(self) -> bool:
        return self.whole.settings.maximize

    @property
    def shown_beside(self) -> ArmMeans | Effects | None:
        """What the default's summary shows of it, if it has a `label`."""
        return self.means

    def check_scale(self, scale: str) -> None:
        check_scale(scale, self.means)

    def shiftable(self, scale: str) -> Shiftable:
        """For a tipping point."""
        raise InputError(
            f"tipping_point does not combine with method={self.name!r}. Use 'aipw' or 'mmrm'."
        )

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


def ignored_propensities(sample: Sample, name: str) -> list[str]:
    """A caution, for a method that weighs no patient by the chance of the arm."""
    known = sample.propensity.known
    if not sample.propensity.candidates and (known is None or not np.ptp(known, axis=0).any()):
        return []
    return [
        f"{name} ignores the propensities, which differ between patients. It is confounded unless "
        "it adjusts rightly for all that they depend on."
    ]


def refitted_levels(
    partitions: Sequence[Partition], is_small: Callable[[Array], bool]
) -> list[str]:
    """The notes of a regression that is fitted within each level."""
    small = [
        f"{one.name} = {level}"
        for one in partitions
        for level, rows in zip(one.levels, one.rows, strict=True)
        if is_small(rows)
    ]
    unadjusted = "These levels are too small for the covariates, and are not adjusted"
    return [
        "The regression is fitted anew within each level, so each level has slopes of its own.",
        *([f"{unadjusted}: {listing(small)}."] if small else []),
    ]
