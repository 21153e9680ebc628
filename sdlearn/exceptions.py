"""The errors and warnings that sdlearn raises."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

__all__ = [
    "BiasWarning",
    "CovarianceWarning",
    "DesignWarning",
    "InputError",
    "InputTypeError",
    "PropensityWarning",
    "SDLearnWarning",
    "StorageError",
]


class InputError(ValueError):
    """An argument or a column has a value that cannot be used."""


class InputTypeError(TypeError):
    """An argument is the wrong kind of object."""


class StorageError(ValueError):
    """Results cannot be saved, or a file cannot be loaded."""


class SDLearnWarning(UserWarning):
    """Base class of sdlearn's warnings."""


class PropensityWarning(SDLearnWarning):
    """The assignment probabilities are extreme, or disagree with the data."""


class BiasWarning(SDLearnWarning):
    """The chosen options can bias the estimates on these data."""


class DesignWarning(SDLearnWarning):
    """The data say little or nothing about part of the rule."""


class CovarianceWarning(SDLearnWarning):
    """The intervals may be too short on these data, or longer than they need be."""


Concern = tuple[str, type[SDLearnWarning]]


_collected: ContextVar[list[Concern] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[Concern]]:
    """Ours go into this list instead. Unlike ``catch_warnings`` it is safe among threads."""
    concerns: list[Concern] = []
    token = _collected.set(concerns)
    try:
        yield concerns
    finally:
        _collected.reset(token)


def warn(message: str, category: type[SDLearnWarning]) -> None:
    """Warn at the first line of the call stack that is outside the package."""
    if (concerns := _collected.get()) is not None:
        concerns.append((message, category))
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
