"""Results that are a table of coefficients, with statsmodels' names and tests."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper, Model
from statsmodels.stats import contrast as tests

from sdlearn.data.formulas.constraints import read_constraints
from sdlearn.data.samples.records import Layout
from sdlearn.exceptions import InputError
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array
from sdlearn.results.saving import SaveableResults
from sdlearn.results.unsupported import MODEL_PREDICT, NO_LIKELIHOOD, Settable, unsupported


class _NamesOnly(Model):  # type: ignore[misc]
    """A model with labels and no data."""

    predict = MODEL_PREDICT


def model_with_names(layout: Layout, names: Sequence[str], *, labelled: bool = True) -> Model:
    """A stand-in model, from which statsmodels and the table packages read the labels."""
    outcome = pd.Series([np.nan], name=layout.outcome_name)
    model = _NamesOnly(outcome if labelled else outcome.to_numpy())
    model.data.xnames = list(names)
    if layout.formula is not None:
        model.formula = layout.formula
    return model


class CoefficientResults(SaveableResults, LikelihoodModelResults, LikelihoodResultsWrapper):  # type: ignore[misc]
    """Coefficients that are `functionals` of an estimate, one per row, each in some term.

    They label their own arrays. statsmodels' wrapper is a base only as Stargazer asks for one.
    """

    __getattribute__ = object.__getattribute__

    # statsmodels has these, but they would be meaningless or wrong here.
    llf = unsupported("llf", NO_LIKELIHOOD)
    aic = unsupported("aic", NO_LIKELIHOOD)
    bic = unsupported("bic", NO_LIKELIHOOD)
    rsquared = unsupported("rsquared", "No patient's effect is observed. Use validate().")
    fvalue = unsupported("fvalue", "Use test_heterogeneity(), or f_test.")
    f_pvalue = unsupported("f_pvalue", "Use test_heterogeneity(), or f_test.")
    get_margeff = unsupported("get_margeff", "Use average_effect().")
    get_influence = unsupported("get_influence", "The last regression is wls.")
    summary2 = unsupported("summary2", "Use summary(), or summary_frame() for a DataFrame.")
    remove_data = unsupported("remove_data", "Use save(path, remove_data=True).")
    t_test_pairwise = unsupported("t_test_pairwise", "Use t_test, or summary_frame(pairwise=True).")
    load = unsupported("load", "Use sdlearn.load(path).")
    resid = unsupported("resid", "The last regression's are wls.resid.")
    fittedvalues = unsupported("fittedvalues", "predict() gives each patient's effect.")

    def __init__(
        self, model: Model, estimate: Estimate, functionals: Array, terms: Sequence[str], nobs: int
    ) -> None:
        self.model, self.scale, self.k_constant = model, 1.0, model.k_constant
        self._estimate, self._functionals, self._term_of_row = estimate, functionals, list(terms)
        self._params = functionals @ estimate.coefficients
        self.use_t = estimate.use_t
        self.cov_type = estimate.cov_type
        self.nobs = float(nobs)
        self.df_model = float(len(functionals))
        self.df_resid = float(estimate.df)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self._estimate.table(self._functionals)

    def _labelled(self, values: Array, how: str = "columns") -> Any:
        return self.model.data.wrap_output(values, how)

    @Settable
    def params(self) -> Any:
        """The coefficients; an array if the model was built from unlabelled arrays."""
        return self._labelled(self._params)

    @Settable
    def normalized_cov_params(self) -> Any:
        """statsmodels' other name for `cov_params`."""
        return self.cov_params()

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the coefficients. The arguments are statsmodels'."""
        if cov_p is None:
            cov_p = self._functionals @ self._estimate.covariance @ self._functionals.T
            cov_p = cov_p * (1.0 if scale is None else scale)
        found = LikelihoodModelResults.cov_params(self, r_matrix, column, None, cov_p, other)
        return self._labelled(found, "cov") if np.shape(found) == np.shape(cov_p) else found

    @Settable
    def bse(self) -> Any:
        """The standard errors."""
        return self._labelled(self._table["std_err"].to_numpy(copy=True))

    @Settable
    def tvalues(self) -> Any:
        """Each coefficient over its standard error."""
        return self._labelled(self._table["statistic"].to_numpy(copy=True))

    @Settable
    def pvalues(self) -> Any:
        """Two-sided p-values."""
        return self._labelled(self._table["pvalue"].to_numpy(copy=True))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper ends, in columns 0 and 1.
        """
        table = self._estimate.table(self._functionals, alpha)
        return self._labelled(table[["ci_lower", "ci_upper"]].to_numpy())

    def _constraints(self, r_matrix: Any) -> tuple[Array, Array]:
        matrix, null = read_constraints(r_matrix, self.model.data.param_names)
        return matrix @ self._functionals, null

    def _check_normal(self) -> None:
        if self._estimate.selection is not None:
            raise InputError(
                "Selective results support pvalues, conf_int(), contrast() and get_prediction(), "
                "but not this test, which would ignore the selection. Use method='debiased' or "
                "method='split'."
            )

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> tests.ContrastResults:
        """Test each of some linear constraints.

        Parameters
        ----------
        r_matrix : str, list of str, array or (array, array)
            Equations such as ``"age = 0"``, or R, or R and q of R·params = q.
        use_t : bool, optional
            Whether to use the t distribution. By default as in the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        self._check_normal()
        functionals, null = self._constraints(r_matrix)
        effect = functionals @ self._estimate.coefficients
        sd = self._estimate.standard_errors(functionals)
        shared = {"effect": effect, "sd": sd, "df_denom": self._estimate.df_of(functionals)}
        if self.use_t if use_t is None else use_t:
            return tests.ContrastResults(t=(effect - null) / sd, **shared)
        return tests.ContrastResults(statistic=(effect - null) / sd, distribution="norm", **shared)

    def _joint_test(
        self, functionals: Array, null: Array, use_f: bool | None = None
    ) -> tests.ContrastResults:
        self._check_normal()
        return self._estimate.joint_test(functionals, null, self.use_t if use_f is None else use_f)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> tests.ContrastResults:
        """Test some linear constraints jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array or (array, array)
            As in `t_test`.
        use_f : bool, optional
            Whether to use the F distribution and not chi-squared. By default, if the fit uses t.
        scalar : bool
            Accepted for statsmodels' sake: the statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._joint_test(*self._constraints(r_matrix), use_f)

    def f_test(self, r_matrix: Any) -> tests.ContrastResults:
        """`wald_test` with the F distribution.

        Parameters
        ----------
        r_matrix : str, list of str, array or (array, array)
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self, skip_single: bool = False, *, scalar: bool = True
    ) -> tests.WaldTestResults:
        """Test each term, over all of its levels and all arms.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out terms with one coefficient.
        scalar : bool
            Accepted for statsmodels' sake: the statistics are always scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        rows = {}
        for term in dict.fromkeys(self._term_of_row):
            functionals = self._functionals[[one == term for one in self._term_of_row]]
            if len(functionals) > 1 or not skip_single:
                test = self._joint_test(functionals, np.zeros(len(functionals)))
                rows[term] = (test.statistic, float(test.pvalue), len(functionals), test.df_denom)
        names = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(list(rows.values()), list(rows), names)
        if self.use_t:
            return tests.WaldTestResults(None, "F", None, table=table)
        return tests.WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
