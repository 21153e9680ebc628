"""``sdlearn.pool``: which results can be pooled, and with what."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sdlearn.data.digests import Digests, imputation_concerns
from sdlearn.exceptions import InputError, InputTypeError, warn
from sdlearn.report.pooled import IMPUTATIONS
from sdlearn.results import pooled
from sdlearn.results.contrast import ContrastResults
from sdlearn.results.effects import AverageEffectResults, SubgroupResults
from sdlearn.results.inferential import InferentialResults
from sdlearn.results.rule import Rule

_POOLERS: dict[type, Callable[[list[Any]], Any]] = {
    InferentialResults: pooled.pool_fits,
    ContrastResults: pooled.pool_contrasts,
    AverageEffectResults: pooled.pool_averages,
    SubgroupResults: pooled.pool_subgroup_results,
}
_EFFECTS_INSTEAD = "Their average_effect() and subgroup_effects() can be pooled."


def _kind(results: Any) -> type:
    for kind in _POOLERS:
        if isinstance(results, kind):
            method = getattr(getattr(results, "_intervals", None), "selection_method", None)
            if method not in (None, "debiased"):
                raise InputError(
                    f"pool does not combine with post_selection({method!r}): each imputation "
                    "selects a model of its own. Use post_selection('debiased')."
                )
            return kind
    if isinstance(results, Rule):
        raise InputTypeError(
            f"pool needs coefficients with standard errors, which {type(results).__name__} lack. "
            "Use fit(), or post_selection('debiased') after a penalty. " + _EFFECTS_INSTEAD
        )
    raise InputTypeError(
        "pool takes the results of fit(), contrast(), average_effect() or subgroup_effects(), not "
        f"{type(results).__name__}."
    )


def _description(results: Any) -> dict[str, Any]:
    """What must be the same in every imputation."""
    if isinstance(results, AverageEffectResults | SubgroupResults):
        overall = results.overall if isinstance(results, SubgroupResults) else results
        effects, words = overall._effects, overall._words
        facts = words.facts
        found = {
            "outcome": words.outcome,
            "estimand": words.quantity,
            "horizon": words.described,
            "arms, or their order": effects.arms,
            "versus": effects.arms[effects.versus],
            "scale": effects.scale,
            "joint": getattr(results, "joint", False),
            "maximize": words.maximize,
            "number of rows": int(effects.counts.rows.sum()),
            "use of clusters": effects.counts.clusters is not None,
        }
    else:
        intervals = results._intervals
        analysis, facts = intervals.analysis, intervals.analysis.overview.facts
        found = {
            "outcome": analysis.layout.outcome_name,
            "link, estimand or horizon": repr(analysis.outcome),
            "arms, or their order": analysis.terms.arms,
            "terms": analysis.terms.names,
            "contrast": (getattr(results, "arm", None), getattr(results, "versus", None)),
            "method": (analysis.overview.method, intervals.selection_method),
            "maximize": analysis.maximize,
            "cov_type": intervals.estimate.cov_type,
            "number of rows": intervals.n_rows,
        }
    if any(label == IMPUTATIONS for label, _ in facts):
        raise InputError("These results are already pooled. Pool all of the imputations at once.")
    return found


def _digests(results: Any) -> Digests | None:
    is_table = isinstance(results, AverageEffectResults | SubgroupResults)
    return (results._words if is_table else results._analysis.overview).digests


def pool(results: Iterable[Any]) -> Any:
    """Combine the same analysis of each of several imputed data sets, by Rubin's rules.

    Intervals and tests have Barnard and Rubin's degrees of freedom. Impute within each arm: a
    model that ignores the arms pulls their differences towards zero.

    Parameters
    ----------
    results : list
        One for each imputation, at least two, and all of one kind: from ``fit``,
        ``post_selection("debiased")``, ``contrast``, ``average_effect`` or ``subgroup_effects``.

    Returns
    -------
    PooledResults, ContrastResults, AverageEffectResults or SubgroupResults
        Pooled fits have all of the others as methods.

    Examples
    --------
    >>> import numpy as np, sdlearn
    >>> trial, rng = sdlearn.datasets.load_opt(), np.random.default_rng(0)
    >>> def fill(column):  # a draw from the arm's observed values; real imputations do better
    ...     return column.where(column.notna(), rng.choice(column.dropna(), len(column)))
    >>> fits = []
    >>> for _ in range(5):
    ...     by_arm = trial.groupby("arm", observed=True).pd_reduction
    ...     filled = trial.assign(y=by_arm.transform(fill))
    ...     fits.append(sdlearn.DLearning.from_formula("y ~ age", filled, "arm").fit())
    >>> pooled = sdlearn.pool(fits)
    >>> pooled.n_imputations, int(pooled.nobs)
    (5, 823)
    >>> pooled.average_effect().summary_frame().effect.round(1).tolist()
    [0.4]
    """
    if isinstance(results, Mapping):
        results = results.values()
    if isinstance(results, str) or not isinstance(results, Iterable):
        raise InputTypeError(
            f"pool takes a list of results, one for each imputation, not {type(results).__name__}."
        )
    parts = [vars(one).get("_results", one) if hasattr(one, "__dict__") else one for one in results]
    kinds = set(map(_kind, parts))
    if len(parts) < 2:
        raise InputError(f"pool needs at least two imputations, and was given {len(parts)}.")
    if len(kinds) > 1:
        names = " and ".join(sorted({type(one).__name__ for one in parts}))
        raise InputTypeError(f"pool needs results of one kind, but was given {names}.")
    first, *others = map(_description, parts)
    for position, other in enumerate(others, 1):
        for name, value in first.items():
            if other[name] != value:
                raise InputError(
                    f"results[0] and results[{position}] differ in their {name}: {value!r:.200} "
                    f"and {other[name]!r:.200}. Run the same analysis on every imputed data set."
                )
    for message, category in imputation_concerns([_digests(one) for one in parts]):
        warn(message, category)
    return _POOLERS[kinds.pop()](parts)
