"""What users build."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from sdlearn.analysis.by_trial import fit_each
from sdlearn.analysis.fitted import Analysis, ModelRecord
from sdlearn.analysis.kernel import analyse_kernel
from sdlearn.data.formulas.habits import refuse_surv
from sdlearn.data.formulas.namespaces import capture_namespace
from sdlearn.data.samples.checks import check_enough_rows, check_penalised, check_unpenalised
from sdlearn.data.samples.entries import array_recipe, formula_recipe
from sdlearn.data.samples.identification import with_observed_checks
from sdlearn.data.samples.recipe import Recipe
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.subgroups import rule_covariates
from sdlearn.data.samples.support import with_support
from sdlearn.estimation.fit import fit_rule
from sdlearn.estimation.kernel.options import Kernel, read_kernel
from sdlearn.estimation.penalty import Penalty
from sdlearn.estimation.penalty_options import read_penalty
from sdlearn.estimation.settings import Settings, make_settings
from sdlearn.estimation.terms import Terms
from sdlearn.exceptions import CovarianceWarning, InputError, warn
from sdlearn.inference.covariance import CovarianceChoice, read_covariance
from sdlearn.inference.weighting import precision_advice
from sdlearn.model_options import ModelOptions
from sdlearn.options import CovType, Missing, PenaltyRule
from sdlearn.results.kernel import KernelResults
from sdlearn.results.penalised import RegularizedResults
from sdlearn.results.programmes import TrialFits
from sdlearn.results.saving import Saveable
from sdlearn.results.unpenalised import SDLearningResults, unpenalised_results
from sdlearn.results.unsupported import MODEL_PREDICT
from sdlearn.runtime import ignoring_rank, one_job

M = TypeVar("M", bound="SDLearning")


def _checked(data: Data, settings: Settings) -> tuple[Data, Settings]:
    return with_support(with_observed_checks(data)), settings.checked(data.sample)


def _with_signature(cls: type[M]) -> type[M]:
    """Spell out, for help() and notebooks, the options that the class takes."""
    _, *data, _ = inspect.signature(cls.__init__).parameters.values()
    cls.__signature__ = inspect.Signature([*data, *ModelOptions.parameters(cls._fixed)])
    return cls


@_with_signature
class SDLearning(Saveable, Model):  # type: ignore[misc]
    """Stabilized Direct Learning: who benefits from which arm, weighted by a learned variance.

    The model is R = m(X) + δ_A(X) + noise, where each arm's effect δ is linear in `exog`.

    Parameters
    ----------
    endog : array
        The outcome: numbers or booleans.
    exog : array or DataFrame
        The terms of the rule, with its own constant.
    treatment : array
        Each patient's arm, with any labels; in `from_formula` also a column's name.
    propensity : optional
        None is a randomised trial, with the observed shares. Known: a dict from arm to a number
        or column, or an n×K table; for two arms also a number, column or vector, meaning the
        probability of the arm that is not the reference. Estimated: a formula such as
        ``"~ age + sex"``, ``"auto"``, or a scikit-learn classifier.
    controls : str or table, optional
        More covariates for the nuisance models only, such as ``"~ site + bmi"``.
    main_effect : default "auto"
        ``"auto"``, ``"lasso"``, ``"spline"``, ``"forest"``, ``"xgboost"``, ``"superlearner"``, a
        formula, a scikit-learn regressor, a list of these, known values, or None to leave it in.
    variance : default "auto"
        The same forms, ``"loglinear"``, or a `VarianceSettings`. Known values are on the
        outcome's scale: an n×K table, or a vector that holds for every arm. None means no
        variance weights, and so the weights 1/π of D- and RD-Learning.
    scheme : {"efficient", "published"}
        The centred default, or the paper's literal steps, which are biased unless allocation is
        equal and the variance is the same in every arm.
    reference : label, optional
        By default the first category, else the first label in sorted order.
    maximize : bool, default True
        False if a smaller outcome is better. It changes recommendations, not coefficients.
    groups : array, optional
        Clusters, which several columns may name together. Folds keep them whole, and the
        default covariance is a cluster sandwich.
    missing : {"raise", "drop"}
        What to do about rows with a missing value.
    cv : int or splitter, default 5
        The folds, shared by all nuisance models.
    repeats : int or "auto", default "auto"
        How many times the rows are dealt into folds. The held-out predictions are averaged, so
        the seed matters less. "auto" is 10 for small trials, and falls to 1 by 7,500 rows.
    random_state : int, default 0
        Seeds the folds and every learner, your unseeded ones too.
    n_jobs : int, optional
        Threads across folds; -1 for all cores. It never changes the numbers.
    link : {"identity", "log", "logit"}
        Effects as differences; as logs of risk, rate or mean ratios; or as logs of odds ratios.
        A known main effect is then on the link's scale, and ``variance=None`` is the binomial
        or Poisson variance.
    exposure : array, optional
        Time at risk, with ``link="log"``.
    status : array, optional
        How each time ended: by default 1 for an event and 0 for censoring. The outcome is then a
        time.
    horizon : float, optional
        Required with `status`: the time up to which effects are measured.
    estimand : {"rmst", "survival", "risk", "time_lost"}
        The restricted mean time; the chance of being event-free at the horizon; that of the event
        by then; or the mean time lost to it. Under each, ``maximize=True`` avoids the event.
    censoring : str, default "auto"
        Or a formula, which may name the treatment. ``"~ 1"`` is Kaplan-Meier within each arm.
    cov_struct : {"exchangeable", "ar1", "unstructured"}, optional
        With `groups`: a working correlation within clusters, for generalised least squares.
    time : array, optional
        With `groups`: the visit of each row, for the mixed model, `dropout` and `cov_struct`.
    event : value or list, optional
        The value of `status` that is the event, such as 0 for CDISC's ``CNSR``. All others are
        censoring, unless they are in `competing`.
    competing : value or list, optional
        The values of `status` after which the event cannot happen. The estimand is then
        ``"risk"``, or ``"time_lost"`` if you ask for it.
    strata : array or list of names, optional
        The columns within which patients were randomised. Each stratum needs two patients in each
        arm; for a 0/1 outcome or a time to an event, smaller ones are merged with a warning.
    dropout : str, optional
        ``"auto"``, or a formula for the chance that the outcome is observed. Rows with a missing
        outcome then stay. With `groups` and `time`, earlier outcomes account for later dropout.
    auxiliary : str, optional
        With `dropout`: a formula of values measured after randomisation, which may be missing.
        They serve only to account for missing outcomes.
    sample_weight : array, optional
        How many people each row stands for. The covariance is then a sandwich.

    See Also
    --------
    DLearning, RDLearning : Presets without a variance model.

    Examples
    --------
    >>> import numpy as np, sdlearn
    >>> rng = np.random.default_rng(0)
    >>> x, arm = rng.uniform(-1, 1, 2000), rng.integers(0, 2, 2000)
    >>> y = x + arm * (1 - 2 * x) + np.exp(x) * rng.normal(size=2000) / 4
    >>> results = sdlearn.SDLearning(y, np.column_stack([np.ones(2000), x]), arm).fit()
    >>> results.params.round(1)
    array([ 1., -2.])
    """

    _kind, _saved = "sdlearning", ("data", "settings")
    predict = MODEL_PREDICT
    _fixed: ClassVar[dict[str, Any]] = {}
    _recipe: Recipe | None = None

    def __init__(self, endog: Any, exog: Any, treatment: Any, **options: Any) -> None:
        chosen, settings = self._interpret(options)
        recipe = array_recipe(endog, exog, treatment, chosen, capture_namespace(0, depth=1))
        self._attach(*_checked(recipe.read(), settings))
        self._recipe = recipe.kept()

    @classmethod
    def _interpret(cls, given: Mapping[str, Any]) -> tuple[ModelOptions, Settings]:
        options = ModelOptions.read(given, cls._fixed, cls.__name__)
        return options, make_settings(options)

    def _attach(self, data: Data, settings: Settings) -> None:
        sample = data.sample
        # statsmodels gets read-only views, so that nothing can change the fit from outside.
        endog, exog = sample.outcome.view(), sample.exog.view()
        endog.flags.writeable = exog.flags.writeable = False
        if data.layout.labelled_output:
            endog = pd.Series(endog, data.index, name=data.layout.outcome_name, copy=False)
            exog = pd.DataFrame(exog, data.index, list(sample.names), copy=False)
        Model.__init__(self, endog, exog, hasconst=sample.scaling.constant is not None)
        self.data.xnames = list(sample.names)
        self.data.param_names = Terms.of(sample).coefficient_names
        if data.layout.formula is not None:
            self.formula = data.layout.formula
        self._record = ModelRecord(data, settings)

    @property
    def _data(self) -> Data:
        return self._record.data

    @property
    def _settings(self) -> Settings:
        return self._record.settings

    @classmethod
    def _from_data(cls: type[M], data: Data, settings: Settings) -> M:
        model = cls.__new__(cls)
        model._attach(data, settings)
        return model

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        return cls._from_data(state["data"], state["settings"])

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        treatment: Any,
        *,
        subset: Any = None,
        missing: Missing = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> M:
        """Build the model from a formula, whose right side lists the effect modifiers.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ age + C(site)"``, without the treatment.
        data : DataFrame
            pandas or polars, or a dict of columns.
        treatment : str or array
            The column of arms.
        subset : array, optional
            A boolean mask, or labels of the index.
        missing : {"drop", "raise"}
            What to do about rows with a missing value.
        eval_env : int or dict, default 0
            Where the formula's other names are found: so many frames above the caller.
        **options
            The keyword arguments of the class. Any that takes a vector takes a column's name.

        Returns
        -------
        model

        Examples
        --------
        >>> import sdlearn
        >>> import sdlearn.formula.api as sdf
        >>> trial = sdlearn.datasets.load_opt()
        >>> model = sdf.sdlearning("pd_reduction ~ pd_baseline + age", trial, treatment="arm")
        >>> model.exog_names
        ['Intercept', 'pd_baseline', 'age']
        """
        refuse_surv(formula)
        chosen, settings = cls._interpret({**options, "missing": missing})
        namespace = capture_namespace(eval_env, depth=1)
        recipe = formula_recipe(formula, data, treatment, chosen, subset, namespace)
        model = cls._from_data(*_checked(recipe.read(), settings))
        model._recipe = recipe.kept(formula)
        return model

    def fit(
        self,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> SDLearningResults:
        """Fit by weighted least squares. The model is left unchanged.

        Parameters
        ----------
        cov_type : str, optional
            ``"asymptotic"`` (or ``"nonrobust"``) is U₀⁻¹/n, the default with a variance model.
            ``"sandwich"`` is HC3, the default without one. ``"CR2"``, with Satterthwaite's
            degrees of freedom, is the default with `groups`; ``"CR3"`` is the cluster jackknife.
            ``"cluster"`` and ``"HC0"`` to ``"HC3"`` are as in statsmodels.
        cov_kwds : dict, optional
            ``groups`` for a cluster sandwich, and ``use_correction`` for ``"cluster"``.
        use_t : bool, optional
            Whether to use the t distribution. By default only with clusters.

        Returns
        -------
        SDLearningResults
        """
        choice = read_covariance(self._data, cov_type, cov_kwds, use_t, self._settings)
        covariates = rule_covariates(self._data).values()
        check_unpenalised(
            self._data.sample, ((one.name, one.column) for one in covariates if not one.is_measured)
        )
        analysis = self._analyse(choice=choice)
        for message in precision_advice(analysis.fit):
            warn(message, CovarianceWarning)
        return unpenalised_results(analysis, choice)

    def fit_by(self, column: Any, *, executor: Any = None, **fit_options: Any) -> TrialFits:
        """Fit each trial alone, with one coding of the terms, for `sdlearn.meta_analysis`.

        A trial leaves out any column that it cannot estimate. `groups` or `strata` that only tell
        the trials apart are dropped.

        Parameters
        ----------
        column : str or array
            Each row's trial.
        executor : concurrent.futures.Executor, optional
            Such as Dask's ``client.get_executor()``. It never changes the numbers.
        **fit_options
            Those of `fit`. Give clusters to the model, and not in `cov_kwds`.

        Returns
        -------
        TrialFits
            A dict of results. Its ``failed`` has the reason of each trial that has none.
        """
        if self._recipe is None:
            raise InputError("A model that was saved keeps no other column. Build it again.")
        inspect.signature(self.fit).bind(**fit_options)
        readers = self._recipe.split(column, self._data)
        return TrialFits(*fit_each(readers, self._on_rows, executor, fit_options))

    def _on_rows(self, data: Data) -> SDLearning:
        return self._from_data(*_checked(data, self._settings))

    def _analyse(
        self, penalty: Penalty | None = None, choice: CovarianceChoice | None = None
    ) -> Analysis:
        fit = fit_rule(self._data.sample, self._settings, penalty)
        if fit.nuisance.fault is not None:
            raise InputError(fit.nuisance.fault)
        analysis = Analysis.of(self, self._data, fit)
        analysis = analysis.under(choice) if choice else analysis
        for message, category in analysis.overview.concerns:
            warn(message, category)
        return analysis

    def fit_regularized(
        self,
        alpha: float | PenaltyRule = "cv",
        L1_wt: float = 1.0,
        group: bool | None = None,
        *,
        unpenalized: Sequence[str] | str = (),
    ) -> RegularizedResults:
        """Fit with a penalty in every least-squares step; p may exceed n.

        The objective is glmnet's: terms are standardised, and the intercept is not penalised.

        Parameters
        ----------
        alpha : {"cv", "1se"} or float
            The penalty with the least cross-validated error, the largest within one standard
            error of that, or a given one.
        L1_wt : float, default 1
            1 is the LASSO, 0 is ridge, and between them is the elastic net.
        group : bool, optional
            Whether a column enters for all arms at once, so that their order cannot matter.
            By default True with more than two arms; with two it makes no difference.
        unpenalized : list of str, optional
            Terms that are never penalised.

        Returns
        -------
        RegularizedResults

        Examples
        --------
        >>> import sdlearn
        >>> trial = sdlearn.datasets.load_opt()
        >>> formula = "pd_reduction ~ pd_baseline + age + bleeding"
        >>> lasso = sdlearn.SDLearning.from_formula(formula, trial, "arm").fit_regularized()
        >>> "pd_baseline" in lasso.selected
        True
        """
        sample = self._data.sample
        penalty = read_penalty(sample, alpha, L1_wt, group, unpenalized)
        if penalty.alpha == 0:
            check_unpenalised(sample)
        if sample.scaling.constant is None and np.ptp(sample.exog.sum(axis=1)) == 0:
            raise InputError("A penalised rule needs its intercept as a column of its own.")
        check_penalised(sample)
        analysis = self._analyse(penalty)
        assert analysis.fit.solution is not None
        return RegularizedResults(analysis, penalty, analysis.fit.solution)

    def fit_kernel(
        self,
        kernel: Kernel = "rbf",
        *,
        alpha: float | None = None,
        length_scale: float | None = None,
        n_landmarks: int | None = None,
    ) -> KernelResults:
        """Fit a rule that need not be linear in its terms. There is nothing to tune.

        The effect is a constant, a slope and a curve in each term, a kernel in all of them with
        a length scale for each, and jumps at thresholds. Marginal likelihood says how much of
        each part to keep. It does not combine with `groups`, `cov_struct` or a `link`.

        Parameters
        ----------
        kernel : {"rbf", "matern", "linear"}
            Gaussian; Matérn 3/2, which suits kinks; or shrunken slopes alone.
        alpha : float, optional
            Plain kernel ridge instead, with nothing tuned: minimise the weighted sum of squares
            plus `alpha` times the squared norm, on standardised columns with a free constant.
        length_scale : float, optional
            With `alpha`, in standard deviations; by default the root of the number of columns.
        n_landmarks : int, optional
            The most points on which the kernel is approximated; by default 150. With as many as
            there are rows it is exact, and its time grows as their cube.

        Returns
        -------
        KernelResults

        Examples
        --------
        >>> import numpy as np, sdlearn
        >>> rng = np.random.default_rng(0)
        >>> x, arm = rng.uniform(-1, 1, 500), rng.integers(0, 2, 500)
        >>> y = (arm - 0.5) * (4 * x**2 - 1) + rng.normal(size=500) / 4
        >>> rule = sdlearn.DLearning(y, np.column_stack([np.ones(500), x]), arm).fit_kernel()
        >>> rule.recommend([[1, -0.9], [1, 0.0], [1, 0.9]]).tolist()
        [1, 0, 1]
        """
        options = read_kernel(
            self._data.sample, self._settings, kernel, alpha, length_scale, n_landmarks
        )
        check_enough_rows(self._data.sample)
        try:
            with one_job(), ignoring_rank():
                linear = fit_rule(self._data.sample, self._settings)
                analysis, estimate, review = analyse_kernel(self, self._data, linear, options)
        except MemoryError:
            raise InputError(
                "There is too little memory for this kernel rule. Lower n_landmarks, or use fewer "
                "terms."
            ) from None
        for message, category in analysis.overview.concerns:
            warn(message, category)
        return KernelResults(analysis, estimate, review, options)


@_with_signature
class DLearning(SDLearning):
    """D-Learning (AD-Learning with more than two arms): no main effect, no variance model.

    Parameters
    ----------
    endog, exog, treatment, propensity, controls, reference, maximize
        As in `SDLearning`.
    groups, missing, cv, repeats, random_state, n_jobs
        As in `SDLearning`.
    link, exposure, status, horizon, estimand, censoring, cov_struct, time
        As in `SDLearning`.
    event, competing, strata, dropout, auxiliary, sample_weight
        As in `SDLearning`.

    Examples
    --------
    >>> import sdlearn
    >>> trial = sdlearn.datasets.load_opt()
    >>> sdlearn.DLearning.from_formula("pd_reduction ~ age", trial, "arm").fit().method
    'D-Learning'
    """

    _kind = "dlearning"
    _fixed: ClassVar[dict[str, Any]] = {
        "main_effect": None,
        "variance": None,
        "scheme": "efficient",
    }


@_with_signature
class RDLearning(SDLearning):
    """RD-Learning: the main effect is removed, but there is no variance model.

    Parameters
    ----------
    endog, exog, treatment, propensity, controls, main_effect, reference, maximize
        As in `SDLearning`.
    groups, missing, cv, repeats, random_state, n_jobs
        As in `SDLearning`.
    link, exposure, status, horizon, estimand, censoring, cov_struct, time
        As in `SDLearning`.
    event, competing, strata, dropout, auxiliary, sample_weight
        As in `SDLearning`.

    Examples
    --------
    >>> import sdlearn
    >>> trial = sdlearn.datasets.load_opt()
    >>> sdlearn.RDLearning.from_formula("pd_reduction ~ age", trial, "arm").fit().method
    'RD-Learning'
    """

    _kind = "rdlearning"
    _fixed: ClassVar[dict[str, Any]] = {"variance": None, "scheme": "efficient"}
