"""From the values of factors to the columns of a design, by patsy's rules."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.contrasts import code_contrast_matrix

from sdlearn.data.formulas.factors import Factor
from sdlearn.data.formulas.parsing import Term, patsy_errors
from sdlearn.options import Array

_KEEP_ALL_ROWS = patsy.NAAction(NA_types=[])


class _Contrast:
    """Hands patsy the coding that a factor learned."""

    def __init__(self, factor: Factor) -> None:
        self._factor, self._name = factor, factor.expression.name

    def code_with_intercept(self, _: Any) -> Any:
        return self._coded("full")

    def code_without_intercept(self, _: Any) -> Any:
        return self._coded("reduced")

    def _coded(self, key: str) -> Any:
        if self._factor.contrasts is None:
            return code_contrast_matrix(key == "full", self._factor.level_names, patsy.Treatment)
        if (coding := self._factor.contrasts.get(key)) is None:
            raise patsy.PatsyError(f"the contrast of {self._name} has no {key} coding")
        return patsy.ContrastMatrix(coding["matrix"], coding["suffixes"])


class Coding:
    """The layout of a design. It needs each factor's levels or width, and no rows."""

    def __init__(self, text: str, terms: list[Term], factors: Mapping[str, Factor]) -> None:
        self._factors = factors
        outline = {
            code: np.zeros((1, factor.width))
            if factor.levels is None
            else patsy.builtins.C([0], _Contrast(factor), range(len(factor.levels)))
            for code, factor in factors.items()
        }
        lookups = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
        with patsy_errors(text):
            (self._info,) = patsy.design_matrix_builders(
                [lookups], lambda: iter([outline]), patsy.EvalEnvironment([]), _KEEP_ALL_ROWS
            )
        self.names: list[str] = self._info.column_names
        slices = self._info.term_name_slices.items()
        self.terms = [term for term, where in slices for _ in self.names[where]]

    def matrix(self, values: Mapping[str, Array], n_rows: int) -> Array:
        """The design from encoded values. A row is NaN throughout if any factor is not finite."""
        if not values or not n_rows:
            return np.ones((n_rows, len(self.names)))
        undefined, data = np.zeros(n_rows, dtype=bool), {}
        for code, table in values.items():
            undefined |= ~np.isfinite(table).all(axis=1)
            if (levels := self._factors[code].levels) is not None:
                codes = np.nan_to_num(table[:, 0]).astype(np.intp)
                table = pd.Categorical.from_codes(codes, pd.RangeIndex(len(levels)))
            data[code] = table
        with np.errstate(all="ignore"):
            design = np.asarray(patsy.build_design_matrices([self._info], data, _KEEP_ALL_ROWS)[0])
        design[undefined] = np.nan
        return design
