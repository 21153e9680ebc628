"""Several trials' fits, and ``sdlearn.meta_analysis`` of them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from sdlearn.analysis.effects import FittedRule
from sdlearn.analysis.meta import Programme
from sdlearn.analysis.meta_checks import common_coding
from sdlearn.analysis.trial_summary import ACCEPTED, TrialSummary, check_alike
from sdlearn.exceptions import InputError, InputTypeError, StorageError
from sdlearn.options import check_option
from sdlearn.results.meta import MetaAnalysisResults
from sdlearn.results.pooled import PooledResults
from sdlearn.results.saving import record_of
from sdlearn.storage.untrusted import read_summary


class TrialFits(dict[Any, Any]):
    """What `SDLearning.fit_by` returns: a dict from each level to its `SDLearningResults`.

    Attributes
    ----------
    failed : dict
        The reason of each level that could not be fitted. `sdlearn.meta_analysis` lists them.
    """

    def __init__(self, fits: Any = (), failed: Any = ()) -> None:
        super().__init__(fits)
        self.failed: dict[Any, str] = dict(failed)

    @property
    def adaptive(self) -> TrialFits:
        """The `SDLearningResults.adaptive` of each."""
        adaptive = TrialFits((), self.failed)
        for label, fit in self.items():
            try:
                adaptive[label] = fit.adaptive
            except InputError as error:
                adaptive.failed[label] = str(error)
        return adaptive


def _summary(label: Any, given: Any) -> TrialSummary:
    try:
        if isinstance(given, str | os.PathLike):
            return read_summary(label, given)
        record = record_of(given)
        if (
            isinstance(given, PooledResults)
            or not isinstance(record, FittedRule)
            or not record.intervals
        ):
            raise InputTypeError(f"meta_analysis takes {ACCEPTED}, not {type(given).__name__}.")
        return TrialSummary.of_fit(label, record.intervals)
    except (InputError, InputTypeError, StorageError) as error:
        raise type(error)(f"Trial {label!r}: {error}") from None


def meta_analysis(
    fits: Any, *, effects: Literal["random", "common"] = "random"
) -> MetaAnalysisResults:
    """Pool several trials' rules, keeping what is within trials apart from what is between them.

    Parameters
    ----------
    fits : dict or list
        By each trial's name, its results or the path of their file. They may be from ``fit``, their
        ``adaptive`` or ``initial``, or ``post_selection("debiased")``. From a path only numbers and
        labels are read, so the file need not be trusted, and may have had its data removed.
    effects : {"random", "common"}
        Whether the trials' true coefficients may differ.

    Returns
    -------
    MetaAnalysisResults

    Examples
    --------
    >>> import sdlearn
    >>> trial = sdlearn.datasets.load_opt()
    >>> model = sdlearn.RDLearning.from_formula("pd_reduction ~ age", trial, "arm", repeats=1)
    >>> found = sdlearn.meta_analysis(model.fit_by("clinic"))
    >>> found.summary_frame()[["term", "n_trials"]].values.tolist()
    [['Intercept', 4], ['age', 4]]
    """
    check_option("effects", effects, ("random", "common"))
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        raise InputTypeError(
            f"meta_analysis takes a dict of results or paths, not {type(fits).__name__}."
        )
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits, 1))
    if len(named) < 2:
        raise InputError(f"meta_analysis needs at least two trials, and was given {len(named)}.")
    trials = tuple(_summary(*one) for one in named.items())
    check_alike(trials)
    failed = fits.failed if isinstance(fits, TrialFits) else {}
    programme = Programme(trials, effects == "random", dict(failed))
    held = [one for one in named.values() if not isinstance(one, str | os.PathLike)]
    analyses = [record_of(one).analysis for one in held]
    has_rows = len(held) == len(named) and all(one.has_rows for one in analyses)
    return MetaAnalysisResults(programme, common_coding(programme, analyses), held * has_rows)
