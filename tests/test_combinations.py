"""Every cell of the manual's table of combinations."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

import sdlearn
from sdlearn.exceptions import InputError
from tests.trials import make_trial, quick_model

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")

OPTIONS = {
    "Three or more arms": {"arms": "abc"},
    "Estimated `propensity`": {"propensity": "~ x1"},
    "`groups`": {"groups": "site"},
    "`cov_struct`": {"groups": "site", "cov_struct": "exchangeable"},
    "`link`": {"link": "log"},
    "`status`": {"status": "seen", "horizon": 5, "censoring": "~ 1"},
    "Published `scheme`": {"scheme": "published"},
}


@cache
def model(*names):
    options = {key: value for name in names for key, value in OPTIONS[name].items()}
    trial = make_trial(300, options.pop("arms", "ab"))
    trial["y"] = np.log1p(np.exp(trial.y))
    trial["seen"] = np.random.default_rng(1).random(300) < 0.85
    return quick_model(trial, repeats=1, cv=3, **options)


@cache
def fit(*names):
    return model(*names).fit()


@cache
def lasso(name):
    return model(name).fit_regularized(0.02, group=False)


def reloaded(name, folder):
    fit(name).save(folder / "fit.sdl")
    loaded = sdlearn.load(folder / "fit.sdl")
    assert str(loaded.summary()) == str(fit(name).summary())
    return [loaded]


def linearity(name, _):
    assert 0 <= fit(name).test_linearity().pvalue <= 1
    return []


METHODS = {
    "`fit_regularized`": lambda name, _: [lasso(name)],
    '`"debiased"` intervals': lambda name, _: [lasso(name).post_selection("debiased")],
    '`"split"` intervals': lambda name, _: [lasso(name).post_selection("split")],
    '`"selective"` intervals': lambda name, _: [lasso(name).post_selection("selective")],
    "`value`, `validate`": lambda name, _: [fit(name).value(), fit(name).validate(arm="b")],
    "`average_effect`, `subgroup_effects`": lambda name, _: [
        fit(name).average_effect(),
        fit(name).subgroup_effects("x1"),
    ],
    "`rule_summary`": lambda name, _: [fit(name).rule_summary()],
    "`test_linearity`": linearity,
    "`fit_kernel`": lambda name, _: [model(name).fit_kernel(n_landmarks=15)],
    "`pool`": lambda name, _: [sdlearn.pool([fit(name), model(name).fit()])],
    "`save`": reloaded,
}


def cells():
    page = (Path(__file__).parent.parent / "docs/combinations.md").read_text("utf-8")
    lines = [line.split("|")[1:-1] for line in page.splitlines() if line.startswith("| ")]
    (_, *columns), *rows = ([cell.strip() for cell in line] for line in lines)
    return [
        (row, column, cell)
        for column in columns
        for row, *verdicts in rows
        if (cell := verdicts[columns.index(column)])
    ]


def test_the_table_has_every_pair():
    assert len(cells()) == len(OPTIONS) * (len(OPTIONS) - 1) // 2 + len(OPTIONS) * len(METHODS)


@pytest.mark.parametrize(("row", "column", "verdict"), cells())
def test_a_pair_works_or_is_refused_by_name(row, column, verdict, tmp_path):
    def run():
        return [fit(row, column)] if row in OPTIONS else METHODS[row](column, tmp_path)

    if verdict == "No":
        with pytest.raises(InputError, match="does not combine with") as refusal:
            run()
        assert column.split("`")[1] in str(refusal.value)
    else:
        for results in run():
            assert "nan" not in str(results.summary()).split()
