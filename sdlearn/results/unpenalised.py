"""The results of an unpenalised fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
from statsmodels.stats import contrast as tests

from sdlearn.analysis.fitted import Analysis
from sdlearn.analysis.intervals import Intervals
from sdlearn.data.samples.sample import Source
from sdlearn.exceptions import InputError
from sdlearn.inference.covariance import CovarianceChoice
from sdlearn.options import CovType
from sdlearn.results.coefficients import model_with_names
from sdlearn.results.inferential import InferentialResults
from sdlearn.results.saving import from_state, intervals_from, state_of
from sdlearn.results.trial import TrialResults


class SDLearningResults(InferentialResults, TrialResults):
    """What `SDLearning.fit` returns.

    With two arms the coefficients are the other arm minus the reference, by term. With more they
    are B*, named ``age:u1``, ``age:u2``, ...; `contrast` and `summary` give arm against arm.

    Attributes
    ----------
    nobs : float
        The rows used.
    cov_type : str
        "asymptotic", "HC0" to "HC3", "CR2", "CR3" or "cluster".
    model : SDLearning
        The model.

    Examples
    --------
    >>> import sdlearn
    >>> trial = sdlearn.datasets.load_opt()
    >>> model = sdlearn.SDLearning.from_formula("pd_reduction ~ pd_baseline", trial, "arm")
    >>> results = model.fit()
    >>> results.method, results.arms
    ('SRD-Learning', ['control', 'treatment'])
    >>> bool(results.test_heterogeneity().pvalue < 0.001)
    True
    >>> results.recommend({"pd_baseline": [3.5]}).tolist()
    ['treatment']
    """

    _kind = "plain"

    def __init__(self, intervals: Intervals, choice: Any) -> None:
        """The `choice` of covariance is saved only with the rows."""
        analysis = intervals.analysis
        if analysis.has_rows:
            model = analysis.model
        else:
            names, labelled = analysis.terms.coefficient_names, analysis.layout.labelled_output
            model = model_with_names(analysis.layout, names, labelled=labelled)
        super().__init__(intervals, model)
        self._choice = choice

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"choice": self._choice}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls(intervals_from(state), state.get("choice"))

    @property
    def _is_adaptive(self) -> bool:
        return self._intervals.weighted_share is not None

    def _one_regression(self, name: str) -> Analysis:
        if self._is_adaptive:
            raise AttributeError(
                f"{name} does not combine with adaptive, which draws on two regressions. Take it "
                "from the results of fit(), or from their initial."
            )
        return self._analysis

    def test_linearity(self) -> tests.ContrastResults:
        """Test that every arm's effect is linear in the rule's terms.

        It is a score test against a curve in each term and the product of any two. It holds its
        level if the variance model is wrong, and allows for clusters. If it rejects, add terms
        or use `SDLearning.fit_kernel`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> import numpy as np, sdlearn
        >>> rng = np.random.default_rng(0)
        >>> x, arm = rng.uniform(-1, 1, 400), rng.integers(0, 2, 400)
        >>> y = arm * 4 * x**2 + rng.normal(size=400)
        >>> results = sdlearn.DLearning(y, np.column_stack([np.ones(400), x]), arm).fit()
        >>> bool(results.test_linearity().pvalue < 0.001)
        True
        """
        return self._analysis.linearity().as_statsmodels()

    @property
    def U0(self) -> pd.DataFrame:
        """The estimated U₀ of Theorems 2 and 3: the asymptotic covariance is its inverse over n."""
        names = self._terms.coefficient_names
        return pd.DataFrame(self._one_regression("U0").information(), names, names)

    @cached_property
    def wls(self) -> Any:
        """The last regression as statsmodels' own results, in the units of the data."""
        return self._one_regression("wls").last_regression(self._choice)

    @cached_property
    def initial(self) -> SDLearningResults:
        """The first step's results: the same main effect, weights 1/π, and a sandwich."""
        first, given = self._fit.unweighted, self._data.sample
        if first.nuisance.fault is not None:
            raise InputError(first.nuisance.fault)
        data = replace(self._data, sample=replace(given, variance=Source()))
        model = from_state(state_of(self.model) | {"data": data, "settings": first.settings})
        return unpenalised_results(Analysis.of(model, data, first), self._analysis.sandwich)

    @cached_property
    def adaptive(self) -> SDLearningResults:
        """The best linear effect with all patients counting alike, whatever its true shape.

        It moves from the unweighted fit towards the weighted one as far as the data allow, and has
        the standard errors of `initial`. Under a link patients count as they do in an ordinary GLM.
        """
        return unpenalised_results(self._analysis, self._analysis.sandwich, adaptive=True)

    def get_robustcov_results(
        self,
        cov_type: CovType = "sandwich",
        use_t: bool | None = None,
        *,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> SDLearningResults:
        """The same fit with another covariance. No nuisance model is refitted.

        Parameters
        ----------
        cov_type, use_t, cov_kwds
            As in `SDLearning.fit`.
        groups : array, optional
            Short for ``cov_kwds={"groups": groups}``.

        Returns
        -------
        SDLearningResults
        """
        if groups is not None:
            cov_kwds = {**(cov_kwds or {}), "groups": groups}
        choice = self._analysis.covariance_choice(cov_type, cov_kwds, use_t)
        return unpenalised_results(self._analysis, choice, adaptive=self._is_adaptive)


def unpenalised_results(
    analysis: Analysis, choice: CovarianceChoice, *, adaptive: bool = False
) -> SDLearningResults:
    return SDLearningResults(Intervals.unpenalised(analysis, choice, adaptive=adaptive), choice)
