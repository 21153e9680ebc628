"""What holds for any formula on columns of any type."""

import datetime
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sdlearn.exceptions import InputError, InputTypeError
from tests.data.frames import NAMES, fit, make_patients, model

TRAIN, NEW = make_patients(150), make_patients(6, seed=1)


def filled(templates, *parts):
    return st.builds(str.format, st.sampled_from(templates), *parts)


def numbers(*extra):
    leaves = st.sampled_from(
        [
            *("x", "age", "lab", "lab.fillna(0)", "stage.map(SCORES)", "site.str.len()"),
            *("seen.dt.hour", "wait.dt.days", "(seen - seen.min()).dt.days"),
        ]
    )
    steps = ["np.log1p(abs({0}))", "({0} * {1})", "({0} + x)", "decades({0})", "center({0})"]
    steps += ["({0} - {0}.mean())", "({0} / {0}.std())", "np.minimum({0}, {0}.quantile(0.8))"]
    steps = [*steps, *extra]
    return st.recursive(leaves, lambda inner: filled(steps, inner, inner), max_leaves=3)


def formulas(number, *extra):
    of_numbers = ["I({0})", "I({0} > {0}.median())", "standardize({0})", "np.where(smoker, {0}, 0)"]
    others = ["stage", "smoker", "site", "C(stage, Sum)", "site.fillna('none')", "lab.isna()"]
    others += ["I(stage == 'II')", "pd.cut(age, [19, 50, 79])", "C(seen.dt.month)"]
    factor = filled([*of_numbers, *extra], number) | st.sampled_from(others)
    term = factor | filled(["{}:{}", "{} * {}"], factor, factor)
    return st.lists(term, min_size=1, max_size=2, unique=True).map(" + ".join)


NUMERIC = ["float64", "Float64", "float64[pyarrow]", "object"]
TEXT = ["object", "string", "string[pyarrow]"]
TYPES = st.fixed_dictionaries(
    {
        "x": st.sampled_from(NUMERIC),
        "lab": st.sampled_from(NUMERIC),
        "age": st.sampled_from(["int64", "uint8", "Int32", "int16[pyarrow]", "object"]),
        "smoker": st.sampled_from(["bool", "boolean", "bool[pyarrow]", "object"]),
        "stage": st.sampled_from(TEXT),
        "site": st.sampled_from(TEXT),
        "seen": st.sampled_from(
            ["datetime64[s, Asia/Tokyo]", "timestamp[us, tz=Asia/Tokyo][pyarrow]", "object"]
        ),
        "wait": st.sampled_from(["timedelta64[s]", "duration[us][pyarrow]", "object"]),
    }
)
ACROSS_ROWS = numbers("{0}.rank()", "capped({0})", "({0} / len({0}))", "{0}.cumsum()")


@pytest.mark.filterwarnings("ignore:.*it seems to deal with missing values")
@settings(max_examples=25)
@given(formulas(ACROSS_ROWS, "pd.cut({0}, [-99, 2, 9999])", "pd.qcut({0}, 2)"), TYPES)
def test_a_row_alone_gets_the_prediction_that_it_gets_among_others(formula, types):
    try:
        results = fit(f"y ~ {formula}", TRAIN.astype(types))
    except InputError:
        assume(False)
    new = pd.concat([TRAIN[:3], NEW.assign(age=[81, 18, 30, 40, 60, 70])], ignore_index=True)
    new = new.astype(types)
    try:
        together = results.predict(new)
    except InputError as error:
        assert "depend on the other rows" in str(error) or "unseen at fit" in str(error)
        return
    alone = [results.predict(new[k : k + 1]).iloc[0] for k in range(len(new))]
    assert_allclose(alone, together, atol=1e-9)
    assert_allclose(together[:3], results.predict().reindex(range(3)), atol=1e-9)


@settings(max_examples=30)
@given(formulas(numbers("{0}.rank()"), "bs({0}, df=4)"), TYPES, st.sampled_from(["", "0 + "]))
def test_the_design_is_the_one_that_patsy_builds(formula, types, intercept):
    complete = TRAIN.dropna()
    try:
        ours = model(f"y ~ {intercept}{formula}", complete.astype(types))
    except InputError as error:
        assert any(cause in str(error) for cause in ("constant", "collinear", "undefined"))
        assume(False)
    theirs = patsy.dmatrix(intercept + formula, complete, patsy.EvalEnvironment([NAMES]))
    assert ours.exog_names == theirs.design_info.column_names
    assert_allclose(ours.exog, theirs, atol=1e-9)


CELLS = st.sampled_from(
    [
        *(None, np.nan, pd.NA, pd.NaT, np.inf, 0, -1, 2**70, 1e308, True, 1j),
        *("", "n/a", "1,5", b"\xff", Decimal("1.5"), Decimal("NaN"), (1, 2), [1], {}),
        *(datetime.date(1, 1, 1), datetime.time(8), pd.Timestamp("2024"), pd.Timedelta(1)),
        *(pd.Period("2024"), pd.Interval(0, 1)),
    ]
)
COLUMNS = st.sampled_from(["y", "arm", "x", "age", "stage", "smoker", "lab", "seen", "wait"])
SPOILERS = st.one_of(
    CELLS.map(lambda cell: lambda column, _: pd.Series([cell, *column[1:]], dtype=object)),
    CELLS.map(lambda cell: lambda column, _: pd.Series([cell] * len(column))),
    COLUMNS.map(lambda other: lambda _, frame: frame[other]),
    st.sampled_from([str, "category"]).map(lambda dtype: lambda column, _: column.astype(dtype)),
)
SLIPS = ["{0}", "C({0})", "I({0}^2)", "{0}[0]", "{0}.str", "center({0})", "bs({0}, df=4)"]
SLIPS += ["{0}.fillna(0)", "I({0} > 1)", "pd.get_dummies({0})", "C({0}, Poly)", "{0}({0})", "({0}"]


@settings(max_examples=150)
@given(formulas(numbers()) | filled(SLIPS, COLUMNS), st.data(), SPOILERS, st.booleans())
@pytest.mark.filterwarnings("ignore")
def test_the_only_exceptions_are_sdlearns_own(formula, data, spoil, at_fit):
    train = TRAIN[:60]
    name = data.draw(st.sampled_from([*(one for one in train if one in formula), "y", "arm"]))
    spoilt = train.assign(**{name: spoil(train[name], train)})
    with suppress(InputError, InputTypeError):
        results = fit(f"y ~ {formula}", spoilt if at_fit else train)
        results.recommend(train[:4] if at_fit else spoilt[:4])
