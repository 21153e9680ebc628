"""A user's learner or splitter, as its class and the settings that the user changed."""

from __future__ import annotations

import inspect
from typing import Any

from sdlearn.storage.references import Encode, NotPlainData, import_path

_NO_DEFAULT = inspect.Parameter.empty


def _signature_defaults(cls: type) -> dict[str, Any]:
    parameters = inspect.signature(cls).parameters.values()
    named = [one for one in parameters if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
    return {one.name: one.default for one in named}


def takes_setting(cls: type, name: str) -> bool:
    parameters = inspect.signature(cls).parameters
    return name in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def settings_of(value: Any) -> dict[str, Any] | None:
    """The arguments that would build it again; None if it does not tell."""
    if hasattr(value, "get_params"):
        return dict(value.get_params(deep=False))
    is_splitter = type(value).__module__.startswith("sklearn.") and hasattr(value, "split")
    if is_splitter and vars(value).keys() == _signature_defaults(type(value)).keys():
        return dict(vars(value))
    return None


def is_fitted(value: Any) -> bool:
    if isinstance(value, type) or not hasattr(value, "get_params"):
        return False
    if hasattr(value, "__sklearn_is_fitted__"):
        return bool(value.__sklearn_is_fitted__())
    return any(name.endswith("_") for name in getattr(value, "__dict__", ()))


def is_same_setting(value: Any, default: Any) -> bool:
    is_simple = type(value) is type(default) and isinstance(value, str | int | float | tuple)
    return value is default or (is_simple and repr(value) == repr(default))


def encode_learner(learner: Any, settings: dict[str, Any], encode: Encode, where: str) -> list[Any]:
    cls, path = type(learner), import_path(type(learner))
    if cls.__name__ == "FrozenEstimator":
        raise NotPlainData(
            "a FrozenEstimator holds a fitted model, which a file cannot. Pass its predictions "
            "as known values instead."
        )
    try:
        required = [name for name, one in _signature_defaults(cls).items() if one is _NO_DEFAULT]
        # An instance knows defaults that a signature with **kwargs hides, as XGBoost's does.
        defaults = settings_of(cls(**{name: settings[name] for name in required})) or {}
        changed = {
            name: one
            for name, one in settings.items()
            if name in required or not is_same_setting(one, defaults.get(name, _NO_DEFAULT))
        }
        cls(**changed)
    except Exception as error:  # the user's own class can raise anything
        raise NotPlainData(
            f"{cls.__name__} cannot be built again from its get_params() ({error!r}). Make "
            "that return the arguments of its constructor."
        ) from None
    output = getattr(learner, "_sklearn_output_config", {}).get("transform")
    return ["learner", path, encode(changed, f"{cls.__name__} in {where}"), output]


def build_learner(cls: type, settings: dict[str, Any], output: str | None = None) -> Any:
    learner = cls(**settings)
    if output is not None:
        learner.set_output(transform=output)
    return learner
