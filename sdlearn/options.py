"""The valid values of each option, and the checks on plain arguments."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from sdlearn.exceptions import InputError, InputTypeError

Array = NDArray[Any]

Scheme = Literal["efficient", "published"]
LinkName = Literal["identity", "log", "logit"]
Estimand = Literal["rmst", "survival", "risk", "time_lost"]
CovStruct = Literal["exchangeable", "ar1", "unstructured"]
Missing = Literal["raise", "drop"]
CovType = Literal[
    "asymptotic", "nonrobust", "sandwich", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "CR3"
]
BasisName = Literal["arms", "simplex"]
PValueAdjustment = Literal["holm", "bonferroni", "sidak", "fdr_bh", "fdr_by"]
EffectScale = Literal["difference", "ratio", "odds_ratio"]
Target = Literal["all", "treated", "overlap"]
ArmAdjustment = Literal["dunnett", "holm"]
ValueMethod = Literal["aipw", "ipw"]
SelectionMethod = Literal["debiased", "selective", "split"]
PenaltyRule = Literal["cv", "1se"]
VarianceLoss = Literal["deviance", "squared_error"]

LEARNER_NAMES = {
    "main_effect": ("auto", "lasso", "spline", "forest", "xgboost", "superlearner"),
    "variance": ("auto", "lasso", "spline", "forest", "xgboost", "loglinear", "superlearner"),
    "propensity": ("auto",),
}


@dataclass(frozen=True)
class VarianceSettings:
    """Finer choices for the variance model; pass one as ``variance``.

    A field left at ``None`` takes the scheme's default.

    Parameters
    ----------
    learner : str, regressor or list, default "auto"
        Anything that ``variance`` accepts, but ``None`` and known values.
    sees_arm : bool, optional
        Whether the variance may differ by arm. True in the efficient scheme, False in the
        published one.
    loss : {"deviance", "squared_error"}, optional
        What tunes and ranks the candidates. Gamma deviance in the efficient scheme, squared
        error in the published one.
    floor : float, optional
        The least variance, as a share of the mean squared residual: 0.005 in the efficient
        scheme, and 0.25 in the published one, whose uncalibrated LASSO often predicts too little.

    Examples
    --------
    >>> from sdlearn import VarianceSettings
    >>> VarianceSettings("forest", sees_arm=False).learner
    'forest'
    """

    learner: Any = "auto"
    sees_arm: bool | None = None
    loss: VarianceLoss | None = None
    floor: float | None = None

    def __post_init__(self) -> None:
        if self.sees_arm is not None:
            check_flag("sees_arm", self.sees_arm)
        if self.loss is not None:
            check_option("loss", self.loss, VarianceLoss)
        if self.floor is not None:
            check_fraction("floor", self.floor)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def suggestion(word: object, known: Iterable[object]) -> str:
    """A "did you mean" sentence, or nothing. It never offers the word that was typed."""
    known = list(known)
    if any(str(item) == str(word) for item in known):
        return ""
    by_lower_case = {str(item).lower(): item for item in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def check_option(name: str, value: object, valid: Any) -> None:
    """Refuse a value that is not in `valid`, a tuple or a ``Literal``."""
    choices = get_args(valid) or valid
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name}={value!r} is not valid. Choose from {listing(choices, 20)}."
            + (_other_name(name, value) or suggestion(value, choices))
        )


def _other_name(name: str, value: object) -> str:
    """Advice on a measure whose name is close to that of another."""
    word = str(value).lower().replace(" ", "_")
    if name in ("scale", "estimand", "link") and (
        "hazard" in word or word in ("hr", "cox", "cloglog")
    ):
        return (
            " For a hazard ratio fit with status and horizon, and use "
            "average_effect('hazard_ratio', method='unadjusted')."
        )
    if name == "scale" and word in ("rr", "irr", "risk_ratio", "rate_ratio", "relative_risk"):
        return " A ratio of risks or rates is 'ratio'."
    return ""


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")


def check_fraction(name: str, value: Any, *, closed: bool = False) -> None:
    if not is_number(value) or not (0 <= value <= 1 if closed else 0 < value < 1):
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    if not is_integer(value) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
