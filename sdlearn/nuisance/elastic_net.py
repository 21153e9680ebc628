"""scikit-learn's coordinate descent, without the checks that outlast it on a small problem."""

from __future__ import annotations

from inspect import unwrap
from typing import Any

import numpy as np

from sdlearn.options import Array

# The solver draws a seed that it never uses, and would take it from NumPy's global generator.
_UNUSED_SEEDS = np.random.RandomState(0)


def elastic_net_path(design: Array, response: Array, alphas: Array, **options: Any) -> Array:
    """A column of coefficients for each penalty. `options` are those of ``enet_path``."""
    from sklearn.linear_model import enet_path

    if "precompute" not in options:
        options |= {"precompute": design.T @ design, "Xy": response @ design}
    options = {"l1_ratio": 1.0, "random_state": _UNUSED_SEEDS, "check_input": False} | options
    return unwrap(enet_path)(design, response, alphas=alphas, **options)[1]
