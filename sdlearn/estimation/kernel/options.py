"""The arguments of ``fit_kernel``, checked, and the options that it refuses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sdlearn.data.columns.limits import MAX_COLUMNS
from sdlearn.data.samples.sample import Sample
from sdlearn.estimation.settings import Settings
from sdlearn.exceptions import InputError
from sdlearn.options import check_count, check_option, is_number

Kernel = Literal["rbf", "matern", "linear"]


@dataclass(frozen=True)
class KernelOptions:
    """The arguments of ``fit_kernel``. With `alpha` nothing is tuned."""

    kernel: str = "rbf"
    alpha: float | None = None
    length_scale: float | None = None
    n_landmarks: int | None = None


def _positive(name: str, value: Any) -> float | None:
    if value is not None and not (is_number(value) and 0 < value < np.inf):
        raise InputError(
            f"{name} must be a positive number, not {value!r}. By default it is tuned."
        )
    return None if value is None else float(value)


def read_kernel(
    sample: Sample, settings: Settings, kernel: Any, alpha: Any, length_scale: Any, n_landmarks: Any
) -> KernelOptions:
    check_option("kernel", kernel, Kernel)
    settings.outcome.refuse(
        "fit_kernel",
        link="It learns differences. Build the model without link='log' or 'logit', or keep the "
        "link and fit spline terms such as bs(age, df=4).",
    )
    if sample.design.sample_weight is not None:
        raise InputError(
            "fit_kernel does not combine with sample_weight: its tuning takes the weights as "
            "inverse variances. Use fit() with spline terms such as bs(age, df=4)."
        )
    if sample.design.groups is not None:
        name = "groups" if settings.cov_struct is None else "groups and cov_struct"
        raise InputError(
            f"fit_kernel does not combine with {name}: it would take the clusters' own "
            "differences for curves in the effect. Use fit() with spline terms such as "
            "bs(age, df=4), and test_linearity(), which allow for clusters."
        )
    for name, value in (("length_scale", length_scale), ("n_landmarks", n_landmarks)):
        if kernel == "linear" and value is not None:
            raise InputError(f"{name} does not combine with kernel='linear', which has none.")
    if length_scale is not None and alpha is None:
        raise InputError("length_scale needs alpha too. Leave both out to have them tuned.")
    if n_landmarks is not None:
        check_count("n_landmarks", n_landmarks, 1)
        n_landmarks, most = int(n_landmarks), MAX_COLUMNS // (sample.n_arms - 1)
        if min(n_landmarks, sample.n) > most:
            raise InputError(
                f"n_landmarks={n_landmarks:,} is too many: with {sample.n_arms} arms the limit is "
                f"{most:,}. Memory grows as their square, and time as their cube. A few hundred "
                "are as good as all."
            )
    alpha, length_scale = _positive("alpha", alpha), _positive("length_scale", length_scale)
    return KernelOptions(str(kernel), alpha, length_scale, n_landmarks)
