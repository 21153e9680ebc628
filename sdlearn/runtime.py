"""Threads and progress bars."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

_QUIET_SECONDS = 2.0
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
