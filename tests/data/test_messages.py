"""A message points at the real cause."""

import datetime
import re

import pytest

from sdlearn.exceptions import InputError
from sdlearn.options import suggestion
from tests.data.frames import make_patients, model

P = make_patients()


def with_cell(column, cell):
    return column.astype(object).mask(column.index == 7, cell)


@pytest.mark.parametrize("cell", ["n/a", "<0.1", "1,5", "12 kg", "", datetime.date(2024, 1, 2)])
@pytest.mark.parametrize("dtype", [float, str])
def test_one_stray_cell_is_quoted(cell, dtype):
    trial = P.assign(x=with_cell(P.x.astype(dtype), cell))
    for formula in ("y ~ x", "x ~ age", "y ~ np.exp(x)", "y ~ I(x > 0)"):
        with pytest.raises(InputError, match=re.escape(f"such as {cell!r}.")):
            model(formula, trial)


@pytest.mark.parametrize(
    ("term", "cell"), [("grade", ">3"), ("grade", "2+"), ("np.where(grade == 1, 0, x)", "two")]
)
def test_one_stray_cell_among_a_few_whole_numbers_is_quoted(term, cell):
    with pytest.raises(InputError, match=re.escape(f"such as {cell!r}.")):
        model(f"y ~ {term}", P.assign(grade=with_cell((P.age % 4).astype(str), cell)))


def test_a_stray_cell_in_an_incomplete_row_is_quoted():
    trial = P.assign(x=with_cell(P.x.astype(str), "mmol/l"), y=with_cell(P.y, None))
    with pytest.raises(InputError, match=re.escape("such as 'mmol/l'.")):
        model("y ~ x", trial)


def test_a_wrong_date_format_is_named():
    with pytest.raises(InputError, match="match format"):
        model("y ~ pd.to_datetime(day, format='%Y-%m-%d').dt.month", P.assign(day="31/01/2024"))


def test_labels_that_look_the_same_are_spelt_out():
    arm = with_cell(P.arm.replace("ctl", "contr\xf4le"), "contro\u0302le")
    with pytest.raises(InputError, match=r"two Unicode forms: 'contro\\u0302le'"):
        model("y ~ x", P.assign(arm=arm))


@pytest.mark.parametrize("fit", ["fit", "fit_regularized"])
@pytest.mark.parametrize(("slip", "meant"), [("drgu", "drug"), ("dru", "drug"), ("ctrl", "ctl")])
def test_a_lone_label_beside_a_like_one_is_a_typo(slip, meant, fit):
    with pytest.raises(InputError, match=f"{slip!r} in only 1 row.*typo for {meant!r}"):
        getattr(model("y ~ x", P.assign(arm=with_cell(P.arm, slip))), fit)()


def test_a_lone_label_unlike_any_other_is_neither_a_typo_nor_a_case_for_a_penalty():
    with pytest.raises(InputError, match="'surgery' is too small") as caught:
        model("y ~ x", P.assign(arm=with_cell(P.arm, "surgery"))).fit()
    assert not re.search("typo|fit_regularized", str(caught.value))


def test_no_suggestion_is_the_word_that_was_typed():
    assert suggestion("age", ["age", "ages"]) == suggestion("2019", [2019]) == ""
    assert suggestion("Age", ["age", "stage"]) == " Did you mean 'age'?"


@pytest.mark.parametrize(
    ("data", "message"),
    [(P.set_index("x"), "in the index"), (P.rename(columns={"x": "x "}), "'x ' has spaces")],
)
def test_a_column_that_is_nearly_there(data, message):
    with pytest.raises(InputError, match=message):
        model("y ~ x", data)
