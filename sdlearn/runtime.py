"""Threads, progress bars, and other libraries' warnings."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

_QUIET_SECONDS = 2.0
_said: ContextVar[set[Hashable] | None] = ContextVar("said", default=None)
_bar_is_open: ContextVar[bool] = ContextVar("bar_is_open", default=False)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """One native thread per fold: no oversubscription, and sums that ignore ``n_jobs``."""
    import sklearn.linear_model  # noqa: F401  (its thread pools must be loaded to be found)

    with _thread_pools().limit(limits=1):
        yield


def _someone_is_watching() -> bool:
    on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return on_terminal or type(sys.stderr).__module__.startswith("ipykernel")


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[], object]]:
    """Yield a function that advances a bar. Only the outermost, slow job shows one."""
    if _bar_is_open.get() or not _someone_is_watching():
        yield lambda: None
        return
    from tqdm import tqdm

    token = _bar_is_open.set(True)
    try:
        with tqdm(desc=title, total=total, delay=_QUIET_SECONDS, leave=False) as bar:
            yield bar.update
    finally:
        _bar_is_open.reset(token)


@contextmanager
def one_job() -> Iterator[None]:
    """Within the outermost of these, `first_time_in_this_job` is true once for each key."""
    said = _said.get()
    token = _said.set(set() if said is None else said)
    try:
        yield
    finally:
        _said.reset(token)


def first_time_in_this_job(key: Hashable) -> bool:
    if (said := _said.get()) is None:
        return True
    is_new = key not in said
    said.add(key)
    return is_new


@contextmanager
def ignoring_convergence() -> Iterator[None]:
    """The far end of a tuning path need not converge: cross-validation judges it as it is.

    ``catch_warnings`` would restore the whole list of filters, which is not safe among threads.
    """
    from sklearn.exceptions import ConvergenceWarning

    filters: Any = warnings.filters
    entry = ("ignore", None, ConvergenceWarning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        if entry in filters:
            filters.remove(entry)


@contextmanager
def ignoring_rank() -> Iterator[None]:
    """For fits in which a coefficient that the rows leave open is rightly left at zero."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The design matrix is rank-deficient")
        yield
