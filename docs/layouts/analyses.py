"""The tables of the planned analyses, modifiers, decisions and observational studies."""

from __future__ import annotations

import pandas as pd

from docs.layouts.cells import fixed, once, read

# For each result: the title of its first column, and the title and decimals of each other.
_COLUMNS: dict[str, tuple[str, dict[str, tuple[str, int]]]] = {
    "primary": (
        "Randomisation",
        {
            "method": ("Method", -1),
            "over_spread": ("SE / true spread", 2),
            "coverage": ("Coverage", 3),
        },
    ),
    "primary_real": (
        "Outcome",
        {"unadjusted": ("Unadjusted", 3), "ancova": ("ANCOVA", 3), "lin": ("Lin", 3)},
    ),
    "dropout": (
        "Design",
        {
            "coefficients": ("Coefficients cover", 3),
            "average": ("Average covers", 3),
            "dropped_average": ("The same, complete rows", 3),
            "over_full": ("Error / none missing", 2),
            "over_dropped": ("Error / complete rows", 2),
        },
    ),
    "dropout_visits": (
        "Those who miss a visit",
        {
            "visit": ("Visit", 0),
            "bias": ("Bias", 3),
            "coverage": ("Coverage", 3),
            "over_mmrm": ("SE / MMRM's", 2),
        },
    ),
    "last_visit": (
        "Design",
        {
            "method": ("Method", -1),
            "bias": ("Bias", 3),
            "over_spread": ("SE / true spread", 2),
            "coverage": ("Coverage", 3),
        },
    ),
    "mixed_speed": (
        "Trial",
        {
            "gls": ("gls, seconds", 1),
            "alone": ("Mixed model / gls", 4),
            "with_fit": ("With the default fit too", 4),
        },
    ),
    "meta_coverage": (
        "The trials are",
        {
            "trials": ("Trials", 0),
            "coverage": ("Coverage", 3),
            "prediction": ("Of a new trial", 3),
            "false_term": ("False slope", 3),
            "false_any": ("False joint test", 3),
            "false_calibration": ("False calibration", 3),
        },
    ),
    "meta_error": ("The variance", {"ratio": ("Error ratio", 2), "ratio_se": ("Its error", 2)}),
    "stacked": (
        "Design",
        {
            "declared": ("Given as", -1),
            "significant": ("Age has p < 0.05", 2),
            "warned": ("Warned", 2),
            "silent": ("p < 0.05, and no warning", 2),
        },
    ),
    "stroke": (
        "Risk difference",
        {
            "n_trials": ("Countries", 0),
            "coef": ("Pooled", 4),
            "std_err": ("SE", 4),
            "i2": ("I²", 2),
            "ols": ("One regression", 4),
            "ols_se": ("Its SE", 4),
        },
    ),
    "competing": (
        "Design",
        {
            "coefficients": ("Coefficients cover", 3),
            "average": ("Average covers", 3),
            "bias": ("Its bias", 3),
        },
    ),
    "follow_up_large": (
        "Case",
        {"bias": ("Bias", 4), "std_err": ("SE", 4), "time_ratio": ("Time / ordinary fit", 1)},
    ),
    "heterogeneity_level": (
        "Outcome",
        {
            "default": ("U₀⁻¹", 3),
            "sandwich": ("Sandwich", 3),
            "default_wald": ("Wald's", 3),
            "default_terms": ("Each term", 3),
            "linearity": ("Linearity", 3),
        },
    ),
    "heterogeneity_power": (
        "Design",
        {"default": ("Score test", 2), "default_wald": ("Wald's", 2)},
    ),
    "hard_intervals": ("Case", {"coverage": ("Coverage", 3), "coverage_worst": ("Worst", 3)}),
    "screen_level": (
        "Outcome",
        {"rejects": ("Screen rejects", 3), "maximum_rejects": ("Maximum test rejects", 3)},
    ),
    "screen_power": (
        "Scenario",
        {
            "rejects": ("Power", 2),
            "maximum_rejects": ("Maximum test's", 2),
            "first": ("True modifier first", 2),
            "maximum_first": ("By maximum test", 2),
        },
    ),
    "shrinkage": (
        "Strength",
        {
            "error": ("Shrunken error", 3),
            "plain_error": ("Plain error", 3),
            "coverage": ("Coverage", 3),
            "modifier_coverage": ("In the modifier's levels", 3),
        },
    ),
    "risk_groups": ("Outcome", {"rejects": ("Interaction rejects", 3)}),
    "modifiers_real": (
        "Outcome",
        {"screen_rejects": ("Screen rejects", 3), "any_verdict": ("Any verdict", 3)},
    ),
    "modifiers_time": (
        "CPU seconds",
        {
            "fit": ("Default fit", 1),
            "screen": ("Screen", 1),
            "shrink": ("Shrinking", 1),
            "risk_groups": ("Risk groups", 1),
        },
    ),
    "trees": (
        "Effect, variance",
        {
            "ours": ("On the kernel rule", 4),
            "on_scores": ("On the scores", 4),
            "econml": ("DRPolicyTree", 4),
        },
    ),
    "tree_time": ("Rows", {"seconds": ("CPU seconds", 2)}),
    "verdicts": (
        "Design",
        {
            "any_wrong": ("Any wrong verdict", 3),
            "benefit_found": ("Benefit found", 2),
            "harm_found": ("Harm found", 2),
        },
    ),
    "policy_level": (
        "Policy",
        {
            "claims": ("Beats some arm", 3),
            "beats_every_arm": ("Beats both", 3),
            "share_treated": ("Share of new patients treated", 3),
        },
    ),
    "targets": (
        "Design",
        {"all": ("All", 3), "treated": ("Treated", 3), "overlap": ("Overlap", 3)},
    ),
    "acic": (
        "Instance",
        {
            "error": ("Error", 2),
            "forest_error": ("Forest's", 2),
            "coverage": ("Bands cover", 2),
            "treated_truth": ("On the treated", 2),
            "treated_ci_lower": ("Interval from", 2),
            "treated_ci_upper": ("to", 2),
        },
    ),
}
_DERIVED = {
    "dropout": {
        "over_full": lambda one: one.error / one.full_error,
        "over_dropped": lambda one: one.error / one.dropped_error,
    },
    "shrinkage": {
        "error": lambda one: one.square**0.5,
        "plain_error": lambda one: one.plain_square**0.5,
    },
}


def _table(name: str) -> pd.DataFrame:
    (first, others), found = _COLUMNS[name], read(name).assign(**_DERIVED.get(name, {}))
    columns = {first: once(found.case.astype(str))} | (
        {"Runs": found.runs} if "runs" in found else {}
    )
    for column, (title, digits) in others.items():
        columns[title] = found[column] if digits < 0 else fixed(found[column], digits)
    return pd.DataFrame(columns)


def tables() -> dict[str, pd.DataFrame]:
    return {name: _table(name) for name in _COLUMNS}
