import numpy as np
import pandas as pd
import pytest

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError


@pytest.fixture(scope="module")
def opt():
    return sdlearn.datasets.load_opt()


@pytest.fixture(scope="module")
def results(opt):
    return sdf.dlearning("pd_reduction ~ bmi + education", opt, "arm").fit()


def lines(balance, label):
    rows = balance.summary().tables[1].data
    return rows[[row[0] for row in rows].index(label) :]


def test_it_has_everyone_who_was_randomised(opt, results):
    by_arm, balance = opt.groupby("arm", observed=True), results.balance()
    assert [row[1:3] for row in lines(balance, "n")[:2]] == [["410", "413"], ["311", "285"]]
    frame = balance.summary_frame(details=True)
    bmi = frame[frame.variable == "bmi"]
    for side, arm in (("arm", "treatment"), ("versus", "control")):
        own = by_arm.get_group(arm)
        assert bmi[f"mean_{side}"].tolist() == pytest.approx(
            [own.bmi.mean(), own.bmi.isna().mean()]
        )
        assert bmi[f"n_{side}"].tolist() == [own.bmi.count(), own.bmi.isna().sum()]
        counts = frame[frame.variable == "education"].set_index("level")[f"n_{side}"]
        assert counts.to_dict() == own.education.value_counts().to_dict()
    gap = np.diff(by_arm.bmi.mean())[0] / np.sqrt(by_arm.bmi.var().mean())
    assert bmi.smd_before.iloc[0] == bmi.smd_after.iloc[0] == pytest.approx(gap)
    assert lines(balance, "  under 8 years")[0][1] == "76 (18.5)"


def test_it_shows_other_variables_in_the_order_given_with_their_quartiles(opt, results):
    shuffled = opt.sample(frac=1, random_state=0)
    balance = results.balance(variables=[shuffled[["bleeding", "clinic"]], "bmi"])
    assert balance.summary_frame(details=True).variable.unique().tolist() == [
        "bleeding",
        "clinic",
        "bmi",
    ]
    low, median, high = opt.bleeding[opt.arm == "control"].quantile([0.25, 0.5, 0.75])
    assert lines(balance, "  Median (IQR)")[0][1] == f"{median:.1f} ({low:.1f} to {high:.1f})"
    assert balance.summary_frame(details=True).median_versus[0] == pytest.approx(median)


def test_it_is_the_same_once_saved(results, tmp_path):
    results.save(tmp_path / "fit.sdl")
    loaded = sdlearn.load(tmp_path / "fit.sdl")
    assert str(loaded.balance().summary()) == str(results.balance().summary())


def test_a_level_or_a_stray_text_in_a_dropped_row_alone(opt):
    first = opt.index[opt.pd_reduction.isna() & (opt.arm == "control")][0]
    trial = opt.astype({"clinic": object, "age": object})
    trial.loc[first, ["clinic", "age"]] = "ZZ", "n/a"
    frame = (
        sdf.dlearning("pd_reduction ~ clinic + age", trial, "arm")
        .fit()
        .balance()
        .summary_frame(details=True)
    )
    assert frame[frame.level == "ZZ"][["n_versus", "n_arm"]].values.tolist() == [[1, 0]]
    assert frame[frame.variable == "age"].n_versus.tolist() == [409, 1]


@pytest.mark.filterwarnings("ignore::sdlearn.exceptions.BiasWarning")
def test_a_patient_counts_once_however_many_visits_were_attended():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame({"id": range(90), "age": rng.normal(60, 9, 90), "arm": np.arange(90) % 2})
    long = wide.merge(pd.DataFrame({"week": [1, 2, 3]}), how="cross")
    long["y"] = pd.Series(rng.normal(size=270)).mask((long.id < 10) | (long.age / 25 < long.week))
    results = sdf.dlearning("y ~ age", long, "arm", groups="id", time="week").fit()
    row, treated = results.balance().summary_frame(details=True).iloc[0], wide.age[wide.arm == 1]
    assert [row.n_arm, row.mean_arm, row.median_arm] == pytest.approx(
        [45, treated.mean(), treated.median()]
    )
    assert lines(results.balance(), "  Analysed")[0][1:3] == ["40", "40"]


def test_an_observational_table_has_the_rows_that_were_weighted(opt):
    results = sdf.dlearning("pd_reduction ~ age", opt, "arm", propensity="~ age").fit()
    row = results.balance(variables=opt.bleeding).summary_frame(details=True).iloc[0]
    used = opt[opt.pd_reduction.notna() & (opt.arm == "treatment")]
    assert [row.n_arm, row.mean_arm] == pytest.approx([len(used), used.bleeding.mean()])


def test_variables_that_cannot_be_shown_are_refused(opt, results):
    for variables, message in (
        ("age", r"variables='age' is not a covariate.*data\['age'\]"),
        (opt.age.dropna()[opt.pd_reduction.notna()], "dropped rows too"),
        (["bmi", opt.bmi], "more than once"),
        (opt.age.astype(str) + " years", "numbers as text"),
        (opt.age.replace(25, np.inf), "infinite"),
    ):
        with pytest.raises(InputError, match=message):
            results.balance(variables=variables)
