"""Which kind of outcome a model's options ask for, and which options do not combine."""

from __future__ import annotations

from sdlearn.exceptions import InputError
from sdlearn.model_options import ModelOptions
from sdlearn.options import CovStruct, Estimand, LinkName, VarianceSettings, check_option
from sdlearn.outcomes.numeric import Outcome
from sdlearn.outcomes.ratio import RatioOutcome
from sdlearn.outcomes.survival import Survival


def _check_combinations(options: ModelOptions) -> None:
    check_option("link", options.link, LinkName)
    check_option("estimand", options.estimand, Estimand)
    if options.cov_struct is not None:
        check_option("cov_struct", options.cov_struct, CovStruct)
    link, censored = f"link={options.link!r}", options.status is not None
    if options.exposure is not None and options.link != "log":
        raise InputError(f"exposure does not combine with {link}. For rates pass link='log'.")
    for name in ("horizon", "estimand", "censoring", "event", "competing"):
        if not censored and not options.is_default(name):
            raise InputError(f"{name} applies only to a time to an event. Pass status too.")
    if options.time is not None and options.cov_struct is None:
        raise InputError(
            "time gives the visits for cov_struct='ar1' or 'unstructured', and does nothing "
            "without it. A time to an event goes on the left of the formula, with status."
        )
    if options.link != "identity" and censored:
        raise InputError(
            f"{link} does not combine with status. For an overall ratio fit without the link, "
            "and use average_effect(scale='ratio')."
        )
    if options.scheme == "published" and options.cov_struct is not None:
        raise InputError(
            "scheme='published' does not combine with cov_struct: the paper's steps take the rows "
            "as independent. Use scheme='efficient', or groups alone."
        )
    if options.link != "identity" and options.scheme == "published":
        raise InputError(
            f"{link} does not combine with scheme='published', whose steps are for differences. "
            "Use scheme='efficient'."
        )
    if options.link != "identity" and options.cov_struct is not None:
        raise InputError(
            f"{link} does not combine with cov_struct. Pass groups alone: the intervals still "
            "allow for the correlation."
        )


def outcome_kind(options: ModelOptions) -> Outcome:
    _check_combinations(options)
    if options.status is not None:
        return Survival.of(options.estimand, options.horizon)
    if options.link != "identity":
        asked = isinstance(options.variance, VarianceSettings)
        return RatioOutcome(options.link, learn_variance=asked)
    return Outcome()
