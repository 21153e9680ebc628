"""The evidence for the other outcomes, designs and rules."""

from __future__ import annotations

import pandas as pd

from docs.layouts.cells import findings, read, span

_OURS = "method in ['exchangeable', 'ar1', 'unstructured']"


def _observational() -> pd.DataFrame:
    targets = read("targets")
    covers = span(targets["all"], targets.treated, targets.overlap)
    return findings(
        (
            "targets",
            "Each `target`, with confounding, poor overlap or sampling weights",
            "targets",
            f"Coverage {covers}. The highest is of an effect that is not identified",
        )
    )


def _survival() -> pd.DataFrame:
    table, wrong = read("survival"), read("survival_robustness")
    both = wrong.models == "both wrong"
    return findings(
        (
            "survival",
            "Five designs with 9 to 52% censored; colon and ACTG175 re-randomised",
            "survival",
            f"Coverage {span(table.covers)}. Error {span(table.over_ols)} of least squares on the "
            f"same response, and {span(table.over_pseudo)} of that on pseudo-values. False "
            f"heterogeneity {span(table.false_heterogeneity)}",
        ),
        (
            "survival --study 2",
            "50,000 rows, heavy censoring",
            "survival_robustness",
            f"Largest bias {wrong.largest_bias[~both].max():.3f} with one wrong model, and "
            f"{wrong.largest_bias[both].max():.3f} with two",
        ),
    )


def _ratios() -> pd.DataFrame:
    table, real, wrong = read("ratios"), read("ratios_real"), read("ratios_robustness")
    events, selected = table.case.str.contains("events"), read("ratios_selection")
    return findings(
        (
            "ratios",
            "Nine designs, against a GLM with interactions",
            "ratios",
            f"Coverage {span(table.default)}. Error {span(table.over_glm[events])} for events, and "
            f"{span(table.over_glm[~events])} for counts and costs, where the GLM mostly misses a "
            "product",
        ),
        (
            "ratios --study 2",
            "Five re-randomised outcomes",
            "ratios_real",
            f"Coverage {span(real.default)}. Error {span(real.over_glm)}",
        ),
        (
            "ratios --study 3",
            "Confounded counts, a wrong main effect",
            "ratios_robustness",
            f"Largest bias {wrong.largest_bias.abs().max():.3f}. Coverage {span(wrong.default)}",
        ),
        (
            "ratios --study 4",
            "After a LASSO",
            "ratios_selection",
            f"Debiased intervals cover {span(selected.debiased)}",
        ),
    )


def _correlated() -> pd.DataFrame:
    structures, peers, bias, real = (
        read(f"correlated_{name}", _OURS) for name in ("structures", "peers", "bias", "real")
    )
    varies = peers.trial.str.contains("varying")
    return findings(
        (
            "correlated",
            "Four kinds of trial, each under every `cov_struct`",
            "correlated_structures",
            f"Coverage {span(structures.coverage)}. Error {span(structures.over_groups)} of "
            "`groups` alone",
        ),
        (
            "correlated --study 2",
            "Against statsmodels' `GEE`",
            "correlated_peers",
            f"Error {span(peers.over_GEE[varies])} where the variance varies, and "
            f"{span(peers.over_GEE[~varies])} where GEE is right",
        ),
        (
            "correlated --study 3",
            "2:1, unequal variances, no main effect",
            "correlated_bias",
            f"Largest bias {bias.largest_bias_in_sd.max():.2f} standard deviations",
        ),
        (
            "correlated --study 4",
            "Three re-randomised outcomes",
            "correlated_real",
            f"Coverage {span(real.coverage)}. Error {span(real.over_groups)}",
        ),
    )


def _selection() -> pd.DataFrame:
    table = read("selection").set_index("method")
    wide, names = (
        table.case.str.contains("p=300"),
        ("debiased", "split", "selective", "naive refit"),
    )
    covers = ", ".join(f"{one} {span(table[~wide].coverage[[one]])}" for one in names)
    widths = ", ".join(f"{one} {span(table[~wide].median_width[[one]])}" for one in names[:3])
    signals = table[wide].signal_coverage
    return findings(
        (
            "selection",
            "400 patients, 30 terms, weak signals",
            "selection",
            f"Coverage: {covers}. Median width: {widths}",
        ),
        (
            "selection",
            "200 patients, 300 terms",
            "selection",
            f"Debiased intervals cover {signals['debiased']:.2f} of the true signals; EconML's "
            f"`SparseLinearDML`, in a fifteenth of the runs, {signals['SparseLinearDML']:.2f}",
        ),
    )


def _kernel() -> pd.DataFrame:
    table, real, acic = read("kernel"), read("kernel_real"), read("acic")
    constant = table.design.str.contains("constant")
    return findings(
        (
            "kernel",
            "Ten shapes, 1,000 patients, against EconML's `CausalForestDML`, tuned or not",
            "kernel",
            f"Bands cover {span(table.coverage)}. Error {span(table.over_forest[~constant])} where "
            f"the variance varies, and otherwise {span(table.over_forest[constant])}",
        ),
        (
            "acic",
            "Ten data sets of ACIC 2016: 4,802 rows, 58 covariates, confounded",
            "acic",
            f"**Bands cover {acic.coverage.mean():.2f} on average, from {span(acic.coverage)}.** "
            f"Root mean squared error {span(acic.error / acic.forest_error)} of the forest's",
        ),
        (
            "kernel --part 2",
            "`test_linearity`, no curve",
            "kernel_level",
            f"It rejects {span(read('kernel_level').rejects)}",
        ),
        (
            "kernel --part 4",
            "13 re-randomised outcomes",
            "kernel_real",
            f"Bands cover {span(real.coverage)}. Error {span(real.over_linear)} of `fit()`'s",
        ),
    )


def _speed() -> pd.DataFrame:
    times, analyses = read("survival_speed"), read("analysis_speed", "against == 'its fit'")
    size, mixed = read("kernel_size").iloc[-1], read("mixed_speed")
    outside = analyses.task.str.contains("not in the model")
    return findings(
        (
            "survival --study 3",
            "Censoring, 200 to 100,000 rows",
            "survival_speed",
            f"{span(times.ratio, digits=1)} uncensored fits",
        ),
        (
            "ratios --study 5",
            "A link",
            "ratios_speed",
            f"{span(read('ratios_speed').time_ratio, digits=1)} fits without one",
        ),
        (
            "correlated --study 5",
            "`cov_struct`, up to 100,000 rows",
            "correlated_speed",
            f"{span(read('correlated_speed', _OURS).over_groups, digits=1)} fits without it",
        ),
        (
            "kernel --part 3",
            "A kernel rule, 100,000 rows",
            "kernel_size",
            f"{size.seconds:.0f} seconds and {size.megabytes:.0f} MB",
        ),
        (
            "visits --part 2",
            "The mixed model, 1,000 patients and 8 visits",
            "mixed_speed",
            f"{span(mixed.alone, digits=4)} of the time of R's `gls`",
        ),
        (
            "analysis_speed",
            "Deep trees, tipping points and subgroups",
            "analysis_speed",
            f"{span(analyses.ratio[~outside], digits=1)} fits; but shrinking 1,000 levels that the "
            f"model lacks takes {span(analyses.ratio[outside], digits=1)}",
        ),
    )


def tables() -> dict[str, pd.DataFrame]:
    return {
        "observational": _observational(),
        "survival": _survival(),
        "ratios": _ratios(),
        "correlated": _correlated(),
        "selection": _selection(),
        "kernel": _kernel(),
        "other_speeds": _speed(),
    }
