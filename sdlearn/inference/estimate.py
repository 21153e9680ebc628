"""Coefficients with a covariance, and inference on any linear function of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from sdlearn.exceptions import InputError
from sdlearn.inference import truncated
from sdlearn.inference.few_clusters import SandwichMoments
from sdlearn.options import Array, check_fraction


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients with their covariance and reference distribution.

    In standard units. `df` is for the t distribution, used if `use_t`; `selection` truncates the
    distribution. With `moments`, each function of the coefficients has degrees of freedom of its
    own.
    """

    coefficients: Array
    covariance: Array
    cov_type: str
    df: float
    use_t: bool = False
    n_clusters: int | None = None
    selection: truncated.Polyhedron | None = None
    moments: SandwichMoments | None = None

    def df_of(self, functionals: Array) -> Array | float:
        return self.df if self.moments is None else self.moments.satterthwaite(functionals)

    def standard_errors(self, functionals: Array) -> Array:
        variances = np.einsum("ij,ij->i", functionals @ self.covariance, functionals)
        return np.sqrt(np.maximum(variances, 0))

    def table(self, functionals: Array, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate, test and interval for each row of `functionals`."""
        check_fraction("alpha", alpha)
        value, se = functionals @ self.coefficients, self.standard_errors(functionals)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = value / se
            if self.selection is None:
                law, shape = (
                    (stats.t, [self.df_of(functionals)]) if self.use_t else (stats.norm, [])
                )
                pvalue, half = 2 * law.sf(abs(statistic), *shape), law.isf(alpha / 2, *shape) * se
                lower, upper = value - half, value + half
            else:
                room = self.selection.room(functionals, se)
                pvalue = 2 * np.minimum(*truncated.tails(statistic, *room))
                z_lower = truncated.z_with_upper_tail(alpha / 2, *room)
                z_upper = truncated.z_with_upper_tail(1 - alpha / 2, *room)
                # An end that is out of reach on the far side is cut short, which only widens.
                lower = value - se * np.maximum(z_lower, -truncated.UNBOUNDED_BEYOND)
                upper = value - se * np.minimum(z_upper, truncated.UNBOUNDED_BEYOND)
        columns = (value, se, statistic, pvalue, lower, upper)
        names = ("coef", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper")
        return pd.DataFrame(dict(zip(names, columns, strict=True)))

    def wald(self, functionals: Array, null: Array) -> tuple[float, int]:
        """The chi-squared statistic and its degrees of freedom.

        The constraints are first made orthonormal, so none is lost to a difference of units.
        """
        lengths = np.linalg.norm(functionals, axis=1)
        if not lengths.all():
            raise InputError("A constraint involves no coefficient.")
        functionals, null = functionals / lengths[:, None], null / lengths
        left, singular, basis = np.linalg.svd(functionals, full_matrices=False)
        real = singular > 1e-14 * singular[0]
        left, singular, basis = left[:, real], singular[real], basis[real]
        if np.linalg.norm(null - left @ (null @ left)) > 1e-8 * np.linalg.norm(null):
            raise InputError("The constraints contradict each other.")
        gap = basis @ self.coefficients - null @ left / singular
        values, vectors = np.linalg.eigh(basis @ self.covariance @ basis.T)
        if not values[0] > 1e-12 * values[-1]:
            raise InputError(
                f"The covariance cannot support a joint test of {len(gap)} constraints: there "
                "are too few rows or clusters. Test fewer at a time."
            )
        return float(np.sum((gap @ vectors) ** 2 / values)), len(gap)

    def joint_test(
        self, functionals: Array, null: Array | None = None, use_f: bool | None = None
    ) -> ContrastResults:
        """That the functionals equal `null`, or zero, as statsmodels reports it."""
        null = np.zeros(len(functionals)) if null is None else null
        if self.use_t if use_f is None else use_f:
            statistic, count, denominator = self.f_test(functionals, null)
            return ContrastResults(F=statistic, df_num=count, df_denom=denominator)
        statistic, df = self.wald(functionals, null)
        return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")

    def largest_z_test(self, functionals: Array) -> ContrastResults:
        """That all the functionals are zero, by Bonferroni's bound."""
        table = self.table(functionals)
        largest = float(table.statistic.abs().max())
        test = ContrastResults(statistic=np.array([largest]), distribution="norm")
        test.statistic, test.pvalue = largest, min(1.0, len(table) * float(table.pvalue.min()))
        return test

    def f_test(self, functionals: Array, null: Array) -> tuple[float, int, float]:
        """The F statistic, and the degrees of freedom of its numerator and denominator."""
        statistic, count = self.wald(functionals, null)
        if self.moments is None and self.cov_type != "CR2":
            return statistic / count, count, float(self.df)
        wishart = self.df if self.moments is None else self.moments.hotelling(functionals)
        df = wishart - count + 1
        if df <= 0:
            raise InputError(
                f"The clusters carry too little information for a joint test of {count} "
                "constraints. Test fewer at a time."
            )
        return statistic / count * df / wishart, count, df
