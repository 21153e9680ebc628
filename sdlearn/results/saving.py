"""``save``, ``pickle`` and ``copy`` for every kind of results."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator
from typing import Any, ClassVar

from sdlearn.exceptions import StorageError
from sdlearn.options import check_flag
from sdlearn.storage import files
from sdlearn.storage.format import Document, pack, reporting_damage, unpack
from sdlearn.storage.formulas import rule_fault
from sdlearn.storage.records import State

_KINDS: dict[str, type[Saveable]] = {}


class Saveable:
    """A subclass names its `_kind`, and converts itself to and from a dict of records."""

    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        raise NotImplementedError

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
    for before, after in zip(_analyses(state), _analyses(read), strict=True):
        data = before["model"]["data"] if "model" in before else None
        if fault := rule_fault(after["layout"], data):
            raise StorageError(f"Cannot save: the file could not predict. {fault}")


def record_of(held: Any) -> Any:
    """The plain record behind a model or results, or None. Other modules reach them only so."""
    return getattr(unwrapped(held), "__dict__", {}).get("_record")


def unwrapped(held: Any) -> Any:
    """Results without statsmodels' wrapper, which puts pandas labels on their arrays."""
    return getattr(held, "__dict__", {}).get("_results", held)


def state_of(saveable: Saveable) -> State:
    saveable = unwrapped(saveable)
    return State(saveable._state(), kind=saveable._kind)


def from_state(state: dict[str, Any]) -> Any:
    return _KINDS[state["kind"]]._from_state(state)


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
