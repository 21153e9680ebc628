"""``sdlearn.pool``: which results can be pooled, and with what."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from sdlearn.analysis.effects import EffectsRecord, FittedRule
from sdlearn.data.samples.digests import imputation_concerns
from sdlearn.exceptions import InputError, InputTypeError, warn
from sdlearn.results import pooled
from sdlearn.results.contrast import ContrastRecord
from sdlearn.results.saving import record_of


def _checked_record(results: Any) -> Any:
    record, name = record_of(results), type(results).__name__
    if not isinstance(record, FittedRule | ContrastRecord | EffectsRecord):
        raise InputTypeError(
            "pool takes the results of fit(), contrast(), average_effect() or subgroup_effects(), "
            f"not {name}."
        )
    if isinstance(record, EffectsRecord):
        return record
    if record.intervals is None:
        raise InputTypeError(
            f"pool needs coefficients with standard errors, which {name} lack. Use fit(), or "
            "post_selection('debiased') after a penalty. Their average_effect() and "
            "subgroup_effects() can be pooled."
        )
    if (method := record.intervals.selection_method) not in (None, "debiased"):
        raise InputError(
            f"pool does not combine with post_selection({method!r}): each imputation selects a "
            "model of its own. Use post_selection('debiased')."
        )
    return record


def _description(record: Any) -> dict[str, Any]:
    """What must be the same in every imputation."""
    if isinstance(record, EffectsRecord):
        effects, caption = record.effects, record.caption
        if record.prognosis is not None or (record.subgroups and record.subgroups.shrunken):
            raise InputError(
                "pool does not combine with shrink or risk_groups. Pool the plain subgroup effects."
            )
        return {
            "outcome": caption.outcome,
            "estimand": caption.quantity,
            "horizon or visit": (caption.described, caption.when),
            "arms, or their order": effects.arms,
            "versus": effects.arms[effects.versus],
            "scale": effects.scale,
            "method or target": (caption.method, caption.target),
            "margin or adjust": (record.hypotheses.boundary, record.hypotheses.adjust),
            "joint": record.subgroups is not None and record.subgroups.joint,
            "maximize": caption.maximize,
            "number of rows": int(effects.counts.rows.sum()),
            "use of clusters": effects.counts.clusters is not None,
        }
    intervals, analysis = record.intervals, record.intervals.analysis
    return {
        "outcome": analysis.layout.outcome_name,
        "link, estimand or horizon": repr(analysis.outcome),
        "arms, or their order": analysis.terms.arms,
        "terms": analysis.terms.names,
        "contrast": [analysis.terms.arms[k] for k in getattr(record, "pair", ())],
        "method": (analysis.overview.method, intervals.selection_method),
        "maximize": analysis.maximize,
        "cov_type": intervals.estimate.cov_type,
        "number of rows": intervals.n_rows,
    }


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
    parts = list(results)
    records = list(map(_checked_record, parts))
    if len(parts) < 2:
        raise InputError(f"pool needs at least two imputations, and was given {len(parts)}.")
    names = sorted({type(one).__name__ for one in parts})
    if len(names) > 1 and not all(isinstance(one, FittedRule) for one in records):
        raise InputTypeError(
            f"pool needs results of one kind, but was given {' and '.join(names)}."
        )
    is_table = isinstance(records[0], EffectsRecord)
    headers = [one.caption if is_table else one.intervals.analysis.overview for one in records]
    if any(one.n_imputations > 1 for one in headers):
        raise InputError("These results are already pooled. Pool all of the imputations at once.")
    first, *others = map(_description, records)
    for position, other in enumerate(others, 1):
        for name, value in first.items():
            if other[name] != value:
                raise InputError(
                    f"results[0] and results[{position}] differ in their {name}: {value!r:.200} "
                    f"and {other[name]!r:.200}. Run the same analysis on every imputed data set."
                )
    for message, category in imputation_concerns([one.digests for one in headers]):
        warn(message, category)
    if is_table:
        return pooled.pool_tables(records)
    if isinstance(records[0], ContrastRecord):
        return pooled.pool_contrasts(records)
    return pooled.pool_fits(parts)
