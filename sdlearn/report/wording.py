"""What a summary says about a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sdlearn.estimation.terms import Terms
from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.inference.truncated import UNBOUNDED_BEYOND
from sdlearn.nuisance.task import CandidateScores
from sdlearn.options import BasisName, check_option, listing
from sdlearn.report import escape
from sdlearn.report.numbers import level_text
from sdlearn.report.style import Style

_ANSWERS = ("true", "false", "yes", "no", "y", "n")

SIMPLEX_TITLE = "B*, on the axes of the simplex: these are not effects of arms"
SIMPLEX_NOTE = (
    "B* holds each term's coefficients on the axes u1, u2, ... of the simplex whose vertices "
    "are the arms. For arm against arm use basis='arms'."
)

VALIDITY = {
    "debiased": "Debiased intervals are valid for every coefficient of the full rule, selected "
    "or not, one at a time. With more terms than rows can support, they need a sparse true rule.",
    "selective": "Selective intervals are valid for the coefficients of the selected model, "
    "given that these were selected with these signs, at a penalty taken as fixed. The "
    "intervals and p-values allow for selection; coef, std err and z do not. An end beyond "
    f"{UNBOUNDED_BEYOND:.0f} standard errors is shown as unbounded (inf).",
    "split": "Split intervals are valid for the coefficients of the model with just these "
    "terms, which were selected on one half of the rows and estimated on the other.",
}

_MOVED_TARGET = (
    "The weighted and unweighted estimates differ by more than chance, so the effect probably "
    "depends on a control or is not linear in these terms. The fit then speaks mostly for "
    "patients with a low variance, and not for the average patient. Add the missing terms to the "
    "formula, or use results.adaptive, which does not favour those patients."
)
_PROPORTIONAL = (
    " The effect seems to grow in proportion to the outcome, so ratios may describe it better: "
    "try link='log'."
)
FOR_DECISIONS = (
    " A rule that follows the curve may serve patients better than either: see sdlearn.compare."
)


_MANY_TERMS = 10
_SCREEN = (
    "With so many terms, a test of them all has little power, and some coefficient looks large by "
    "chance. screen_modifiers() ranks the variables and allows for the search."
)
_ONLY_AN_INTERCEPT = (
    "The rule has only an intercept. It is the average effect only if the effect is the same for "
    "everyone, as the fit can weigh patients unequally. For the trial's overall effect report "
    "results.average_effect()."
)


def average_notes(terms: Terms) -> list[str]:
    if len(terms.names) > _MANY_TERMS:
        return [_SCREEN]
    return [_ONLY_AN_INTERCEPT] * (len(terms.names) == 1 and terms.scaling.constant is not None)


def adaptive_note(counting: str) -> str:
    return (
        "These coefficients estimate the best linear summary of the effect, with patients counting "
        f"{counting}. The standard errors are those of the unweighted fit: the weights often make "
        "the estimates more precise than that, but the data cannot show by how much."
    )


def moved_target(*, proportional: bool) -> str:
    return _MOVED_TARGET + _PROPORTIONAL * proportional


def arm_names(arms: Sequence[Any], treatment: str) -> list[str]:
    """Labels such as 0 and 1 say nothing alone, so they get the treatment's name."""
    labels = [level_text(arm) for arm in arms]
    if all(escape.is_number(label) or label.lower() in _ANSWERS for label in labels):
        return [f"{treatment} = {label}" for label in labels]
    return [str(arm) for arm in arms]


def shows_simplex(basis: Any, n_arms: int, style: Style) -> bool:
    check_option("basis", basis, BasisName)
    if basis == "simplex" and n_arms > 2 and style.journal:
        raise InputError(
            "style='journal' does not go with basis='simplex': the simplex's axes are not "
            "comparisons of arms, and a reader would take them to be. Leave out one of the two."
        )
    return bool(basis == "simplex" and n_arms > 2)


def outcome_label(name: str, yname: Any) -> str:
    if yname is not None and not isinstance(yname, str):
        raise InputTypeError(f"yname must be the text to print for the outcome, not {yname!r}.")
    return name if yname is None else yname


def unweighted_notes(candidates: Mapping[str, CandidateScores]) -> list[str]:
    return [
        f"{listing(scores.unweighted)} cannot take sample_weight, so it learned the "
        f"{name.replace('_', ' ')} without the weights. That can cost precision. A learner whose "
        "fit takes sample_weight avoids this."
        for name, scores in candidates.items()
        if scores.unweighted and name != "propensity"  # which has a warning of its own
    ]
