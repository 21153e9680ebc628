"""The evidence for a trial's analyses, from its plan to its decisions."""

from __future__ import annotations

import pandas as pd

from docs.layouts.cells import findings, fixed, read, span


def _planning() -> pd.DataFrame:
    table = read("planning")
    columns = {"Design": table.case, "Power": fixed(table.power), "Size": fixed(table["size"], 0)}
    more = {"Ordinary": fixed(table.ordinary, 0), "Range covers": fixed(table.range_covers)}
    return pd.DataFrame(columns | more)


def _primary() -> pd.DataFrame:
    strata, real, hard = read("primary"), read("primary_real"), read("hard_intervals")

    def subgroups(name: str) -> str:
        table = read(name)
        return (
            f"The average covers {span(table.average)}, and subgroups "
            f"{span(table.level_least, table.level_most)}. The interaction test rejects "
            f"{span(table.interaction_rejects)}"
        )

    return findings(
        (
            "primary",
            "200 patients in strong strata, four methods",
            "primary",
            f"Coverage {span(strata.coverage)}",
        ),
        (
            "primary --part 2",
            "13 re-randomised outcomes; unadjusted, ANCOVA and Lin",
            "primary_real",
            f"Coverage {span(real.unadjusted, real.ancova, real.lin)}",
        ),
        (
            "effects --part 1",
            "600 patients, a curved effect",
            "effects_default",
            subgroups("effects_default"),
        ),
        (
            "effects --part 2",
            "The same with more arms, events, confounding, clusters or imputations",
            "effects_others",
            subgroups("effects_others") + ", and with 3 of 12 sites treated has next to no power",
        ),
        (
            "hard_intervals",
            "Six cases that strain an interval",
            "hard_intervals",
            f"Coverage {span(hard.coverage)}",
        ),
    )


def _follow_up() -> pd.DataFrame:
    lost, visits, risks = read("dropout"), read("dropout_visits"), read("competing")
    large, last = read("follow_up_large"), read("last_visit")
    unequal = last.case.str.contains("twice")
    by_method = fixed(last[unequal].set_index("method").coverage)
    return findings(
        (
            "follow_up",
            "1,000 patients, a quarter with no outcome",
            "dropout",
            f"Coverage {span(lost.coefficients, lost.average)}; the complete rows' average covers "
            f"{span(lost.dropped_average)}",
        ),
        (
            "follow_up --part 2",
            "Dropout follows the last outcome",
            "dropout_visits",
            f"Coverage by visit {span(visits.coverage)}, with {span(visits.over_mmrm)} times the "
            "standard error of a mixed model that knows the covariance",
        ),
        (
            "visits",
            "The last of four visits, by three methods",
            "last_visit",
            f"Coverage {span(last.coverage[~unequal])}. **If the smaller arm is twice as "
            f"variable,** the mixed model covers {by_method['mmrm']}, the default "
            f"{by_method['aipw']} and jump to reference {by_method['jump_to_reference']}",
        ),
        (
            "follow_up --part 3",
            "Competing risks",
            "competing",
            f"Coverage {span(risks.coefficients, risks.average)}",
        ),
        (
            "follow_up --part 4",
            "100,000 rows, one model wrong",
            "follow_up_large",
            f"Errors of {span(abs(large.bias / large.std_err), digits=1)} standard errors",
        ),
    )


def _trials() -> pd.DataFrame:
    pooled, error = read("meta_coverage"), fixed(read("meta_error").set_index("case").ratio)
    stacked, stroke = read("stacked"), read("stroke").iloc[0]
    mixed, by_groups = stacked.case.str.contains("older"), stacked.declared == "groups"
    return findings(
        (
            "several_trials",
            "5 to 20 trials, alike or not",
            "meta_coverage",
            f"Coverage {span(pooled.coverage)}, and of a new trial {span(pooled.prediction)}. "
            f"False modifiers {span(pooled.false_term, pooled.false_any)}",
        ),
        (
            "several_trials --part 2",
            "Against two stages on least squares",
            "meta_error",
            f"Error {error['varies']} where the variance varies, and otherwise {error['constant']}",
        ),
        (
            "several_trials --part 3",
            "Stacked trials, in which age only seems to matter",
            "stacked",
            f"The warning fires in {span(stacked.warned[mixed & ~by_groups])} with `strata`, **but "
            f"in {span(stacked.warned[mixed & by_groups])} with `groups` alone**; in ordinary "
            f"multi-centre trials, {span(stacked.warned[~mixed])}",
        ),
        (
            "several_trials --part 4",
            "Aspirin in the International Stroke Trial, by country",
            "stroke",
            f"Risk difference {stroke.coef:.3f} (standard error {stroke.std_err:.3f}); by one "
            f"regression {stroke.ols:.3f} ({stroke.ols_se:.3f})",
        ),
    )


def _modifiers() -> pd.DataFrame:
    level, power = read("heterogeneity_level"), read("heterogeneity_power")
    screen, shrunk, real = read("screen_power"), read("shrinkage"), read("modifiers_real")
    kinds = screen.groupby(screen.case.str.split(",").str[0], sort=False).mean(numeric_only=True)
    powers = (f"{k} {one.rejects:.2f} ({one.maximum_rejects:.2f})" for k, one in kinds.iterrows())
    return findings(
        (
            "heterogeneity",
            "30 covariates, no modifier",
            "heterogeneity_level",
            f"`test_heterogeneity()` rejects {span(level.default)}, least with a skewed outcome in "
            f"unequal arms; Wald's test {span(level.default_wald)}",
        ),
        (
            "heterogeneity --part 2",
            "Weak modifiers, 300 patients",
            "heterogeneity_power",
            f"It has {span(power.default / power.default_wald)} of Wald's power",
        ),
        (
            "modifiers",
            "The screen, no modifier",
            "screen_level",
            f"It rejects {span(read('screen_level').rejects)}",
        ),
        (
            "modifiers --part 2",
            "benchtm's strongest modifiers, and the funnel design",
            "screen_power",
            f"Mean power, with the maximum test's: {', '.join(powers)}",
        ),
        (
            "modifiers --part 3",
            "Shrinking seven variables of benchtm",
            "shrinkage",
            f"Root mean squared error {span(shrunk.square**0.5)}, against "
            f"{span(shrunk.plain_square**0.5)} unshrunk. Coverage {span(shrunk.coverage)}, **but "
            f"{span(shrunk.modifier_coverage[shrunk.case > 0])} in a lone modifier's levels**",
        ),
        (
            "modifiers --part 4",
            "Risk groups, one effect for all",
            "risk_groups",
            f"The interaction test rejects {span(read('risk_groups').rejects)}",
        ),
        (
            "modifiers --part 5",
            "13 re-randomised outcomes",
            "modifiers_real",
            f"The screen rejects {span(real.screen_rejects)}. `who_benefits` gives a wrong verdict "
            f"in {span(real.any_verdict)}, most on 100 long-tailed patients",
        ),
    )


def _decisions() -> pd.DataFrame:
    trees, verdicts, policies = read("trees"), read("verdicts"), read("policy_level")
    value = read("value").rename(columns={"where": "rows"})
    ours = value[value.rows == "sequential"]
    null, power = (
        ours[~ours.case.isin(["funnel", "half the effect"])],
        value[value.case == "funnel"],
    )
    beats = fixed(power.set_index("rows").beats_all)
    return findings(
        (
            "decisions",
            "Gain lost against the best tree of depth 2",
            "trees",
            f"{span(trees.ours, digits=3)} on a kernel rule; {span(trees.on_scores, digits=3)} by "
            f"our search on doubly robust scores; {span(trees.econml, digits=3)} by EconML's "
            "`DRPolicyTree`",
        ),
        (
            "decisions --part 2",
            "`who_benefits`, 1,000 patients",
            "verdicts",
            f"Any wrong verdict {span(verdicts.any_wrong)}. It finds "
            f"{span(verdicts.benefit_found)} of those who benefit",
        ),
        (
            "decisions --part 3",
            "A budget or a tree, no effect",
            "policy_level",
            f"`value()` says that it beats some arm in {span(policies.claims)}",
        ),
        (
            "value",
            "Sequential validation, 500 patients, and three re-randomised outcomes",
            "value",
            f"Coverage {span(ours.coverage)}. With no effect, differences reject "
            f"{span(null.differences_reject)} and the Qini area {span(null.qini_rejects)}. Power "
            f"to beat every arm {beats['sequential']}; by ordinary folds {beats['K-fold']}, and on "
            f"new data {beats['new data']}",
        ),
    )


def tables() -> dict[str, pd.DataFrame]:
    return {
        "planning": _planning(),
        "primary": _primary(),
        "follow_up": _follow_up(),
        "trials": _trials(),
        "modifiers": _modifiers(),
        "decisions": _decisions(),
    }
