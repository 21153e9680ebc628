"""Which kind of outcome a model's options ask for, and which options do not combine."""

from __future__ import annotations

from sdlearn.data.columns.status import status_values
from sdlearn.exceptions import InputError
from sdlearn.model_options import ModelOptions
from sdlearn.options import CovStruct, Estimand, LinkName, VarianceSettings, check_option, listing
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
    if (
        options.time is not None
        and options.cov_struct is None
        and (options.groups is None or censored)
    ):
        raise InputError(
            "time gives each row's visit, so it needs groups: the patient whose visits these are. "
            "A time to an event goes on the left of the formula, with status."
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


def _check_follow_up(options: ModelOptions) -> None:
    if options.competing is not None:
        if options.chosen_estimand not in ("risk", "time_lost"):
            raise InputError(
                f"competing does not combine with estimand={options.estimand!r}: a patient who had "
                "the competing event is not event-free. Use 'risk' or 'time_lost'."
            )
        if options.event is None:
            raise InputError("competing needs event: the value of status that is the event.")
        events = status_values("event", options.event)
        both = [one for one in events if one in status_values("competing", options.competing)]
        if both:
            raise InputError(f"{listing(both)} is in both event and competing. Choose one.")
    if options.dropout is None:
        if options.auxiliary is not None:
            raise InputError(
                "auxiliary serves only to account for missing outcomes. Pass dropout='auto' too."
            )
    elif options.status is not None:
        raise InputError(
            "dropout does not combine with status: a patient who leaves is censored. Give the "
            "time of last follow-up, and model the leaving with censoring."
        )
    elif options.link != "identity":
        raise InputError(
            f"dropout does not combine with link={options.link!r}. Fit without the link, and use "
            "average_effect('ratio') or 'odds_ratio'."
        )


def outcome_kind(options: ModelOptions) -> Outcome:
    _check_combinations(options)
    _check_follow_up(options)
    if options.sample_weight is not None and options.cov_struct is not None:
        raise InputError(
            "sample_weight does not combine with cov_struct. Pass groups alone: they are then the "
            "sampling units."
        )
    if options.status is not None:
        return Survival.of(options.chosen_estimand, options.horizon, options.competing is not None)
    if options.link != "identity":
        asked = isinstance(options.variance, VarianceSettings)
        return RatioOutcome(options.link, learn_variance=asked)
    return Outcome()
