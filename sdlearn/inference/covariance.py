"""U₀⁻¹/n and the sandwiches of a weighted least-squares fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlearn.data.samples.design import StudyDesign
from sdlearn.data.samples.new_data import read_groups
from sdlearn.data.samples.records import Data
from sdlearn.data.samples.visit_checks import check_nested
from sdlearn.estimation.least_squares import LeastSquares
from sdlearn.estimation.settings import Settings
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.inference.estimate import Estimate
from sdlearn.inference.few_clusters import POWERS, cluster_sandwich
from sdlearn.options import Array, CovType, check_flag, check_option

CLUSTERED = ("cluster", *POWERS)
DEFAULT_CLUSTERED = "CR2"


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """The covariance that was asked for.

    `kind` is "asymptotic", "HC0" to "HC3", or one of `CLUSTERED`. `units` is the effective
    number of rows under sampling weights, if the degrees of freedom are to follow it.
    """

    kind: str
    use_t: bool = False
    groups: Array | None = None
    use_correction: bool = True
    units: float | None = None

    def applied_to(self, design: StudyDesign) -> StudyDesign:
        """The design as this covariance takes it: with its clusters, or with none."""
        return replace(design, groups=self.groups)

    @property
    def n_clusters(self) -> int | None:
        return None if self.groups is None else int(self.groups.max()) + 1


def choose_covariance(
    design: StudyDesign,
    cov_type: Any = None,
    use_t: Any = None,
    *,
    model_based: bool = False,
    use_correction: bool = True,
) -> CovarianceChoice:
    """By default HC3, or the cluster sandwich where there are clusters."""
    groups = design.groups
    units = design.effective_units if cov_type is None and groups is None else None
    if cov_type is None:
        default = "asymptotic" if model_based and design.sample_weight is None else "sandwich"
        cov_type = default if groups is None else DEFAULT_CLUSTERED
    check_option("cov_type", cov_type, CovType)
    kind = {"nonrobust": "asymptotic", "sandwich": "HC3"}.get(cov_type, cov_type)
    if kind in CLUSTERED and groups is None:
        raise InputError(
            f"cov_type={kind!r} needs clusters: pass groups to the model, or "
            "cov_kwds={'groups': ...}."
        )
    # With G clusters the covariance has only G - 1 degrees of freedom.
    use_t = (kind in CLUSTERED or units is not None) if use_t is None else use_t
    check_flag("use_t", use_t)
    return CovarianceChoice(
        kind, bool(use_t), groups if kind in CLUSTERED else None, use_correction, units
    )


def read_covariance(
    data: Data, cov_type: Any, cov_kwds: Any, use_t: Any, settings: Settings
) -> CovarianceChoice:
    if not isinstance(cov_kwds, Mapping | None):
        raise InputTypeError("cov_kwds must be a dict, such as {'groups': data['site']}.")
    options = dict(cov_kwds or {})
    for key in options:
        check_option("A key of cov_kwds", key, ("groups", "use_correction"))
    correction = options.get("use_correction", True)
    check_flag("use_correction", correction)
    given = options.get("groups")
    if cov_type is None and "use_correction" in options:
        cov_type = "cluster"
    sample = data.sample
    choice = choose_covariance(
        sample.design if given is None else replace(sample.design, groups=read_groups(data, given)),
        cov_type,
        use_t,
        model_based=settings.outcome.model_based(sample) and not sample.variance.absent,
        use_correction=bool(correction),
    )
    if sample.design.sample_weight is not None and choice.kind == "asymptotic":
        raise InputError(
            f"cov_type={cov_type!r} does not combine with sample_weight: sampling weights are no "
            "inverse variances. Use 'sandwich'."
        )
    if settings.cov_struct is not None and given is not None and choice.groups is not None:
        check_nested(sample.design, choice.groups)
    if options and choice.kind not in CLUSTERED:
        raise InputError(
            f"cov_kwds applies only to cov_type='cluster', 'CR2' or 'CR3', not to {cov_type!r}."
        )
    if "use_correction" in options and choice.kind != "cluster":
        raise InputError(f"use_correction applies only to cov_type='cluster', not to {cov_type!r}.")
    return choice


def model_covariance(fitted: LeastSquares, *, inverse_variance: bool) -> Array:
    """U₀⁻¹/n. Weights 1/π say nothing of the variance, which is then taken as constant."""
    if inverse_variance:
        return fitted.bread
    residuals = fitted.regression.residuals(fitted.coefficients)
    variance = residuals @ residuals / (len(residuals) - len(fitted.bread))
    return variance * fitted.sandwich(np.sqrt(fitted.regression.weights))


def one_row_decides(fitted: LeastSquares) -> bool:
    return bool(fitted.leverage.max() > 1 - 1e-10)


def _sandwich(fitted: LeastSquares, choice: CovarianceChoice) -> Array:
    errors, n, width = fitted.residuals, len(fitted.residuals), len(fitted.bread)
    if choice.kind in ("HC2", "HC3"):
        if one_row_decides(fitted):
            raise InputError(
                f"{choice.kind} is undefined: one row alone decides a coefficient. Merge rare "
                "levels, or look for an outlying covariate or weight."
            )
        errors = errors / (1 - fitted.leverage) ** (0.5 if choice.kind == "HC2" else 1)
    factor = n / (n - width) if choice.kind == "HC1" else 1.0
    if choice.n_clusters is not None and choice.use_correction:
        factor = choice.n_clusters / (choice.n_clusters - 1) * (n - 1) / (n - width)
    return factor * fitted.sandwich(errors, choice.groups)


def estimate_from(
    fitted: LeastSquares, choice: CovarianceChoice, *, inverse_variance: bool = False
) -> Estimate:
    """A sandwich trusts no model, so under a link its bread is the observed derivative."""
    kind, clusters, moments = choice.kind, choice.n_clusters, None
    rows = choice.units or len(fitted.regression.response)
    df = max(rows - len(fitted.bread), 1) if clusters is None else clusters - 1
    if kind == "asymptotic":
        covariance = model_covariance(fitted, inverse_variance=inverse_variance)
    elif kind in POWERS:
        assert choice.groups is not None
        covariance, df, moments = cluster_sandwich(fitted, choice.groups, kind)
    else:
        covariance = _sandwich(fitted, choice)
    if kind != "asymptotic" and (change := fitted.to_observed) is not None:
        covariance = change @ covariance @ change.T
        moments = moments and replace(moments, root=change @ moments.root)
    return Estimate(
        fitted.coefficients, covariance, kind, df, choice.use_t, clusters, moments=moments
    )


def robust_estimate(
    coefficients: Array, covariance: Array, design: StudyDesign, df: float
) -> Estimate:
    """With clusters or sampling weights, the t distribution on their effective number."""
    clusters = design.n_clusters
    units, kind = design.effective_units or clusters, "cluster" if clusters else "sandwich"
    df = df if units is None else units - 1
    return Estimate(coefficients, covariance, kind, df, units is not None, clusters)


def sandwich_estimate(fitted: LeastSquares, design: StudyDesign) -> Estimate:
    return estimate_from(fitted, choose_covariance(design))


def with_covariance(influence: Array, covariance: Array) -> Array:
    """The nearest influences with this covariance, which keep their ties to other estimates."""
    if not influence.size:
        return influence
    left, _, right = np.linalg.svd(influence, full_matrices=False)
    values, vectors = np.linalg.eigh(covariance)
    return left @ right @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
