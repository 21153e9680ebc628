"""Each cell of the manual's table of conventional methods: refused, the same, or of effect."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError
from tests.evaluation.visits import visits_trial

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")

VISITS = {"groups": "id", "time": "week"}
TIMES = {"status": "ended", "horizon": 0.5, "censoring": "~ 1"}
# The outcome, the model's keywords, and the question.
METHODS = {
    '`"mmrm"`': ("y", VISITS, {"method": "mmrm", "at": 12}),
    '`"jump_to_reference"`': ("y", VISITS, {"method": "jump_to_reference", "at": 12}),
    '`"hazard_ratio"`, `"unadjusted"`': (
        "time",
        TIMES,
        {"scale": "hazard_ratio", "method": "unadjusted"},
    ),
    '`"hazard_ratio"`, `"ancova"`': ("time", TIMES, {"scale": "hazard_ratio", "method": "ancova"}),
    '`"mantel_haenszel"`': ("good", {"strata": "site"}, {"method": "mantel_haenszel"}),
}


def trial_of(row, arms="ab"):
    trial = visits_trial(60 * len(arms), arms)
    trial = trial.assign(
        y=trial.y + 20,
        time=np.exp(trial.full / 4),
        ended=1 * (trial.id % 7 > 0),
        good=1 * (trial.full > -1),
        site=trial.id % 3,
        weight=1 + 3 * trial.male,
        pair=(trial.base // 0.2).astype(int),
    )
    return trial if METHODS[row][1] is VISITS else trial.query("week == 12")


@cache
def fit_of(row, arms="ab", clusters=None, **options):
    outcome, keywords, _ = METHODS[row]
    trial = trial_of(row, arms)
    if "dropout" in options and outcome != "y":
        trial = trial.assign(**{outcome: trial[outcome].where(trial.y.notna())})
    known = {"main_effect": "~ base", "repeats": 1, "cv": 2}
    model = sdf.rdlearning(f"{outcome} ~ base", trial, "arm", **known | keywords | options)
    return model.fit("cluster", {"groups": trial[clusters]}) if clusters else model.fit()


def average(row, results, **more):
    return results.average_effect(**METHODS[row][2] | more)


def figures(effects):
    return effects.summary_frame()[["effect", "std_err"]].to_numpy()


def with_model(**options):
    return lambda row: figures(average(row, fit_of(row, **options)))[0]


def with_margin(row):
    margin = 0.1 if "scale" not in METHODS[row][2] else 1.1
    one, both = (
        average(row, fit_of(row, "abc"), margin=margin, adjust=adjust).summary_frame()
        for adjust in (None, "dunnett")
    )
    assert (both.ci_lower < one.ci_lower).all() and both.pvalue_noninferiority.notna().all()
    return figures(average(row, fit_of(row, "abc")))[0]


def in_subgroups(row, **more):
    return figures(fit_of(row).subgroup_effects(trial_of(row).male, **METHODS[row][2] | more))[0]


def saved_and_pooled(row):
    one = average(row, fit_of(row))
    assert_frame_equal(round_trip(one).summary_frame(), one.summary_frame())
    assert_allclose(figures(sdlearn.pool([one, one])), figures(one))


def round_trip(effects):
    with TemporaryDirectory() as folder:
        effects.save(path := Path(folder, "effects.sdlearn"))
        return sdlearn.load(path)


# What is run, and a word of its refusal.
COLUMNS = {
    "Three or more arms": (with_model(arms="abc"), None),
    "`controls`": (with_model(controls="~ male"), None),
    "`strata`": (with_model(strata="male"), None),
    "`sample_weight`": (with_model(sample_weight="weight"), "sample_weight"),
    "`groups` in `cov_kwds`": (with_model(clusters="pair"), "groups"),
    "`dropout`": (with_model(dropout="~ base"), "dropout"),
    "`link`": (with_model(link="log"), "link"),
    "`margin`, `adjust`": (with_margin, None),
    "`subgroup_effects`": (in_subgroups, None),
    "`shrink`": (lambda row: in_subgroups(row, shrink=True), None),
    "`target`": (lambda row: average(row, fit_of(row), target="overlap"), "target"),
    "`pool`, `save`": (saved_and_pooled, None),
}


def cells():
    page = (Path(__file__).parent.parent / "docs/combinations.md").read_text("utf-8")
    lines = page.split("## The conventional methods")[1].split("\n## ")[0].splitlines()
    table = [[one.strip() for one in line.split("|")[1:-1]] for line in lines if "| " in line]
    (_, *columns), *rows = table
    return [(row, *cell) for row, *verdicts in rows for cell in zip(columns, verdicts, strict=True)]


def test_the_table_is_whole():
    assert len(cells()) == len(METHODS) * len(COLUMNS)


@pytest.mark.parametrize(("row", "column", "verdict"), cells())
def test_a_cell(row, column, verdict):
    (run, word), plain = COLUMNS[column], with_model()(row)
    if verdict == "No":
        with pytest.raises(InputError, match=word):
            run(row)
    elif verdict == "Same":
        assert_allclose(run(row), plain, rtol=1e-6)
    elif (found := run(row)) is not None:
        assert np.isfinite(found).all() and not np.allclose(found, plain, rtol=1e-3)
