"""Functions, modules and other objects that a formula or a learner names."""

from __future__ import annotations

import collections
import functools
import types
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sdlearn.data.formulas.namespaces import patsy_name
from sdlearn.storage import learners
from sdlearn.storage.references import Encode, NotPlainData, import_path, imported

HOLDS_A_FIT = (
    "it is a fitted model, and a file holds only a model's settings. Compute its result as a "
    "column before fitting."
)
_PICKLING_HOOKS = ("__reduce_ex__", "__reduce__", "__getstate__")


def _is_scipy_law(value: Any) -> bool:
    """scipy's named distributions are instances, and each frozen one has a copy of its own."""
    is_law = isinstance(value, stats.rv_continuous | stats.rv_discrete)
    return is_law and type(getattr(stats, str(value.name), None)) is type(value)


def _known_path(value: Any) -> list[str] | None:
    if (name := patsy_name(value)) is not None:
        return ["patsy.builtins", name]
    if _is_scipy_law(value):
        return ["scipy.stats", value.name]
    with suppress(NotPlainData):
        return import_path(value) if callable(value) else None
    return None


def _recipe(value: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]] | None:
    """A public function and the arguments with which it makes this value."""
    if isinstance(value, functools.partial):
        return functools.partial, (value.func, *value.args), value.keywords
    if isinstance(value, np.vectorize):
        options = {name: getattr(value, name) for name in ("otypes", "excluded", "signature")}
        return np.vectorize, (value.pyfunc,), options
    if isinstance(value, collections.defaultdict):
        return collections.defaultdict, (value.default_factory, dict(value)), {}
    if isinstance(value, dict):
        return type(value), (dict(value),), {}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value), tuple(value), {}
    if isinstance(value, pd.CategoricalDtype):
        return pd.CategoricalDtype, (value.categories, value.ordered), {}
    if type(value) is pd.DateOffset:
        return pd.DateOffset, (value.n, value.normalize), value.kwds
    if isinstance(value, types.SimpleNamespace):
        return types.SimpleNamespace, (), vars(value)
    if hasattr(value, "__patsy_stateful_transform__"):
        return imported("patsy", "stateful_transform"), (value.__patsy_stateful_transform__,), {}
    if isinstance(value, stats.distributions.rv_frozen):
        return value.dist, value.args, value.kwds
    if isinstance(value, stats.rv_discrete) and hasattr(value, "xk"):
        return stats.rv_discrete, (), {"values": (value.xk, value.pk)}
    owner = getattr(value, "__self__", None)
    if isinstance(value, types.MethodType | types.BuiltinMethodType) and owner is not None:
        if learners.is_fitted(owner):
            raise NotPlainData(HOLDS_A_FIT)
        return getattr, (owner, value.__name__), {}
    return None


def _check_recipe(cls: type, function: Any, args: Any, options: dict[str, Any]) -> None:
    try:
        function(*args, **options)
    except Exception as error:  # a subclass may take other arguments
        raise NotPlainData(
            f"a {cls.__name__} cannot be built again from its contents ({error!r}). Use numbers, "
            "text, lists, dicts or arrays instead."
        ) from None


def _is_its_attributes(value: Any) -> bool:
    """Whether its ``__dict__`` is all that there is to it."""
    cls = type(value)
    if cls.__module__ == "patsy.contrasts":  # plain, though they refuse to be pickled
        return True
    hooks = [getattr(cls, name, None) is getattr(object, name, None) for name in _PICKLING_HOOKS]
    has_slots = any(vars(base).get("__slots__") for base in cls.__mro__)
    is_simple = all(hooks) and cls.__new__ is object.__new__ and not has_slots
    return is_simple and hasattr(value, "__dict__")


def encode_object(value: Any, encode: Encode, where: str) -> list[Any]:
    if isinstance(value, types.ModuleType) and value.__name__ != "__main__":
        return ["module", value.__name__]
    if isinstance(value, np.random.RandomState):
        return ["random_state", encode(value.get_state(legacy=False), where)]
    if isinstance(value, np.random.Generator):
        return ["generator", encode(value.bit_generator.state, where)]
    if (path := _known_path(value)) is not None:
        return ["import", path]
    if (recipe := _recipe(value)) is not None:
        _check_recipe(type(value), *recipe)
        return ["call", *(encode(part, where) for part in recipe)]
    if isinstance(value, type) or (callable(value) and hasattr(value, "__name__")):
        return ["import", import_path(value)]
    if (settings := learners.settings_of(value)) is not None:
        return learners.encode_learner(value, settings, encode, where)
    name = type(value).__name__
    if _is_its_attributes(value):
        return ["object", import_path(type(value)), encode(vars(value), f"{name} in {where}")]
    raise NotPlainData(
        f"a {name} is not plain data. Use numbers, text, lists, dicts or arrays instead."
    )


def _object(cls: type, attributes: dict[str, Any]) -> Any:
    instance: Any = object.__new__(cls)
    vars(instance).update(attributes)
    return instance


def _bit_generator(state: dict[str, Any]) -> Any:
    bits = getattr(np.random, state["bit_generator"])()
    bits.state = state
    return bits


def _random_state(state: Any) -> np.random.RandomState:
    generator = np.random.RandomState(_bit_generator(state) if isinstance(state, dict) else None)
    generator.set_state(state)
    return generator


# The first part of these is an import path, and the builder gets what it names.
BUILDERS_FROM_PATH: dict[str, Callable[..., Any]] = {
    "import": lambda member: member,
    "learner": learners.build_learner,
    "object": _object,
}
BUILDERS: dict[str, Callable[..., Any]] = {
    "module": imported,
    "call": lambda function, args, options: function(*args, **options),
    "random_state": _random_state,
    "generator": lambda state: np.random.Generator(_bit_generator(state)),
}
