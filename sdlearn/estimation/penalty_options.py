"""The arguments of `fit_regularized`, checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdlearn.data.samples.sample import Sample
from sdlearn.estimation.penalty import Penalty
from sdlearn.exceptions import InputError
from sdlearn.options import (
    PenaltyRule,
    check_flag,
    check_fraction,
    check_option,
    is_number,
    listing,
    suggestion,
)


def read_penalty(
    sample: Sample, alpha: Any, l1_weight: Any, group: Any, unpenalized: Sequence[str] | str
) -> Penalty:
    if isinstance(alpha, str):
        check_option("alpha", alpha, PenaltyRule)
    elif not is_number(alpha) or not 0 <= alpha < np.inf:
        raise InputError(f"alpha must be 'cv', '1se' or one number of at least 0, not {alpha!r}.")
    check_fraction("L1_wt", l1_weight, closed=True)
    if group is not None:
        check_flag("group", group)
    free = set() if sample.scaling.constant is None else {sample.scaling.constant}
    for name in [unpenalized] if isinstance(unpenalized, str) else unpenalized or ():
        columns = [
            k for k, pair in enumerate(zip(sample.names, sample.terms, strict=True)) if name in pair
        ]
        if not columns:
            raise InputError(
                f"unpenalized names {name!r}, which is not a term of the rule. The terms are "
                f"{listing(dict.fromkeys(sample.terms))}.{suggestion(name, sample.terms)}"
            )
        free.update(columns)
    if len(free) >= sample.arm_sizes.min():
        raise InputError(
            f"An arm is too small: {sample.arm_sizes.min()} row(s) for {len(free)} unpenalised "
            "coefficient(s) per arm."
        )
    grouped = sample.n_arms > 2 and (group is None or bool(group))
    alpha = alpha if isinstance(alpha, str) else float(alpha)
    return Penalty(alpha, float(l1_weight), grouped, tuple(sorted(free)))
