"""The results of an unpenalised fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.data.new_data import read_groups
from sdlearn.data.reading import Data
from sdlearn.data.sample import Source
from sdlearn.estimation.fit import Fit
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.inference.covariance import (
    CovarianceChoice,
    choose_covariance,
    estimate_from,
    robust_choice,
)
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.weighting import Weighting, assess_weighting
from sdlearn.options import CovType, check_flag, check_option
from sdlearn.report import wording
from sdlearn.results.coefficients import ResultsWrapper
from sdlearn.results.inferential import InferentialResults
from sdlearn.results.rule import coefficient_names, restored_fit


def read_covariance(data: Data, cov_type: Any, cov_kwds: Any, use_t: Any) -> CovarianceChoice:
    if not isinstance(cov_kwds, Mapping | None):
        raise InputTypeError("cov_kwds must be a dict, such as {'groups': data['site']}.")
    options = dict(cov_kwds or {})
    for key in options:
        check_option("A key of cov_kwds", key, ("groups", "use_correction"))
    correction = options.get("use_correction", True)
    check_flag("use_correction", correction)
    given = options.get("groups")
    choice = choose_covariance(
        cov_type,
        use_t,
        data.sample.groups if given is None else read_groups(data, given),
        has_variance_model=not data.sample.variance.absent,
        use_correction=bool(correction),
    )
    if options and choice.kind != "cluster":
        raise InputError(f"cov_kwds applies only to cov_type='cluster', not to {cov_type!r}.")
    return choice


class SDLearningResults(InferentialResults):
    """What `SDLearning.fit` returns.

    With two arms the coefficients are the other arm minus the reference, by term. With more they
    are B*, named ``age:u1``, ``age:u2``, ...; `contrast` and `summary` give arm against arm.

    Attributes
    ----------
    params : Series or ndarray
        The coefficients; an array if the model was built from unlabelled arrays.
    nobs : float
        The rows used.
    cov_type : str
        "asymptotic", "HC0" to "HC3", or "cluster".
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
    _title = "Direct Learning Results"

    def __init__(
        self, model: Any, fit: Fit, choice: CovarianceChoice, estimate: Estimate | None = None
    ) -> None:
        if estimate is None:
            weighted = fit.nuisance.variance is not None
            estimate = estimate_from(fit.least_squares, choice, inverse_variance=weighted)
        everything = np.ones(len(estimate.coefficients), dtype=bool)
        super().__init__(model, fit, model, estimate, everything, fit.sample.n)
        self._choice = choice

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"choice": self._choice, "estimate": self._estimate}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return ResultsWrapper(cls(*restored_fit(state), state["choice"], state["estimate"]))

    @cached_property
    def _weighting(self) -> Weighting:
        return assess_weighting(self._fit)

    def _overall_facts(self) -> list[wording.Fact]:
        facts, gain = self._heterogeneity_fact(), self._weighting.precision
        if gain is not None:
            facts.append(("Precision", f"{gain:.2f} times that of the unweighted fit"))
        return facts

    def _cautions(self) -> list[str]:
        return [wording.MOVED_TARGET] * self._weighting.moves_the_target + super()._cautions()

    @property
    def U0(self) -> pd.DataFrame:
        """The estimated U₀ of Theorems 2 and 3: the asymptotic covariance is its inverse over n."""
        fit, names = self._fit, coefficient_names(self._fit.sample)
        weighted = fit.nuisance.variance is not None
        asymptotic = CovarianceChoice("asymptotic")
        covariance = estimate_from(
            fit.least_squares, asymptotic, inverse_variance=weighted
        ).covariance
        to_standard = np.linalg.inv(fit.to_original)
        information = to_standard.T @ np.linalg.solve(covariance, to_standard)
        return pd.DataFrame(information / fit.sample.n, names, names)

    @cached_property
    def wls(self) -> Any:
        """The last regression as statsmodels' own results, in the units of the data."""
        from statsmodels.regression.linear_model import WLS

        sample, index = self._fit.sample, self._data.index
        regression = replace(self._fit.regression, exog=sample.exog)
        model = WLS(
            pd.Series(regression.response, index, name=self._data.layout.outcome_name, copy=True),
            pd.DataFrame(regression.design(), index, coefficient_names(sample)),
            weights=regression.weights.copy(),
            hasconst=False,
        )
        options = self._choice.statsmodels_arguments()
        cov_type, use_t = options.pop("cov_type"), options.pop("use_t")
        if self._choice.kind == "asymptotic" and self._fit.nuisance.variance is None:
            cov_type = "nonrobust"
        return model.fit(method="qr", cov_type=cov_type, cov_kwds=options, use_t=use_t)

    @cached_property
    def initial(self) -> SDLearningResults:
        """The first step's results: the same main effect, weights 1/π, and a sandwich."""
        fit = self._fit
        sample = replace(fit.sample, variance=Source())
        model = type(self._owner)._from_parts(replace(self._data, sample=sample), fit.settings)
        nuisance = replace(fit.nuisance, variance=None, pilot=None, variance_board=None)
        first = Fit(sample, fit.settings, nuisance)
        return ResultsWrapper(SDLearningResults(model, first, robust_choice(sample.groups)))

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
        choice = read_covariance(self._data, cov_type, cov_kwds, use_t)
        return ResultsWrapper(SDLearningResults(self._owner, self._fit, choice))
