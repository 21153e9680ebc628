"""Code is stored by the name under which it is imported, and may be gone when it is wanted."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

from sdlearn.exceptions import StorageError

# Takes a value, and words that say where in the results it is.
Encode = Callable[[Any, str], Any]


class NotPlainData(Exception):
    """A file cannot hold this value, though a pickle may."""


@dataclass(frozen=True, eq=False)
class OnlyPickled:
    """Marks a value that would lose something as plain data."""

    value: Any
    reason: str


@dataclass(frozen=True, eq=False)
class Unavailable:
    """Stands for code that cannot be had here. It raises only when it is used."""

    stored: list[Any]
    cause: str

    def fit(self, *_: Any, **__: Any) -> NoReturn:
        raise StorageError(self.cause)

    split = predict = predict_proba = __call__ = fit


def import_path(value: Any) -> list[str]:
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    parts = (getattr(value, "__module__", None) or "").split(".")
    # The shortest public path outlives a library's private reshuffles.
    homes = [".".join(parts[: k + 1]) for k in range(len(parts))] + ["numpy", "scipy.special"]
    for module in homes:
        member: Any = None if module in ("__main__", "__mp_main__") else sys.modules.get(module)
        for attribute in name.split("."):
            member = getattr(member, "__dict__", {}).get(attribute)
        if member is value:
            return [module, name]
    raise NotPlainData(
        f"{name or type(value).__name__} cannot be imported by name, as a lambda, a local "
        "function or one defined in a script or notebook cannot. Move it to a module, or compute "
        "its result as a column before fitting."
    )


def imported(module: str, name: str = "") -> Any:
    try:
        return reduce(getattr, filter(None, name.split(".")), importlib.import_module(module))
    except Exception as error:  # importing runs the user's code
        full_name = f"{module}.{name}".rstrip(".")
        raise StorageError(f"{full_name} cannot be imported: {error}") from None
