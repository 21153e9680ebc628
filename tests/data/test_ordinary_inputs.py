"""An ordinary input gives the same result as a clean one."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sdlearn.formula.api as sdf
from sdlearn import DLearning, SDLearning
from tests.trials import design, known_model, make_trial, quick_model

FORMULA = "y ~ x1 + x2 + sex"
TRIAL, NEW = make_trial(), make_trial(seed=1)


def everything(train, new, **options):
    """A number from each entry point."""
    model = quick_model(train, FORMULA, **options)
    plain, lasso = model.fit(), model.fit_regularized(0.05)
    parts = [plain.conf_int(), lasso.params, plain.predict(new), plain.value(new).conf_int()]
    return np.concatenate([np.ravel(part) for part in parts])


CLEAN = everything(TRIAL, NEW)

LABELS = [(0, 1), (-1, 1), (0.0, 2.5), (False, True), ("placebo", "药"), ("0", "1")]
NUMBER_TYPES = ["float64", "Float64", "float64[pyarrow]", "object"]
TEXT_TYPES = ["object", "string", "string[pyarrow]", "category"]
INDEXES = [
    lambda n: pd.RangeIndex(n)[::-1],
    lambda n: pd.Index(np.arange(n) // 3),
    lambda n: pd.Index([f"id{k}" for k in range(n)]),
    lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 7, np.arange(n)]),
    lambda n: pd.date_range("2020", periods=n, tz="UTC"),
]


@given(
    st.sampled_from(LABELS),
    st.sampled_from(NUMBER_TYPES),
    st.sampled_from(TEXT_TYPES),
    st.sampled_from(INDEXES),
    st.booleans(),
)
def test_labels_dtypes_and_indexes(labels, numbers, text, index, categorical_arm):
    def dress(frame):
        frame = frame.astype({"y": numbers, "x1": numbers, "x2": numbers, "sex": text})
        frame["arm"] = frame.arm.map(dict(zip("ab", labels, strict=True)))
        if categorical_arm:
            frame["arm"] = frame.arm.astype("category")
        return frame.set_axis(index(len(frame)))

    assert_allclose(everything(dress(TRIAL), dress(NEW)), CLEAN)
    recommended = quick_model(dress(TRIAL), FORMULA).fit().recommend(dress(NEW))
    assert set(recommended) == set(labels)
    assert recommended.index.equals(index(len(NEW)))


def test_unused_categories_and_their_order():
    def dress(frame):
        sex = pd.Categorical(frame.sex, ["unknown", "f", "m"])
        return frame.assign(arm=pd.Categorical(frame.arm, ["z", "a", "b"]), sex=sex)

    assert_allclose(everything(dress(TRIAL), dress(NEW)), CLEAN)
    assert quick_model(TRIAL.assign(arm=pd.Categorical(TRIAL.arm, ["b", "a"]))).fit().arms == [
        "b",
        "a",
    ]


@pytest.mark.parametrize("text", [pl.String, pl.Categorical, pl.Enum(["f", "m", "x"])])
def test_polars(text):
    train, new = (
        pl.from_pandas(one).with_columns(pl.col("sex").cast(text)) for one in (TRIAL, NEW)
    )
    assert_allclose(everything(train, new), CLEAN)
    exog = train.select(pl.lit(1.0).alias("const"), "x1")
    by_arrays = DLearning(train["y"], exog, train["arm"]).fit()
    assert_allclose(by_arrays.params, sdf.dlearning("y ~ x1", TRIAL, "arm").fit().params)


@pytest.mark.parametrize("dtype", ["bool", "boolean", "object", "bool[pyarrow]"])
def test_boolean_outcome(dtype):
    def fit(values):
        results = quick_model(TRIAL.assign(y=values(TRIAL.y > 3))).fit()
        return [*results.params, results.value(NEW.assign(y=values(NEW.y > 3))).estimate]

    assert_allclose(fit(lambda high: high.astype(dtype)), fit(lambda high: high.astype(float)))
    assert_allclose(
        quick_model(TRIAL, "I(y > 3) ~ x1 + x2").fit().params, fit(lambda high: high)[:3]
    )


def test_small_integers_and_decimals():
    whole = TRIAL.assign(k=(100 * TRIAL.x1).round())
    expected = known_model(whole, "y ~ I(k**2)").fit().params
    for column in (whole.k.astype("int8"), whole.k.map(Decimal)):
        assert_allclose(known_model(whole.assign(k=column), "y ~ I(k**2)").fit().params, expected)


def test_quoted_and_shadowing_names():
    renamed = TRIAL.rename(columns={"y": "out come", "x1": "a-b %", "x3": "C", "arm": "the arm"})
    results = known_model(renamed, 'Q("out come") ~ Q("a-b %") + x2', treatment="the arm").fit()
    assert_allclose(results.params, known_model(TRIAL).fit().params)
    assert known_model(renamed, 'Q("out come") ~ C(sex)', treatment="the arm").fit().nobs == 240


@given(st.permutations(range(240)))
def test_row_order_and_series_alignment(order):
    expected, shuffled = known_model(TRIAL, groups="site").fit().conf_int(), TRIAL.iloc[order]
    assert_allclose(known_model(shuffled, groups="site").fit().conf_int(), expected)
    aligned = {"main_effect": shuffled.m, "variance": shuffled.v, "groups": shuffled.site}
    by_formula = known_model(TRIAL, treatment=shuffled.arm, **aligned)
    by_arrays = SDLearning(TRIAL.y, design(shuffled, "x1", "x2"), shuffled.arm, **aligned)
    assert_allclose(by_formula.fit().conf_int(), expected)
    assert_allclose(by_arrays.fit().conf_int(), expected)


ROLES = ["y", "arm", "x1", "x2", "sex", "x3", "m", "v", "site", "chance"]


@given(st.lists(st.tuples(st.integers(0, 239), st.sampled_from(ROLES)), min_size=1), st.booleans())
def test_one_mask_for_every_role(holes, nullable):
    whole = TRIAL.assign(chance=0.5).set_axis(np.arange(240) // 2)
    holed = (whole.convert_dtypes() if nullable else whole).copy()
    for row, role in holes:
        holed[role] = holed[role].mask(np.arange(240) == row)
    kept = ~np.isin(np.arange(240), [row for row, _ in holes])

    def fit(data):
        variance = pd.DataFrame({"b": 2 * data.v, "a": data.v})
        options = {"controls": "~ x3", "groups": data.site.to_numpy(), "propensity": "chance"}
        formula = "y ~ center(x1) + I(x2 > 0) + sex"
        return known_model(data, formula, variance=variance, **options).fit()

    results = fit(holed)
    assert_allclose(results.conf_int(), fit(whole[kept]).conf_int())
    assert f"{(~kept).sum()} dropped" in str(results.summary())
    assert results.predict().index.equals(whole.index[kept])
    robust = results.get_robustcov_results("cluster", groups=whole.site.to_numpy())
    assert_allclose(robust.bse, results.get_robustcov_results("cluster").bse)


def test_missing_values_in_arrays():
    outcome, exog = TRIAL.y.to_numpy(copy=True), design(TRIAL, "x1").to_numpy(copy=True)
    outcome[0] = exog[1, 1] = np.nan
    with pytest.raises(ValueError, match="endog has 1 missing value"):
        DLearning(outcome, exog, TRIAL.arm)
    results = DLearning(outcome, exog, list(TRIAL.arm), missing="drop").fit()
    assert_allclose(results.params, sdf.dlearning("y ~ x1", TRIAL[2:], "arm").fit().params)
    assert results.predict(exog).isna().tolist()[:3] == [False, True, False]
    assert results.predict([1, 0.0]).tolist() == pytest.approx([results.params[0]])


def test_subset():
    chosen = TRIAL.x3 > -0.5
    expected = known_model(TRIAL[chosen]).fit().params
    for subset in (chosen, chosen.to_numpy(), TRIAL.index[chosen], chosen[::-1]):
        results = known_model(TRIAL, subset=subset, variance=TRIAL.v.to_numpy()).fit()
        assert_allclose(results.params, expected)


def test_new_data_by_name_with_gaps():
    results = quick_model(TRIAL, "y ~ bs(x1, df=4, lower_bound=-1, upper_bound=1) + x2 + sex").fit()
    new = TRIAL[["sex", "x2", "x1"]].assign(extra=None)[:4].set_axis(list("wxyy"))
    new.loc["x", "x1"] = np.nan
    expected = results.predict()[:4].to_numpy() * [1, np.nan, 1, 1]
    assert_allclose(results.predict(new), expected)
    assert_allclose(results.get_prediction(new).summary_frame()["mean"], expected)
    assert results.recommend(new).isna().tolist() == [False, True, False, False]
    assert results.predict(new.assign(sex=None)).isna().all()
    assert results.predict(new[:0]).empty
    for one in (new.iloc[0], new.iloc[0].to_dict()):
        assert_allclose(results.predict(one), expected[:1])


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e9), (0, 1e-9)])
@pytest.mark.parametrize("column", ["y", "x1"])
def test_units(column, shift, scale):
    def fit(frame):
        model = sdf.sdlearning("y ~ x1 + x2", frame, "arm")
        plain, lasso = model.fit(), model.fit_regularized(L1_wt=0.5)
        unit = scale if column == "y" and frame is not TRIAL else 1
        joint = plain.wald_test(np.eye(3)).statistic
        effects = [*plain.get_prediction(frame[:3]).se_mean, *lasso.predict(frame[:3])]
        return [
            *plain.tvalues[1:],
            joint,
            plain.test_heterogeneity().statistic,
            *np.divide(effects, unit),
        ]

    # A shift of 1e9 rounds the column at 1e-7, which a statistic near zero shows.
    changed = TRIAL.assign(**{column: TRIAL[column] * scale + shift})
    assert_allclose(fit(changed), fit(TRIAL), rtol=1e-3, atol=1e-4)


def test_the_callers_objects_are_neither_changed_nor_shared():
    frame, knots = TRIAL.copy(), [0.0]
    model = known_model(frame, "y ~ bs(x1, knots=knots, degree=1) + sex")
    before = model.fit()
    pd.testing.assert_frame_equal(frame, TRIAL)
    frame.loc[:, ["y", "x1", "v"]] = 1.0
    knots[0] = 0.5
    assert model.fit().params.equals(before.params)
    assert_allclose(before.predict(TRIAL), before.predict())


def test_a_formula_of_six_hundred_terms():
    trial = make_trial(30, noise_columns=600)
    model = sdf.dlearning("y ~ " + " + ".join(f"z{j}" for j in range(600)), trial, "arm")
    assert len(model.exog_names) == 601
