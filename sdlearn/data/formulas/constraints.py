"""Linear constraints on coefficients, from strings or matrices."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy

from sdlearn.exceptions import InputError
from sdlearn.options import Array, listing


def read_constraints(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of "R·params = q"."""
    # patsy would read a name such as "-1:x" or "2nd" as arithmetic, so names become tokens.
    tokens = {name: f"coefficient{k}_" for k, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])({longest_first})(?![\w.:\[])")

    def token(match: re.Match[str]) -> str:
        if re.fullmatch(r"[-+]?[\d.]+", match[0]):
            raise InputError(
                f"{match[0]!r} is both a number and a coefficient's name, so the constraint is "
                "ambiguous. Give it as a matrix."
            )
        return f" {tokens[match[0]]} "

    spec = given
    if isinstance(given, str):
        spec = pattern.sub(token, given)
    elif isinstance(given, list | tuple) and given and all(isinstance(s, str) for s in given):
        spec = [pattern.sub(token, one) for one in given]
    elif isinstance(given, dict):
        spec = {tokens.get(key, key): value for key, value in given.items()}
    try:
        constraint = patsy.DesignInfo(list(tokens.values())).linear_constraint(spec)
    except (patsy.PatsyError, ValueError, TypeError):
        raise InputError(
            f"The constraint {given!r:.100} cannot be read. Give a matrix with {len(names)} "
            f"columns, or linear equations in the names {listing(names)}."
        ) from None
    matrix, null = constraint.coefs, constraint.constants.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(null).all()):
        raise InputError("The constraint has infinite or undefined values.")
    return matrix, null
