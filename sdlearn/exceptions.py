"""The errors and warnings that sdlearn raises."""

from __future__ import annotations

import os
import sys
import warnings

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


def warn(message: str, category: type[SDLearnWarning]) -> None:
    """Warn at the first line of the call stack that is outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
