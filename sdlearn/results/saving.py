"""``save``, ``pickle`` and ``copy`` for every kind of results."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from typing import Any, ClassVar

from sdlearn.analysis.fitted import Analysis, ModelRecord
from sdlearn.analysis.intervals import Intervals
from sdlearn.exceptions import StorageError
from sdlearn.options import check_flag
from sdlearn.results.unsupported import is_offered
from sdlearn.storage import files
from sdlearn.storage.format import Document, pack, reporting_damage, unpack
from sdlearn.storage.formulas import rule_fault, trial_fault
from sdlearn.storage.records import State

_KINDS: dict[str, type[Saveable]] = {}
_OF_THE_RULE = ("layout", "terms", "outcome", "maximize")
_COMPUTED = ("overview", "other_methods", "average")
_OF_INTERVALS = (
    "estimate",
    "reported",
    "n_rows",
    "selection_method",
    "under_null",
    "weighted_share",
)


class Saveable:
    """A subclass names its `_kind`, and converts itself to and from a dict of records.

    By default those are its `_saved` arguments, each kept in a private attribute of that name.
    """

    _kind: ClassVar[str]
    _saved: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, f"_{name}") for name in self._saved}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(*(state[name] for name in cls._saved))

    def __dir__(self) -> list[str]:
        return [name for name in object.__dir__(self) if is_offered(type(self), name)]

    def __reduce__(self) -> Any:
        return restore, (pack(state_of(self), for_pickle=True),)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


class SaveableResults(Saveable):
    """Results that can be written to a file."""

    def __repr__(self: Any) -> str:
        return f"<{type(self).__name__}: see summary()>\n{self.summary_frame()}"

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Save to a file that `sdlearn.load` opens, in this version and every later one.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is whole, and has been read back.
        remove_data : bool, default False
            By default a fit's file holds the columns that the model uses, so treat it as patient
            data. True leaves out every patient's row and label. The results then still print
            their tables and predict for new patients, but cannot be refitted. These results in
            memory keep their rows.

        Raises
        ------
        StorageError
            If the model uses something that a file cannot hold, such as a lambda.
        """
        check_flag("remove_data", remove_data)
        state = state_of(self)
        document = pack(state, keep_rows=not remove_data)
        files.write(document, path, lambda written: _verify(written, state))


def _analyses(value: Any) -> Iterator[State]:
    """The states with a rule, in a result that may be made of several."""
    if isinstance(value, State) and "layout" in value:
        yield value
    elif isinstance(value, dict):
        yield from _analyses([value[key] for key in sorted(value, key=str)])
    elif isinstance(value, list | tuple):
        for one in value:
            yield from _analyses(one)


def _verify(written: Document, state: State) -> None:
    """The file must open, and its rule must give the design that was fitted."""
    try:
        read = unpack(written)
        with reporting_damage():
            from_state(read)
    except StorageError as error:
        raise StorageError(f"Cannot save: the file would not open. {error}") from error
    # Without its rows, a meta-analysis keeps none of its fits.
    for before, after in zip(_analyses(state), _analyses(read), strict=False):
        data = before["model"]["data"] if "model" in before else None
        if fault := rule_fault(after["layout"], data):
            raise StorageError(f"Cannot save: the file could not predict. {fault}")


def record_of(held: Any) -> Any:
    """The plain record behind a model or results. Anything else is its own."""
    return getattr(held, "_record", held) if isinstance(held, Saveable) else held


def new_rows(data: Any) -> Any:
    """A model that was built on them is given as its record."""
    return record if isinstance(record := record_of(data), ModelRecord) else data


def state_of(saveable: Saveable) -> State:
    return State(saveable._state(), kind=saveable._kind)


def from_state(state: dict[str, Any]) -> Any:
    return _KINDS[state["kind"]]._from_state(state)


def analysis_state(analysis: Analysis) -> dict[str, Any]:
    state = {name: getattr(analysis, name) for name in (*_OF_THE_RULE, *_COMPUTED)}
    if analysis.has_rows:
        state |= {
            "model": state_of(analysis.model),
            "fit": analysis.fit,
            "clusters": analysis.clusters,
        }
    return state


def analysis_from(state: dict[str, Any]) -> Analysis:
    model: Any = from_state(state["model"]) if "fit" in state else None
    data: Any = model and record_of(model).data
    layout, terms, outcome, maximize = (state[name] for name in _OF_THE_RULE)
    analysis = Analysis(layout, terms, outcome, maximize, model and (model, data, state["fit"]))
    analysis.clusters = state.get("clusters")
    # What was saved stands in for what this version would compute.
    for name in state.keys() & _COMPUTED:
        setattr(analysis, name, state[name])
    analysis.formula_fault = rule_fault(layout, data)
    analysis.trial_fault = trial_fault(layout, data)
    return analysis


def intervals_state(intervals: Intervals) -> dict[str, Any]:
    own = {name: getattr(intervals, name) for name in (*_OF_INTERVALS, "review")}
    return analysis_state(intervals.analysis) | own


def intervals_from(state: dict[str, Any]) -> Intervals:
    intervals = Intervals(analysis_from(state), *(state[name] for name in _OF_INTERVALS))
    if "review" in state:
        intervals.review = state["review"]
    return intervals


def restore(packed: Document) -> Any:
    """Pickles name this function, so it can never move."""
    with reporting_damage():
        return from_state(unpack(packed))


def load(path: str | os.PathLike[str]) -> Any:
    """Open results that ``save`` wrote.

    Loading is no safer than pickle: a file can run any code. Load only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    results
        Of the kind that was saved.

    Raises
    ------
    StorageError
        If the file is damaged, foreign, or from a newer version.

    Examples
    --------
    >>> import pathlib, tempfile, sdlearn
    >>> trial = sdlearn.datasets.load_opt()
    >>> results = sdlearn.DLearning.from_formula("pd_reduction ~ age", trial, "arm").fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.save(pathlib.Path(folder, "rule.sdl"))
    ...     loaded = sdlearn.load(pathlib.Path(folder, "rule.sdl"))
    >>> loaded.params.equals(results.params)
    True
    """
    return restore(files.read(path))
