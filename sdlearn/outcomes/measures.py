"""What an effect measures: a difference, or a ratio that is estimated as its log."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlearn.exceptions import InputError
from sdlearn.options import is_number


@dataclass(frozen=True)
class Measure:
    """With `ratio` the estimates are logs, and are shown as ratios."""

    name: str = "difference"
    ratio: bool = False

    def values(self, estimates: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(estimates) if self.ratio else estimates

    def head(self, plain: str) -> str:
        return plain if self == DIFFERENCE else self.name

    def favours(self, arm: str, maximize: bool) -> str:
        return f"{'above' if maximize else 'below'} {int(self.ratio)} favours {arm}"

    def least_gain(self, threshold: Any, maximize: bool, largest: float) -> float:
        """A threshold as a gain on the scale of the rule. No difference can pass the `largest`."""
        if not is_number(threshold) or not np.isfinite(threshold) or (self.ratio and threshold < 0):
            what = "a ratio, such as 0.8" if self.ratio else "a number in the outcome's units"
            raise InputError(f"threshold must be {what}, not {threshold!r:.60}.")
        if self.ratio:
            return float(np.log(threshold or 1)) * (1 if maximize else -1) + 0.0
        check_reachable("threshold", threshold, largest)
        return float(threshold)


DIFFERENCE = Measure()


def check_reachable(name: str, difference: float, largest: float) -> None:
    if abs(difference) >= largest:
        advice = "Give it as a fraction: 0.1 for 10 percentage points."
        raise InputError(
            f"{name}={difference:g} cannot be reached: no two arms can differ by more than "
            f"{largest:g} in this outcome. "
            + (advice if largest == 1 else "Give it in the unit of the times.")
        )
