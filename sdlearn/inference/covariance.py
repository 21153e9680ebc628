"""U₀⁻¹/n and the sandwiches of a weighted least-squares fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.exceptions import InputError
from sdlearn.inference.estimate import Estimate
from sdlearn.options import Array, CovType, check_flag, check_option


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """`kind` is "asymptotic", "HC0" to "HC3" or "cluster"."""

    kind: str
    use_t: bool = False
    groups: Array | None = None
    use_correction: bool = True

    @property
    def n_clusters(self) -> int | None:
        return None if self.groups is None else int(self.groups.max()) + 1

    def statsmodels_arguments(self) -> dict[str, Any]:
        if self.kind == "asymptotic":
            return {"cov_type": "fixed scale", "use_t": self.use_t}
        extra = {}
        if self.kind == "cluster":
            extra = {"groups": self.groups, "use_correction": self.use_correction}
        return {"cov_type": self.kind, "use_t": self.use_t, **extra}


def choose_covariance(
    cov_type: Any,
    use_t: Any,
    groups: Array | None,
    *,
    has_variance_model: bool,
    use_correction: bool = True,
) -> CovarianceChoice:
    if cov_type is None:
        default = "asymptotic" if has_variance_model else "sandwich"
        cov_type = default if groups is None else "cluster"
    check_option("cov_type", cov_type, CovType)
    kind = {"nonrobust": "asymptotic", "sandwich": "HC3"}.get(cov_type, cov_type)
    if kind == "cluster" and groups is None:
        raise InputError(
            "cov_type='cluster' needs clusters: pass groups to the model, or "
            "cov_kwds={'groups': ...}."
        )
    # With G clusters the covariance has only G - 1 degrees of freedom.
    use_t = kind == "cluster" if use_t is None else use_t
    check_flag("use_t", use_t)
    return CovarianceChoice(
        kind, bool(use_t), groups if kind == "cluster" else None, use_correction
    )


def leverage(fitted: Any) -> Array:
    return np.einsum("ij,ji->i", fitted.model.wexog, fitted.model.pinv_wexog)


def estimate_from(fitted: Any, choice: CovarianceChoice, *, inverse_variance: bool) -> Estimate:
    """`fitted` is a statsmodels WLS fit, whose weights may or may not be inverse variances."""
    n, width = fitted.model.wexog.shape
    if choice.kind == "asymptotic" and inverse_variance:
        covariance = fitted.normalized_cov_params
    elif choice.kind == "asymptotic":
        # Weights 1/π say nothing of the variance, which is then taken as constant.
        influence = fitted.model.pinv_wexog * np.sqrt(fitted.model.weights)
        covariance = fitted.resid @ fitted.resid / (n - width) * (influence @ influence.T)
    else:
        if choice.kind in ("HC2", "HC3") and leverage(fitted).max() > 1 - 1e-10:
            raise InputError(
                f"{choice.kind} is undefined: one row alone decides a coefficient. Merge rare "
                "levels, or look for an outlying covariate or weight."
            )
        covariance = fitted.get_robustcov_results(**choice.statsmodels_arguments()).cov_params()
    df = n - width if choice.n_clusters is None else choice.n_clusters - 1
    return Estimate(
        np.asarray(fitted.params),
        np.asarray(covariance),
        choice.kind,
        df,
        choice.use_t,
        choice.n_clusters,
    )


def robust_choice(groups: Array | None) -> CovarianceChoice:
    """HC3, or the cluster sandwich where there are clusters."""
    return choose_covariance(None, None, groups, has_variance_model=False)


def cluster_sums(values: Array, groups: Array | None) -> Array:
    """Rows summed within clusters; without clusters, each row is its own."""
    if groups is None:
        return values
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums


def covariance_of_sums(influence: Array, groups: Array | None) -> Array:
    """The covariance of the column sums of centred, per-row contributions."""
    sums = cluster_sums(influence, groups)
    return sums.T @ sums * len(sums) / (len(sums) - 1)
