"""A model's options, checked, with each scheme's defaults filled in."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.data.samples.visit_checks import check_no_repeat, check_planned, check_visits
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.model_options import ModelOptions
from sdlearn.nuisance.folds import Folds, automatic_splits, make_folds, reshuffles
from sdlearn.nuisance.named_clusters import clusters_to_divide
from sdlearn.nuisance.variance import DEFAULT_FLOOR, VarianceChoices
from sdlearn.options import Array, Scheme, check_count, check_flag, check_option, is_integer
from sdlearn.outcomes.kinds import outcome_kind
from sdlearn.outcomes.numeric import Outcome

_DEFAULT_FOLDS = 5
_DEFAULTS = {
    "efficient": VarianceChoices(
        sees_arm=True, loss="deviance", floor=DEFAULT_FLOOR, calibrated=True
    ),
    "published": VarianceChoices(
        sees_arm=False, loss="squared_error", floor=0.25, calibrated=False
    ),
}


@dataclass(frozen=True, eq=False)
class Settings:
    """How to fit: the scheme, the folds and the kind of outcome.

    `maximize` is of the response, so for a risk it is the opposite of the model's argument.
    """

    scheme: str
    variance: VarianceChoices
    maximize: bool
    cv: Any
    seed: int
    n_jobs: int | None
    repeats: int | str = 1
    outcome: Outcome = field(default_factory=Outcome)
    cov_struct: str | None = None

    @property
    def has_own_folds(self) -> bool:
        """Whether the user gave the folds, or a splitter."""
        return not is_integer(self.cv)

    def _folds(self, sample: Sample, divided: Array | None) -> Folds:
        repeats = automatic_splits(sample.n) if isinstance(self.repeats, str) else self.repeats
        return make_folds(sample, self.cv, self.seed, self.n_jobs, repeats, divided)

    def folds(self, sample: Sample) -> Folds:
        """Those of the nuisance models, which divide a cluster if they name it."""
        return self._folds(sample, clusters_to_divide(sample))

    def validation_folds(self, sample: Sample) -> Folds:
        """Those on which a rule is evaluated: whole clusters, unless the user's own divide them."""
        enough = not self.has_own_folds and sample.design.n_units >= self.cv
        return self._folds(sample, None) if enough else self.folds(sample)

    def prepared(self, sample: Sample) -> Sample:
        """The sample with the response whose mean is compared between arms."""
        return self.outcome.prepared(sample, lambda: self.hazard_folds(sample))

    def hazard_folds(self, sample: Sample) -> Folds:
        return self._folds(sample, clusters_to_divide(sample, for_hazards=True))

    def checked(self, sample: Sample) -> Settings:
        """These settings as they apply to a model's rows, unless the two do not go together."""
        if self.cov_struct is not None:
            check_visits(sample, self.cov_struct)
        elif sample.design.groups is not None and sample.visits.time is not None:
            check_planned(sample, "without cov_struct")
            check_no_repeat(sample, sample.design.groups, sample.visits.time)
        return replace(
            self, outcome=self.outcome.checked(sample, lambda: self.hazard_folds(sample))
        )

    def for_rows(self, sample: Sample) -> Settings:
        """For other rows than the model's: the user's splitter may not apply, nor folds fit."""
        wanted = self.cv if is_integer(self.cv) else _DEFAULT_FOLDS
        return replace(
            self, cv=int(max(2, min(wanted, sample.arm_sizes.min(), sample.design.n_units)))
        )


def make_settings(options: ModelOptions) -> Settings:
    check_option("scheme", options.scheme, Scheme)
    check_flag("maximize", options.maximize)
    n_jobs = options.n_jobs
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise InputError(f"n_jobs must be None, a number of threads or -1, not {n_jobs!r}.")
    cv = _read_cv(options.cv)
    finer = {
        name: getattr(options.variance_settings, name) for name in ("sees_arm", "loss", "floor")
    }
    chosen = {name: value for name, value in finer.items() if value is not None}
    outcome = outcome_kind(options)
    return Settings(
        options.scheme,
        replace(_DEFAULTS[options.scheme], **chosen),
        outcome.maximizes(bool(options.maximize)),
        cv,
        as_seed(options.random_state),
        n_jobs,
        _read_repeats(options.repeats, cv),
        outcome,
        options.cov_struct,
    )


def _read_cv(cv: Any) -> Any:
    if isinstance(cv, type):
        raise InputTypeError(f"cv was given the class {cv.__name__}. Pass an instance of it.")
    if isinstance(cv, Iterable) and not hasattr(cv, "split"):
        try:
            return [(np.array(train), np.array(test)) for train, test in cv]
        except (TypeError, ValueError):
            raise InputTypeError(
                "A list given as cv must hold (train, test) row numbers."
            ) from None
    if isinstance(cv, str) or not hasattr(cv, "split"):
        check_count("cv", cv, 2)
        return int(cv)
    return copy.deepcopy(cv)


def _read_repeats(repeats: Any, cv: Any) -> int | str:
    if isinstance(repeats, str):
        check_option("repeats", repeats, ("auto",))
        return repeats if reshuffles(cv) else 1
    check_count("repeats", repeats, 1)
    if repeats > 1 and not reshuffles(cv):
        raise InputError(
            f"repeats={repeats} does not combine with this cv, which deals the same folds every "
            "time. Give cv a number, or a splitter that shuffles and has no seed of its own."
        )
    return int(repeats)


def as_seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31 - 1))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    check_count("random_state", random_state, 0)
    return int(random_state) % 2**32
