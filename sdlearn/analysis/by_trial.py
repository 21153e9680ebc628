"""One fit for each trial, here or on an executor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sdlearn.data.samples.records import Data
from sdlearn.exceptions import DesignWarning, InputError, InputTypeError, collected_warnings, warn
from sdlearn.options import listing
from sdlearn.runtime import progress, single_threaded


def _attempt(work: Callable[..., Any], **options: Any) -> tuple[Any, list[Any]]:
    """What it gives, or as text why it cannot; and its warnings."""
    with collected_warnings() as concerns, single_threaded():
        try:
            return work(**options), concerns
        except (InputError, np.linalg.LinAlgError) as error:
            return str(error), []


def _fit(model: Any, options: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    return _attempt(model.fit, **options)


def fit_each(
    readers: Mapping[Any, Callable[[], Data]],
    build: Callable[[Data], Any],
    executor: Any,
    options: Mapping[str, Any],
) -> tuple[dict[Any, Any], dict[Any, str]]:
    """The results of each model that can be built and fitted, and the reason of each other."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputTypeError(
            f"executor must be a concurrent.futures one, or Dask's, not {type(executor).__name__}."
        )
    if "groups" in (options.get("cov_kwds") or ()):
        raise InputError("fit_by does not combine with groups in cov_kwds. Give the model groups.")
    done = {
        label: _attempt(lambda read: build(read()), read=read) for label, read in readers.items()
    }
    models = {label: one for label, (one, _) in done.items() if not isinstance(one, str)}
    futures = {
        label: executor.submit(_fit, one, options)
        for label, one in models.items()
        if executor is not None
    }
    try:
        with progress("Trials", len(models)) as advance:
            for label, model in models.items():
                found, concerns = futures[label].result() if futures else _fit(model, options)
                done[label] = found, done[label][1] + concerns
                advance()
    finally:
        for future in (one for one in futures.values() if not one.done()):
            future.cancel()
    failed = {label: one for label, (one, _) in done.items() if isinstance(one, str)}
    if len(failed) == len(done):
        label, reason = next(iter(failed.items()))
        raise InputError(f"No level can be fitted. For {label!r}: {reason}")
    if failed:
        reasons = " ".join(f"{label!r}: {why}" for label, why in list(failed.items())[:3])
        warn(
            f"{len(failed)} of the {len(done)} levels cannot be fitted: {listing(failed)}. The "
            f"attribute failed has every reason. {reasons}",
            DesignWarning,
        )
    fits = {label: one for label, (one, _) in done.items() if label not in failed}
    # One warning of each kind, however many trials there are.
    for category in dict.fromkeys(kind for label in fits for _, kind in done[label][1]):
        said = {
            label: text for label in fits for text, kind in done[label][1][::-1] if kind is category
        }
        (label, text), *rest = said.items()
        more = f" See also the summaries of {listing(dict(rest))}." * bool(rest)
        warn(f"In {label!r}: {text}{more}", category)
    return fits, failed
