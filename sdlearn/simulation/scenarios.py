"""Data-generating scenarios: the paper's eight, and the user's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.options import Array, check_count, is_integer


@dataclass(frozen=True, eq=False)
class Scenario:
    """A way to simulate trials: outcome = main effect + effect of the arm + noise.

    Each function takes the n×p array of covariates.

    Parameters
    ----------
    main_effect : callable
        Gives m(x), a vector.
    effect : callable
        Gives δ, n×K. For two arms a vector δ(x) will do: arm 1 gets +δ and arm 0 gets -δ, so
        the difference between them is 2δ.
    variance : callable, optional
        Gives the noise variance, a vector or n×K. By default 1.
    n : int
        Patients in a trial.
    p : int
        Covariates, named ``x1``, ``x2``, ...
    propensity : callable, optional
        Gives the probability of each arm, n×K or one row. By default they are equal.
    covariates : callable, optional
        ``covariates(rng, n, p)``. By default independent and uniform on (-1, 1).
    noise : callable, optional
        ``noise(rng, n)``, with mean 0 and variance 1. By default normal.

    Examples
    --------
    >>> from sdlearn.simulation import Scenario
    >>> scenario = Scenario(lambda x: 2 * x[:, 0], lambda x: 0.5 - x[:, 1], n=100, p=2)
    >>> list(scenario.sample(random_state=1).columns)
    ['y', 'arm', 'x1', 'x2']
    """

    main_effect: Callable[[Array], Any]
    effect: Callable[[Array], Any]
    variance: Callable[[Array], Any] | None = None
    n: int = 200
    p: int = 5
    propensity: Callable[[Array], Any] | None = None
    covariates: Callable[[np.random.Generator, int, int], Any] | None = None
    noise: Callable[[np.random.Generator, int], Any] | None = None

    def __post_init__(self) -> None:
        check_count("n", self.n, 2)
        check_count("p", self.p, 1)
        for name in ("main_effect", "effect", "variance", "propensity", "covariates", "noise"):
            value = getattr(self, name)
            if not callable(value) and (value is not None or name in ("main_effect", "effect")):
                raise InputTypeError(f"{name} must be a function, not {value!r:.60}.")

    def sample(self, n: int | None = None, random_state: Any = None) -> pd.DataFrame:
        """Draw one trial.

        Parameters
        ----------
        n : int, optional
            Patients; by default the scenario's own number.
        random_state : int or numpy Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            ``y``, ``arm`` (0 to K-1) and the covariates.
        """
        n = self.n if n is None else n
        check_count("n", n, 1)
        draw = draw_trial(self, n, np.random.default_rng(random_state))
        return pd.concat([pd.DataFrame({"y": draw.outcome, "arm": draw.arm}), draw.frame()], axis=1)


@dataclass(frozen=True, eq=False)
class Draw:
    """One simulated trial, with the truth."""

    covariates: Array
    arm: Array
    outcome: Array
    propensity: Array
    effects: Array

    def frame(self) -> pd.DataFrame:
        names = [f"x{j + 1}" for j in range(self.covariates.shape[1])]
        return pd.DataFrame(self.covariates, columns=names)


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(values, dtype=float)
    if len(shape) == 2 and array.shape == shape[:1] and name == "variance":
        array = array[:, None]
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"The scenario's {name} has shape {array.shape}, not {shape}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"The scenario's {name} has infinite or undefined values.")
    return array


def draw_trial(scenario: Scenario, n: int, rng: np.random.Generator) -> Draw:
    if scenario.covariates is None:
        x = rng.uniform(-1, 1, (n, scenario.p))
    else:
        x = _shaped("covariates", scenario.covariates(rng, n, scenario.p), (n, scenario.p))
    effects = np.asarray(scenario.effect(x), dtype=float)
    if effects.ndim < 2:
        effects = _shaped("effect", effects, (n,))[:, None] * np.array([-1.0, 1.0])
    shape = (n, max(effects.shape[1], 2))
    effects = _shaped("effect", effects, shape)
    variance = _shaped("variance", scenario.variance(x) if scenario.variance else 1, shape)
    chances = scenario.propensity(x) if scenario.propensity else 1 / shape[1]
    propensity = _shaped("propensity", chances, shape)
    if (variance < 0).any():
        raise InputError("The scenario's variance is negative in some rows.")
    if (propensity <= 0).any() or not np.allclose(propensity.sum(axis=1), 1):
        raise InputError("The scenario's propensity must be positive and sum to 1 over the arms.")
    arm = (rng.random((n, 1)) > propensity.cumsum(axis=1)[:, :-1]).sum(axis=1)
    noise = _shaped("noise", scenario.noise(rng, n), (n,)) if scenario.noise else rng.normal(size=n)
    received = (np.arange(n), arm)
    mean = _shaped("main_effect", scenario.main_effect(x), (n,)) + effects[received]
    return Draw(x, arm, mean + np.sqrt(variance[received]) * noise, propensity, effects)


def _paper_terms(number: int, x: Array) -> tuple[Array, Array, Array]:
    """The main effect, δ and the variance."""
    x1, x2, x3, x4, x5, x6 = x[:, :6].T
    if number == 1:
        return 1 + 2 * x1 + x2 + 0.5 * x3, 0.5 * (0.9 - x1), np.ones(len(x))
    if number == 2:
        return 1 + 12 * x1 + 6 * x2 + 3 * x3, 4 * x1, 0.25 + (x2 + 1) ** 2
    if number == 3:
        return 1 + 10 * x1 + 10 * x2 + 20 * x3 + 5 * x4, 4 * (0.3 - x1 - x2), 1 + 4 * x3**2
    if number == 4:
        main = 1 + 10 * x1 + 6 * x1**2 - 6 * x2**2 + 10 * x3
        return main, 2 * x2**2 + 1.5 * x3 + 3 * x4, 0.25 + (0.3 - x1 - x2) ** 2
    if number == 5:
        main = 1 + 10 * x1 + 10 * x2 + 20 * x3 + 20 * x5 + 10 * x1 * x2
        return main, 1.25 * x3 + 2.5 * x4, 1 + 0.1 * (1 + x1**2)
    if number == 6:
        main = 1 + 5 * np.cos(x1) ** 2 + 10 * x1 * x2 + 20 * x2 + 30 * x5
        return main, 3 * x1 + 2 * x2 + 2 * x5**2, 0.5 + 0.5 * (1 - 0.25 * x6) ** 3
    if number == 7:
        signs = np.array([[1, 1, 1, 1], [1, -1, -1, 1], [1, -1, 1, -1], [-1, 1, -1, 1]])
        return 1 + 2 * x1 + 2 * x2, 0.75 + 1.5 * x[:, :4] @ signs.T, 0.25 + 0.2 * (1.5 - x2) ** 2
    slopes = np.array([[2, 1, 1], [1, -1, -1], [3, -1, 1], [-1, -1, 1]])
    effects = np.array([0.5, 1, 1.5, 1]) + x[:, :3] @ slopes.T
    return 1 + x5 + 3 * x6 + 2 * x1 * x2, effects, 0.5 + 2 * np.maximum(x2, 0)


@dataclass(frozen=True)
class _PaperTerm:
    """One of the three terms, as a function that pickles."""

    number: int
    position: int

    def __call__(self, x: Array) -> Array:
        return _paper_terms(self.number, x)[self.position]


def paper_scenario(number: int, p: int | None = None, n: int | None = None) -> Scenario:
    """One of the eight scenarios of Shah, Fu and Kosorok.

    Parameters
    ----------
    number : int
        1 to 6 have two arms; 7 and 8 have four.
    p : int, optional
        Covariates, at least 6. By default the paper's smallest: 30, or 20 with four arms.
    n : int, optional
        Patients. By default the paper's: 100 in scenarios 5 and 6, else 200.

    Returns
    -------
    Scenario

    Examples
    --------
    >>> from sdlearn.simulation import paper_scenario
    >>> paper_scenario(7).sample(random_state=0).shape
    (200, 22)
    """
    if not is_integer(number) or not 1 <= number <= 8:
        raise InputError(f"The paper's scenarios are numbered 1 to 8, not {number!r}.")
    p = (30 if number <= 6 else 20) if p is None else p
    check_count("p", p, 6)
    n = (100 if number in (5, 6) else 200) if n is None else n
    return Scenario(_PaperTerm(number, 0), _PaperTerm(number, 1), _PaperTerm(number, 2), n, p)
