"""The tables of the benchmarks page, and the README's figures, from the committed results."""

from __future__ import annotations

import pandas as pd

from benchmarks.designs import CORE
from benchmarks.public_data import OUTCOMES
from docs.layouts.cells import findings, fixed, geometric_mean, read, span

_FITS = {"Default": "default", "`initial`": "initial", "`adaptive`": "adaptive"}


def _real_effects() -> pd.DataFrame:
    """An outcome's two sizes share a row."""
    table = read("real_effects", "rows != 'linear'")

    def paired(values: pd.Series) -> list[str]:
        return list(fixed(values).groupby(table.outcome, sort=False).agg(", ".join))

    columns = {"Outcome": [*table.outcome.unique(), "Geometric mean; mean coverage", "Median"]}
    for title, fit in _FITS.items():
        error, covers = table[fit], table[f"{fit}_covers"]
        columns[title] = [*paired(error), f"{geometric_mean(error):.2f}", f"{error.median():.2f}"]
        if fit != "initial":
            columns[f"{title} covers"] = [*paired(covers), f"{covers.mean():.2f}", ""]
    return pd.DataFrame(columns | {"Noted": [*paired(table.noted), "", ""]})


def _real_outcomes() -> pd.DataFrame:
    table = read("rerandomised")
    error = table.over_ols
    columns = {
        "Outcome": [*table.outcome, "Geometric mean", "Median"],
        "Source": [*(OUTCOMES[name].source for name in table.outcome), "", ""],
        "Error": [*fixed(error), f"{geometric_mean(error):.2f}", f"{error.median():.2f}"],
        "U₀⁻¹ covers": [*fixed(table.default), "", ""],
        "Its worst": [*fixed(table.default_worst), "", ""],
    }
    return pd.DataFrame(columns)


def _more_on_real_data() -> pd.DataFrame:
    linear, real = read("real_effects", "rows == 'linear'"), read("rerandomised")
    gain, rare = linear.initial - linear.default, read("rare_treatment")
    kept = ((linear.initial - linear.adaptive) / gain)[gain > 0.1]
    auto, single = (read("seeds", f"repeats == '{one}'") for one in ("auto", "1"))
    return findings(
        (
            "real_effects",
            "The ten studies re-randomised, and three simulated trials",
            "real_effects",
            f"Where the default gains over 0.1 on `initial`, `adaptive` keeps {span(kept)} of that",
        ),
        (
            "rerandomised",
            "As above",
            "rerandomised",
            f"The sandwich covers {span(real.sandwich)}, and OLS {span(real.ols)}. Switching as "
            f"advised, the test of heterogeneity rejects {span(real.advised_rejects)}. The average "
            f"effect covers {span(real.average)}, with {span(real.average_over_lin)} of the error "
            "of Lin's regression",
        ),
        (
            "rare_treatment",
            "5,000 real earnings, 3 or 15% treated, with poor overlap",
            "rare_treatment",
            f"Error: the default {span(rare.default)}, `adaptive` {span(rare.adaptive)}, `initial` "
            f"{span(rare.initial)}. The default covers {span(rare.default_covers)}, and OLS "
            f"{span(rare.ols_covers)}",
        ),
        (
            "seeds",
            "Six trials with their own arms",
            "seeds",
            f"Over seeds a coefficient's spread is {span(auto.spread)} standard errors, or with "
            f"one split {span(single.spread)}. The LASSO's selection changes at "
            f"{span(auto.selection_changes)} of the seeds",
        ),
    )


def _core() -> pd.DataFrame:
    return read("coverage").pipe(lambda table: table[table.design.isin(CORE)])


def _simulated() -> pd.DataFrame:
    core, others = _core(), read("coverage").drop(_core().index)
    small, rare, peers = read("small_samples"), read("rare_events"), read("peers")
    wrong = read("robustness").set_index("case").bias
    cr2, plain = (read("clusters", f"cov_type == '{one}'") for one in ("CR2", "cluster"))

    def fit(table: pd.DataFrame) -> str:
        return (
            f"U₀⁻¹ covers {span(table.default)} (worst coefficient "
            f"{table.default_worst.min():.2f}), and the sandwich {span(table.sandwich)}"
        )

    return findings(
        *(
            (command, design, command, f"{fit(table)}. Error {span(table.over_oracle)}")
            for command, design, table in (
                ("coverage", "The core designs, 1,000 patients", core),
                ("coverage", "Nine harder ones, with a third of the runs", others),
                ("small_samples", "The core designs, 200 patients", small),
            )
        ),
        ("rare_events", "A mean risk of 6%, 400 to 3,000 patients", "rare_events", fit(rare)),
        (
            "robustness",
            "Confounded, 100,000 patients",
            "robustness",
            f"Largest bias {wrong.drop('both wrong').max():.3f} if the main effect or the "
            f"propensity is wrong, and {wrong['both wrong']:.2f} if both are",
        ),
        (
            "clusters",
            "12 clusters, equal or not; and 166 real ones",
            "clusters",
            f"CR2 covers {span(cr2.coverage)}, and its joint test rejects "
            f'{span(cr2.joint_rejects)}. `"cluster"` has {span(plain.coverage)} and '
            f"{span(plain.joint_rejects)}",
        ),
        (
            "peers",
            "EconML's `LinearDML` and `LinearDRLearner`, and DoubleML's PLR, on the core designs",
            "peers",
            f"Their error is {span(peers.over_oracle[peers.design == 'constant'])} with a constant "
            f"variance, and otherwise {span(peers.over_oracle[peers.design != 'constant'])}",
        ),
    )


def _speed() -> pd.DataFrame:
    table = read("speed")
    ratios = {"Task": table.task, "Ours": fixed(table.ours), "Against": table.against}
    return pd.DataFrame(ratios | {"Ratio": fixed(table.ratio)})


def headlines() -> list[str]:
    """The phrases of the README that hold a figure."""
    real, linear = read("real_effects", "rows != 'linear'"), read("rerandomised").over_ols
    screen, acic = read("screen_power", "case.str.startswith('continuous')"), read("acic")

    def summarised(errors: pd.Series) -> str:
        return (
            f"{geometric_mean(errors):.2f} as a geometric mean and {errors.median():.2f} as a "
            f"median, from {span(errors)}"
        )

    return [
        summarised(real.adaptive),
        f"cover {real.adaptive_covers.mean():.2f} on average",
        f"ranges from {span(real.default)}",
        f"at worst covers {real.default_covers.min():.2f}",
        summarised(linear),
        f"mean power of {screen.rejects.mean():.2f}",
        f"test has {screen.maximum_rejects.mean():.2f}",
        f"on average, is {acic.error.mean() / acic.forest_error.mean():.2f} of",
        f"bands cover {acic.coverage.mean():.2f} on average",
        f"error is {span(_core().over_oracle)} times",
    ]


def tables() -> dict[str, pd.DataFrame]:
    return {
        "real_effects": _real_effects(),
        "real_outcomes": _real_outcomes(),
        "more_on_real_data": _more_on_real_data(),
        "simulated": _simulated(),
        "speed": _speed(),
    }
