"""Names that users reach for, and that these results lack on purpose."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

from sdlearn.exceptions import InputError


class Settable(property):
    """Computed at each reading, unless a user has set it, as one does to tabulate other errors."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = f"_set_{name}"

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if hasattr(instance, self.key):
            return getattr(instance, self.key)
        return super().__get__(instance, owner)

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self.key, value)


class Absent(Settable):
    """An attribute that ``hasattr`` and ``dir`` deny, and whose error says what to use instead."""


def unsupported(name: str, advice: str) -> property:
    def absent(self: object) -> None:
        raise AttributeError(f"{type(self).__name__} has no {name!r}. {advice}")

    return Absent(absent)


class _Refusal(InputError, AttributeError):
    """Programs catch it as the first, and ``hasattr`` as the second."""


@dataclass(frozen=True)
class Refused:
    """As `unsupported`, for a `member` that a released class had, though it could only raise."""

    member: Any
    reason: str

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            return self.member
        raise _Refusal(self.reason)


def is_offered(owner: type, name: str) -> bool:
    return not isinstance(inspect.getattr_static(owner, name, None), Absent | Refused)


NO_LIKELIHOOD = "There is no likelihood. To choose between rules, use sdlearn.compare."
MODEL_PREDICT = unsupported(
    "predict", "Predictions come from the results: model.fit().predict(data) gives the effects."
)
