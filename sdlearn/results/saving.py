"""``save`` and ``pickle`` for every kind of results, through one plain state."""

from __future__ import annotations

import os
from typing import Any, ClassVar

from sdlearn.storage import files
from sdlearn.storage.format import pack, unpack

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
        return restore, (pack(state_of(self)),)


class SaveableResults(Saveable):
    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a file that `sdlearn.load` opens, in this version and every later one.

        A fit's file holds the columns that the model uses, so treat it as patient data.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is whole.
        """
        files.write(pack(state_of(self)), path)


def state_of(saveable: Saveable) -> dict[str, Any]:
    return {"kind": saveable._kind, **saveable._state()}


def from_state(state: dict[str, Any]) -> Any:
    return _KINDS[state["kind"]]._from_state(state)


def restore(packed: dict[str, Any]) -> Any:
    """Pickles name this function, so it can never move."""
    return from_state(unpack(packed))


def load(path: str | os.PathLike[str]) -> Any:
    """Open results that ``save`` wrote.

    Load only files that you trust: a formula is code, and is run again.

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
        If the file is truncated, foreign, or from a newer version.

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
