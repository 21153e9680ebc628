"""The keyword arguments of a model, declared once for its presets and their formulas."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from sdlearn.exceptions import InputTypeError
from sdlearn.options import (
    CovStruct,
    Estimand,
    LinkName,
    Missing,
    Scheme,
    VarianceSettings,
    check_option,
    listing,
    suggestion,
)

# Arguments of statsmodels and lifelines that users bring with them.
_ELSEWHERE = {
    "family": "Pass link='log' or link='logit'. The variance is learned, so it needs no family.",
    "offset": "Pass the time at risk itself, not its log, as exposure, with link='log'.",
    "event_col": "Pass it as status, and give a horizon.",
    "duration_col": "Put the time on the left of the formula, and give status and horizon.",
    **dict.fromkeys(
        ("weights", "freq_weights", "weights_col", "sample_weights"),
        "Pass sampling weights as sample_weight, and known variances as variance. "
        "results.weights are the variance weights that the fit learns.",
    ),
}


class _Default(str):
    """A default that can be told from the same word passed by the user."""


_NO_ESTIMAND: Any = _Default("rmst")


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The keyword arguments of a model.

    As the user gave them. `SDLearning` says what each means.
    """

    propensity: Any = None
    controls: Any = None
    main_effect: Any = "auto"
    variance: Any = "auto"
    scheme: Scheme = "efficient"
    reference: Any = None
    maximize: bool = True
    groups: Any = None
    missing: Missing = "raise"
    cv: Any = 5
    repeats: int | str = "auto"
    random_state: Any = 0
    n_jobs: int | None = None
    link: LinkName = "identity"
    exposure: Any = None
    status: Any = None
    horizon: Any = None
    estimand: Estimand = _NO_ESTIMAND
    censoring: Any = "auto"
    cov_struct: CovStruct | None = None
    time: Any = None
    event: Any = None
    competing: Any = None
    strata: Any = None
    dropout: Any = None
    auxiliary: Any = None
    sample_weight: Any = None

    @classmethod
    def parameters(cls, fixed: Mapping[str, Any]) -> list[inspect.Parameter]:
        """Those that a preset leaves to the user."""
        keyword = inspect.Parameter.KEYWORD_ONLY
        free = [one for one in fields(cls) if one.name not in fixed]
        return [
            inspect.Parameter(one.name, keyword, default=one.default, annotation=one.type)
            for one in free
        ]

    @classmethod
    def read(cls, given: Mapping[str, Any], fixed: Mapping[str, Any], owner: str) -> ModelOptions:
        allowed = [one.name for one in cls.parameters(fixed)]
        for name in given.keys() - set(allowed):
            remedy = f"It takes {listing(allowed, 30)}.{suggestion(name, allowed)}"
            raise InputTypeError(
                f"{owner} has no argument {name!r}. {_ELSEWHERE.get(name, remedy)}"
            )
        options = cls(**given, **fixed)
        check_option("missing", options.missing, Missing)
        if options.variance is VarianceSettings:
            raise InputTypeError("variance was given the class VarianceSettings. Pass an instance.")
        return options

    def is_default(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(ModelOptions, name)
        return value is default or (isinstance(value, str) and value == default)

    @property
    def chosen_estimand(self) -> str:
        unsaid = self.estimand is _NO_ESTIMAND and self.competing is not None
        return "risk" if unsaid else str(self.estimand)

    @property
    def variance_settings(self) -> VarianceSettings:
        finer = isinstance(self.variance, VarianceSettings)
        return self.variance if finer else VarianceSettings(self.variance)

    @property
    def nuisance(self) -> dict[str, Any]:
        """Where each nuisance function comes from."""
        learner = self.variance_settings.learner
        return {"propensity": self.propensity, "main_effect": self.main_effect, "variance": learner}
