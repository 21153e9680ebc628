"""A term sees the columns as the user holds them, and means the same on any rows."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sdlearn
from sdlearn.exceptions import InputError
from tests.data.frames import SCORES, fit, make_patients, model

P, NEW = make_patients(), make_patients(8, seed=1)


def column(term, data=P, names=None):
    return model(f"y ~ {term}", data, names).exog[:, 1:].squeeze()


def new_column(term, new, names=None, train=P):
    """The values that a one-column term takes on new rows."""
    results = fit(f"y ~ {term}", train, names)
    return (results.predict(new) - results.params.iloc[0]) / results.params.iloc[1]


def test_a_value_outside_the_bins_gets_no_prediction():
    results = fit("y ~ pd.cut(age, [18, 40, 60, 80])", P)
    new = pd.DataFrame({"age": [81, 30, 18, 50]})
    base, middle, _ = results.params
    assert_allclose(results.predict(new), [np.nan, base, np.nan, base + middle])
    assert results.recommend(new).isna().tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age > age.median())", NEW.age > P.age.median()),
        ("I(x - np.mean(x))", NEW.x - P.x.mean()),
        ("I(x - sum(x) / len(x))", NEW.x - P.x.mean()),
        ("x.clip(*x.quantile([0.3, 0.7]))", NEW.x.clip(*P.x.quantile([0.3, 0.7]))),
        ("lab.fillna(lab.median())", NEW.lab.fillna(P.lab.median())),
        ("I((seen - seen.min()).dt.days)", (NEW.seen - P.seen.min()).dt.days),
        ("stage.astype('category').cat.codes", NEW.stage.map({"I": 0, "II": 1, "III": 2})),
    ],
)
def test_a_statistic_keeps_its_training_value(term, expected):
    assert_allclose(new_column(term, NEW), expected, atol=1e-9)
    assert_allclose(new_column(term, NEW[1:2]), expected[1:2], atol=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        *("x.rank()", "pd.qcut(x, 3)", "pd.cut(x, 3)", "stats.zscore(x)", "I(x / len(x))"),
        *("x.groupby(stage).transform('mean')", "pd.get_dummies(stage, drop_first=True)"),
        "capped(x)",  # changes one row in ninety
    ],
)
def test_a_statistic_that_cannot_be_kept_is_refused(term):
    results = fit(f"y ~ {term}", P, {"stats": stats})
    with pytest.raises(InputError, match="depend on the other rows"):
        results.predict(NEW)


def fills_a_series(values):
    return values.fillna(values.mean()) if isinstance(values, pd.Series) else values


def fills_if_it_can(values):
    try:
        return values.fillna(values.mean())
    except BaseException:
        return values


@pytest.mark.parametrize("own", [lambda v: v.fillna(v.mean()), fills_a_series, fills_if_it_can])
def test_a_statistic_that_the_training_rows_never_needed_is_not_taken_from_new_ones(own):
    assert_allclose(new_column("own(x)", {"x": [1, np.nan, 3]}, {"own": own}), [1, np.nan, 3])


@pytest.mark.parametrize(
    "own",
    [
        lambda x, stage: np.log(x**2 + 1) / 10,
        lambda x, stage: np.where((x > 0) & ~(stage == "I"), 1 - x, abs(x).clip(upper=1)),
        lambda x, stage: stage.str.upper().map(SCORES) * stage.str[0].str.len(),
    ],
)
def test_a_function_that_works_row_by_row_is_not_called_for_each_row(own):
    calls = []

    def counted(*columns):
        calls.append(1)
        return own(*columns)

    many = NEW.sample(5_000, replace=True, random_state=0, ignore_index=True)
    many["x"] += np.linspace(0, 1, len(many))
    found = new_column("counted(x, stage)", many, {"counted": counted})
    assert_allclose(found, own(many.x, many.stage), atol=1e-9)
    assert len(calls) < len(many) / 8


def test_a_function_that_changes_its_argument_leaves_the_column_alone():
    def halved(values):
        values /= 2
        return values**2

    assert_allclose(column("halved(x) + x", P, {"halved": halved})[:, 1], P.x)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(seen.dt.hour < 12)", P.hour < 12),
        ("seen.dt.tz_convert('UTC').dt.hour", (P.hour - 9) % 24),
        ("I(wait / pd.Timedelta(days=7))", P.days / 7),
        ("stage.map(SCORES)", P.stage.map(SCORES)),
        ("stage.map({'I': 1}).fillna(0)", P.stage == "I"),
        ("lab.fillna(0)", P.lab.fillna(0)),
        ("np.nan_to_num(lab)", P.lab.fillna(0)),
        ("np.where(lab.isna(), 0, lab)", P.lab.fillna(0)),
        ("np.where(lab != lab, 0, lab)", P.lab.fillna(0)),
        ("zero_filled(lab)", P.lab.fillna(0)),
        ("lab.apply(lambda v: 0 if pd.isna(v) else v)", P.lab.fillna(0)),
        ("I(lab.notna() & (lab > 2))", P.lab > 2),
        ("site.isna()", P.site.isna()),
        ("site.fillna('north')", P.site == "south"),
        ("site.str.contains('s', na=True)", P.site != "north"),
        # These say nothing of the gaps, so those rows are dropped.
        ("I(lab > 2)", P.lab.dropna() > 2),
        ("np.where(lab > 2, 1, 0)", P.lab.dropna() > 2),
        ("I(site == 'south')", P.site.dropna() == "south"),
        (
            "I(lab.fillna(0) * (site == 'south'))",
            (P.lab.fillna(0) * (P.site == "south"))[P.site.notna()],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:In .* were kept:sdlearn.exceptions.DesignWarning")
def test_a_term_has_the_values_that_pandas_gives(term, expected):
    assert_allclose(column(term), expected)
    assert_allclose(new_column(term, P), expected.astype(float).reindex(P.index), atol=1e-9)


def test_missing_responders_count_as_failures():
    trial = P.assign(ok=(P.y > 0).astype(float).mask(P.index % 4 == 0))
    results = fit("ok.fillna(0) ~ x", trial, missing="raise")
    assert_allclose(results.params, fit("ok ~ x", trial.fillna({"ok": 0})).params)


def test_a_gap_that_one_term_fills_and_another_needs_drops_the_row():
    assert fit("y ~ I(lab.fillna(0) ** 2) + lab", P).nobs == P.lab.count()
    with pytest.raises(InputError, match="'lab' has 18 missing"):
        fit("y ~ I(lab > 2)", P, missing="raise")


def test_a_missing_time_alone_is_filled_in_the_columns_zone(tmp_path):
    trial = P.assign(seen=P.seen.mask(P.index == 0))
    names = {"start": pd.Timestamp("2024-01-01 01:00", tz="UTC")}
    results = fit("y ~ seen.fillna(start).dt.hour", trial, names)
    results.save(tmp_path / "results.sdl")
    for rule in (results, sdlearn.load(tmp_path / "results.sdl")):
        for alone in (trial[:1], {"seen": None}):
            assert_allclose(rule.predict(alone), results.params @ [1, 10])


def test_a_date_that_stands_for_missing_is_refused():
    never = [datetime.date(9999, 12, 31)] * 2
    with pytest.raises(InputError, match="unseen at fit"):
        fit("y ~ stage", P).predict({"stage": never})
    with pytest.raises(InputError, match="cannot be computed"):
        fit("y ~ I(day > 1)", P.assign(day=never * 45))


def test_new_times_are_read_in_their_own_zone():
    new = NEW.assign(seen=NEW.seen.dt.tz_localize(None).dt.tz_localize("America/Lima"))
    assert_allclose(new_column("seen.dt.hour", new), NEW.hour, atol=1e-9)


@pytest.mark.parametrize("levels", [("<6m", ">6m"), ("1", "2", "3a"), ("0-4", "5-9", "10+")])
def test_levels_that_contain_a_digit_are_levels(levels):
    assert len(fit("y ~ span", P.assign(span=np.resize(levels, len(P)))).params) == len(levels)


def test_a_caret_is_not_a_power():
    with pytest.raises(InputError, match=r"A power is written \*\*"):
        fit("y ~ I(age^2)", P)
    assert_allclose(column("I(smoker ^ (x > 0))"), P.smoker != (P.x > 0))


@pytest.mark.parametrize(
    ("label", "term"), [(2019, "Q(2019)"), (2019, "Q('2019')"), (b"age", "age"), ("µg", "µg")]
)
def test_a_column_is_found_under_its_own_label(label, term):
    assert_allclose(column(term, P.rename(columns={"age": label})), P.age)


def test_a_column_that_hides_a_patsy_name():
    with pytest.raises(InputError, match="'C' both as a function and as a column"):
        fit("y ~ C + C(stage)", P.rename(columns={"age": "C"}))
