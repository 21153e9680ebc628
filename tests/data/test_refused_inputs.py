"""An ambiguous input gets a message that names the cause."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor

import sdlearn.formula.api as sdf
from sdlearn import DLearning, SDLearning, VarianceSettings
from sdlearn.exceptions import DesignWarning, InputError, InputTypeError
from tests.trials import design, known_model, make_trial, quick_model, wide_formula

T = make_trial()
ROW = np.arange(len(T))
OURS = (InputError, InputTypeError)


def first(column, value):
    return T[column].astype(object).mask(ROW == 0, value)


BAD_COLUMNS = [
    ({"x3": T.x3.round(1).astype(str).str.replace(".", ",")}, "'x3'.* numbers as text"),
    ({"x3": [f"{k % 9} kg" for k in ROW]}, "'x3'.* numbers as text, such as '0 kg'"),
    ({"x3": first("x3", ".")}, r"'x3'.* numbers as text, such as '\.'"),
    ({"y": T.y.astype(str)}, "outcome.* numbers as text"),
    ({"x3": pd.date_range("2020", periods=len(T))}, "'x3'.* dates"),
    ({"x3": pd.date_range("2020", periods=len(T)).strftime("%d/%m/%Y")}, "'x3'.* dates"),
    ({"x3": pd.date_range("2020", periods=len(T)).date}, "'x3'.* dates"),
    ({"x3": [[1]] * len(T)}, "'x3'.* containers"),
    ({"y": T.sex}, "outcome.* must be numeric"),
    ({"arm": first("arm", "A ")}, "'arm' has labels that differ only by case, spaces or type"),
    ({"arm": first("arm", " ")}, "'arm' has a blank label"),
    ({"arm": "a"}, "only one arm"),
    ({"arm": T.x3}, "looks continuous"),
    ({"arm": first("arm", "c")}, "(Arm 'c'|An arm) is too small"),
    ({"x3": T.arm == "b"}, "'x3.*treatment under another name"),
    ({"x3": 2 * T.y + 1}, "outcome 'y' is an exact function of the covariate.*'x3'"),
    ({"x3": T.y - T.x1}, "exact function of the covariate.*'x1', 'x3'"),
    ({"x3": 7.0}, "'x3' are constant"),
    ({"x3": first("x3", np.inf)}, "'x3'.* 1 infinite"),
    ({"y": first("y", -np.inf)}, "outcome.* 1 infinite"),
    ({"y": 1.0}, "outcome 'y' is constant"),
]


@pytest.mark.parametrize(("columns", "message"), BAD_COLUMNS)
@pytest.mark.parametrize("fit", ["fit", "fit_regularized"])
@pytest.mark.parametrize("door", ["formula", "arrays"])
def test_bad_columns(columns, message, fit, door):
    data = T.assign(**columns)
    with pytest.raises(OURS, match=message):
        if door == "formula":
            model = sdf.rdlearning("y ~ x1 + x3", data, "arm", main_effect="lasso")
        else:
            model = DLearning(data.y, design(data, "x1", "x3"), data.arm)
        getattr(model, fit)()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + C(arm)", "treatment 'arm' is among the covariates"),
        ("np.exp(y) ~ x1 + y", "outcome 'y' is among the covariates"),
        ("y ~ x11", "uses 'x11'.*Did you mean 'x1'"),
        ("y ~ x1 + id", "uses 'id', which is neither"),
        ("~ x1", "has no outcome"),
        ("y - x3 ~ x1", r"write I\(y - x3\)"),
        ("y ~ x1 +", "cannot be read"),
        ("y ~ x 1", "cannot be read"),
        ("y ~ 0", "has no terms"),
        ("y ~ np.log(x1)", r"np.log\(x1\) has \d+ infinite or undefined"),
        ("y ~ np.log(sex)", r"np.log\(sex\) cannot be computed"),
        ("y ~ T.x1", "outside table 'T'"),
        ("y ~ C(sex, Treatment('x'))", "'x' not found"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(OURS, match=message):
        known_model(T, formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "c"}, "reference='c' is not an arm. The arms are 'a', 'b'"),
        ({"treatment": "Arm"}, "'Arm', which is not in the data. Did you mean 'arm'"),
        ({"controls": "~ arm"}, "among the covariates of controls"),
        ({"controls": "x1 + x2"}, "is not a formula"),
        ({"main_effect": "y ~ x1"}, "no left side"),
        ({"variance": T.x1}, "variances must be positive"),
        ({"variance": 0}, "variances must be positive"),
        ({"variance": np.inf}, "infinite"),
        ({"variance": np.ones((240, 2)), "reference": "b"}, "order is ambiguous"),
        ({"variance": np.ones(7)}, "variance has 7 rows, but the data have 240"),
        ({"variance": T.v[1:]}, "index of variance does not match"),
        ({"propensity": 50}, r"outside \(0, 1\) in 240 row"),
        ({"propensity": {"a": 0.25, "b": 0.25}}, "must sum to 1.* 0.5"),
        ({"propensity": {"a": 0.5, "c": 0.5}}, "one entry for each arm"),
        ({"propensity": Ridge()}, "classifier with predict_proba"),
        ({"variance": "forrest"}, "Choose from .*'xgboost'.*Did you mean 'forest'"),
        ({"variance": True}, "variance=True is not valid"),
        ({"variance": []}, "empty list"),
        ({"scheme": "paper"}, "Choose from 'efficient', 'published'"),
        ({"missing": "none"}, "Choose from 'raise', 'drop'"),
        ({"varience": None}, "no argument 'varience'.*Did you mean 'variance'"),
        ({"main_effect": Ridge}, r"Pass an instance: Ridge\(\)"),
        ({"variance": VarianceSettings}, "Pass an instance"),
        ({"cv": KFold}, "Pass an instance"),
        ({"main_effect": LogisticRegression()}, "needs a regressor"),
        ({"main_effect": Ridge(alpha=-1)}, "learner Ridge failed"),
        ({"main_effect": KNeighborsRegressor(500)}, "learner KNeighborsRegressor failed"),
        ({"maximize": "no"}, "True or False"),
        ({"cv": 1}, "at least 2"),
        ({"cv": 200}, "too small for the folds"),
        ({"cv": ShuffleSplit()}, "exactly once"),
        ({"cv": KFold(), "groups": "site"}, "both sides"),
        ({"groups": "sex"}, "2 clusters, too few for 5 folds"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"random_state": "a"}, "random_state must be"),
        ({"subset": T.x1 > 5}, "no rows"),
        ({"groups": [None] * 240}, "No row is complete. groups is missing in 240"),
    ],
)
@pytest.mark.filterwarnings("ignore:The groups parameter")
def test_bad_arguments(options, message):
    with pytest.raises(OURS, match=message):
        quick_model(T, **options).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit("hc3"), "Did you mean 'HC3'"),
        (lambda m: m.fit("cluster"), "needs clusters"),
        (lambda m: m.fit("HC1", {"groups": T.site}), "applies only to cov_type='cluster'"),
        (lambda m: m.fit("cluster", {"group": T.site}), "Did you mean 'groups'"),
        (lambda m: m.fit().summary(alpha=95), "alpha must be a number between 0 and 1"),
        (lambda m: m.fit().summary(basis="B"), "'arms', 'simplex'"),
        (lambda m: m.fit().contrast("a"), "compared with itself"),
        (lambda m: m.fit().t_test("age = 0"), "cannot be read.*'x1'"),
        (lambda m: m.fit().value(method="dr"), "'aipw', 'ipw'"),
        (lambda m: m.fit_regularized(-1), "alpha must be"),
        (lambda m: m.fit_regularized(L1_wt=2), "L1_wt must be"),
        (lambda m: m.fit_regularized(unpenalized=["x9"]), "not a term of the rule"),
        (lambda m: m.fit_regularized().post_selection("naive"), "'debiased', 'selective', 'split'"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(OURS, match=message):
        call(known_model(T))


def test_collinear_columns_are_refused_unless_the_fit_shrinks():
    model = known_model(T.assign(x3=1 - 2 * T.x1), "y ~ x1 + x3")
    with pytest.raises(InputError, match=r"'x1', 'x3' are collinear.*fit_regularized"):
        model.fit()
    with pytest.warns(DesignWarning, match="collinear"):
        model.fit_regularized()


def test_levels():
    with pytest.raises(InputError, match=r"'sex' has labels that differ.*'M '"):
        known_model(T.assign(sex=first("sex", "M ")), "y ~ sex")
    lopsided = T.assign(sex=T.sex.mask((T.arm == "a") & (T.x1 > 0.8), "x"))
    with pytest.raises(InputError, match="arm 'b' has no row where sex is 'x'"):
        known_model(lopsided, "y ~ sex").fit()
    with pytest.warns(DesignWarning, match="seen in only one arm"):
        known_model(lopsided, "y ~ sex").fit_regularized()


def test_declared_categories_may_look_like_numbers():
    doses = T.assign(
        dose=[f"{10 * (k % 3)} mg" for k in ROW], band=np.where(T.x3 > 0, "18-40", "41+")
    )
    assert len(known_model(doses, "y ~ C(dose) + band").fit().params) == 4


def test_more_coefficients_than_rows():
    wide = make_trial(40, noise_columns=50)
    with pytest.raises(InputError, match=r"54 coefficients .* 40 rows. Use fit_regularized"):
        known_model(wide, wide_formula(wide)).fit()


@pytest.mark.parametrize("call", ["predict", "recommend", "decision_function", "value"])
@pytest.mark.parametrize("fit", ["fit", "fit_regularized"])
def test_bad_new_data(fit, call):
    results = getattr(quick_model(T, "y ~ x1 + sex + C(site % 2 + site // 40)"), fit)()
    for data, message in [
        (T.assign(sex="x"), r"'sex' has the level.*'x' in the new data, unseen at fit"),
        (T.assign(site=T.site + 40), r"C\(site.* unseen at fit"),
        (T.drop(columns="x1"), "needs the column 'x1'"),
        (T.assign(x1="1,5"), "'x1' of the new data holds numbers as text"),
        (T.assign(x1=np.inf), "x1 has 240 infinite"),
        (T.to_numpy(), "must be a pandas or polars DataFrame"),
    ]:
        with pytest.raises(OURS, match=message):
            getattr(results, call)(data)


def test_terms_that_new_data_would_change():
    with pytest.raises(InputError, match=r"x1.rank\(\)' depend on the other rows"):
        known_model(T, "y ~ x1.rank()").fit().predict(T[:5])
    with pytest.raises(InputError, match="lower_bound"):
        known_model(T, "y ~ bs(x1, df=4)").fit().predict({"x1": [5.0]})


@pytest.mark.parametrize("options", [{"formula": "y ~ x1 + C(patient)"}, {"controls": ["patient"]}])
def test_an_identifier_is_refused_before_allocating(options):
    large = make_trial(30_000).assign(patient=[f"P{k}" for k in range(30_000)])
    tracemalloc.start()
    with pytest.raises(InputError, match=r"too large.*widest term is .*patient"):
        known_model(large, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_arrays_of_the_wrong_shape():
    with pytest.raises(OURS, match="exog has 10 rows, but the data have 240"):
        SDLearning(T.y, np.ones((10, 2)), T.arm)
    with pytest.raises(OURS, match="endog must be one column"):
        SDLearning(T[["y", "m"]], design(T, "x1"), T.arm)
    with pytest.raises(OURS, match="no data frame"):
        SDLearning(T.y, design(T, "x1").to_numpy(), "arm")


def test_a_spreadsheet_export_is_refused_step_by_step_until_it_is_right():
    untidy = T[["y", "x1", "arm"]].assign(arm=T.arm.mask(ROW % 9 == 0, T.arm.str.upper() + " "))
    text = "Trial export;;\n" + untidy.to_csv(sep=";", decimal=",", index=False) + ";;\n;;\n"

    def fit(tidy=lambda frame: frame, **options):
        return sdf.dlearning("y ~ x1", tidy(pd.read_csv(io.StringIO(text), **options)), "arm").fit()

    def respell(frame):
        return frame.assign(arm=frame.arm.str.strip().str.lower())

    with pytest.raises(InputError, match=r"title row.*skiprows"):
        fit(sep=";")
    with pytest.raises(InputError, match="sep="):
        fit(skiprows=1, on_bad_lines="skip")
    with pytest.raises(InputError, match="differ only by case"):
        fit(sep=";", skiprows=1)
    with pytest.raises(InputError, match="decimal="):
        fit(respell, sep=";", skiprows=1)
    results = fit(respell, sep=";", skiprows=1, decimal=",")
    np.testing.assert_allclose(results.params, sdf.dlearning("y ~ x1", T, "arm").fit().params)
    assert "2 dropped" in str(results.summary())


def test_exports_from_r():
    exported = T.assign(**{"V5.PD": T.y, "event": np.where(T.y > 3, "Yes", "No ")})
    with pytest.raises(InputError, match=r'written Q\("V5.PD"\)'):
        sdf.dlearning("V5.PD ~ x1", exported, "arm")
    with pytest.raises(InputError, match="List the terms"):
        sdf.dlearning("y ~ .", exported, "arm")
    assert sdf.dlearning('Q("V5.PD") ~ x1', exported, "arm").endog_names == "V5.PD"
    assert sdf.dlearning('I(event == "Yes") ~ x1', exported, "arm").endog.sum() == (T.y > 3).sum()
    exported.loc[0, "event"] = "   "
    with pytest.raises(InputError, match="'event' has a blank label"):
        sdf.dlearning('I(event == "Yes") ~ x1', exported, "arm")


def test_a_column_recorded_in_one_arm_is_named():
    with pytest.raises(InputError, match=r"only one arm.*'x3' is missing in \d+ of 240"):
        sdf.dlearning("y ~ x3", T.assign(x3=T.x3.where(T.arm == "b")), "arm")
