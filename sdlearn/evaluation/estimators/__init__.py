"""The estimators of the average effect. ``method`` and ``scale`` choose among them."""

from __future__ import annotations

from sdlearn.evaluation.estimators.aipw import DoublyRobust
from sdlearn.evaluation.estimators.ancova import Ancova, Lin
from sdlearn.evaluation.estimators.base import Estimator
from sdlearn.evaluation.estimators.cox import AdjustedCox, Cox
from sdlearn.evaluation.estimators.jump_to_reference import JumpToReference
from sdlearn.evaluation.estimators.mantel_haenszel import MantelHaenszel
from sdlearn.evaluation.estimators.mixed import MixedModel
from sdlearn.evaluation.estimators.unadjusted import Unadjusted
from sdlearn.exceptions import InputError
from sdlearn.options import check_option, listing

DEFAULT = DoublyRobust.name
# Saved files hold these keys.
ESTIMATORS: dict[str, type[Estimator]] = {
    one.name: one
    for one in (DoublyRobust, Unadjusted, Ancova, Lin, MixedModel, JumpToReference, MantelHaenszel)
} | {"cox": Cox, "adjusted_cox": AdjustedCox}


def estimator_for(method: str, scale: str) -> type[Estimator]:
    known = ESTIMATORS.values()
    check_option("method", method, tuple(dict.fromkeys(one.name for one in known)))
    check_option("scale", scale, tuple(dict.fromkeys(name for one in known for name in one.scales)))
    able = {one.name: one for one in known if scale in one.scales}
    if method not in able:
        raise InputError(
            f"scale={scale!r} does not combine with method={method!r}. In average_effect or "
            f"subgroup_effects, choose the method from {listing(able)}."
        )
    return able[method]
