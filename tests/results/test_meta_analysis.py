import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sdlearn
from sdlearn.exceptions import BiasWarning, InputError, InputTypeError, StorageError
from tests.programmes import model_of, programme

pytestmark = pytest.mark.filterwarnings("ignore::sdlearn.exceptions.SDLearnWarning")

PATIENTS = programme()
FIRST, SECOND = (PATIENTS[PATIENTS.trial == one] for one in ("T0", "T1"))


@pytest.fixture(scope="module")
def fits():
    return model_of(PATIENTS, "y ~ standardize(age) + marker * C(sex)").fit_by("trial")


@pytest.fixture
def paths(fits, tmp_path):
    for label, fit in fits.items():
        fit.save(tmp_path / f"{label}.sdl", remove_data=label != "T0")
    return {label: tmp_path / f"{label}.sdl" for label in fits}


def test_within_and_between_are_kept_apart():
    found = sdlearn.meta_analysis(model_of(programme(8, size=600)).fit_by("trial"))
    assert (abs(found.params[1:] - [0, 0.5]) < [0.01, 0.06]).all()
    assert found.across_trials().summary_frame().coef[0] == pytest.approx(0.1, abs=0.02)
    assert found.test_heterogeneity().pvalue < 1e-4
    texts = [one.get_text() for one in found.plot("age").axes[0].texts]
    assert texts.index("Within trials") < texts.index("Pooled") < texts.index("Between trials")
    assert found.across_trials().plot().axes[0].get_xlabel() == "The trial's mean of age"


def test_common_effects_are_inverse_variance_means(fits):
    found = sdlearn.meta_analysis(fits, effects="common")
    each = pd.concat(one.average_effect("ratio").summary_frame() for one in fits.values())
    average = found.average_effect("ratio").summary_frame()
    assert_allclose(
        np.log(average.effect), np.average(np.log(each.effect), weights=each.std_err**-2)
    )
    precisions = np.array([one.bse["marker"] ** -2 for one in fits.values()])
    assert found.bse["marker"] == pytest.approx(precisions.sum() ** -0.5)
    assert "prediction" not in str(found.summary())


def test_three_arms_are_pooled_against_the_reference_and_debiased_fits_count():
    fits = model_of(programme(4, arms="abc", size=500, by_age=0)).fit_by("trial")
    fits["T0"] = fits["T0"].model.fit_regularized(0.01).post_selection("debiased")
    found = sdlearn.meta_analysis(fits)
    assert_allclose(found.params[["Intercept:b", "Intercept:c", "marker:c"]], [1, 2, 1], atol=0.35)
    new = pd.DataFrame({"age": 60, "marker": [-4, 1, np.nan]})
    assert found.recommend(new).fillna("").tolist() == ["a", "c", ""]
    assert_allclose(found.get_prediction(new).summary_frame()["c"]["mean"], found.predict(new)["c"])
    turned = found.average_effect(versus="c").summary_frame()
    assert turned.effect[0] == pytest.approx(-found.average_effect().summary_frame().effect[1])


def test_at_the_centre_a_prediction_is_the_intercept():
    found = sdlearn.meta_analysis(model_of(PATIENTS).fit_by("trial"))
    band = found.get_prediction(found.centre.to_frame().T).summary_frame().iloc[0]
    row = found.summary_frame().iloc[0]
    assert_allclose(band[["mean", "pi_lower"]].tolist(), [row.coef, row.pi_lower])
    assert band.mean_ci_lower == pytest.approx(row.ci_lower, abs=0.3 * row.std_err)


@pytest.mark.parametrize("maximize", [True, False])
def test_validation_finds_a_real_gain(maximize):
    patients = programme(size=500, by_age=0)
    patients["y"] = (patients.y - (patients.arm == "b")) * (1 if maximize else -1)
    found = sdlearn.meta_analysis(model_of(patients, maximize=maximize).fit_by("trial"))
    table = found.validate().summary_frame()
    assert_allclose(table.coef, [0.2, 1], rtol=0.3)
    assert table.ci_lower[1] > 0


def test_files_give_all_but_validation(fits, paths, tmp_path):
    held, read = sdlearn.meta_analysis(fits), sdlearn.meta_analysis(paths)
    assert str(read.summary()) == str(held.summary())
    new = PATIENTS.head(9).assign(sex=lambda rows: rows.sex.mask(rows.index == 3))
    assert_frame_equal(*(one.get_prediction(new).summary_frame() for one in (read, held)))
    with pytest.raises(StorageError, match="needs every trial's rows"):
        read.validate()
    held.save(tmp_path / "all.sdl")
    loaded = sdlearn.load(tmp_path / "all.sdl")
    assert_frame_equal(loaded.validate().summary_frame(), held.validate().summary_frame())
    assert loaded.predict(new).equals(held.predict(new))


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["sdlearn.json"] = change(members["sdlearn.json"].decode())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_nothing_in_a_file_is_run(paths, tmp_path):
    marker = tmp_path / "ran"
    code = f"open({str(marker)!r}, 'w')"

    def plant(text):
        document = json.loads(text.replace("standardize(age)", json.dumps(code)[1:-1]))
        call = ["call", ["import", ["os", "mkdir"]], ["list", [str(marker)]], ["dict", []]]
        document["records"]["formula"]["names"] = ["dict", [["f", call]]]
        return json.dumps(document)

    for path in paths.values():
        rewritten(path, plant)
    with pytest.raises(InputError, match="No formula from a file is run"):
        sdlearn.meta_analysis(paths).predict(PATIENTS)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace('"scaling"]', '"terms"]'), "damaged"),
        (lambda text: text.replace('"scale": {"$array": "', '"scale": {"$array": "x'), "damaged"),
        (
            lambda text: (
                text
                + "".join(f"{k:b}".replace("0", " ").replace("1", "\n") * 300 for k in range(9000))
            ),
            "too large",
        ),
        (lambda text: text.replace('"format": 2', '"format": 3'), "newer"),
    ],
)
def test_a_bad_file_is_named(paths, change, message):
    rewritten(paths["T2"], change)
    with pytest.raises((StorageError, InputError), match=f"Trial 'T2': .*({message})"):
        sdlearn.meta_analysis(paths)


TIMES = {"status": "died", "horizon": 2, "censoring": "~ 1"}


@pytest.mark.parametrize(
    ("formula", "first", "second", "message"),
    [
        ("y ~ center(age)", {}, {}, r"coding of 'center\(age\)'"),
        ("y ~ bs(age, df=3)", {}, {}, "coding of"),
        ("y ~ I(age - m)", {"eval_env": {"m": 50}}, {"eval_env": {"m": 60}}, "coding of"),
        ("y ~ age.rank()", {}, {}, "coding of"),
        ("y ~ stage", {}, {"subset": SECOND.stage != "I"}, "coding of 'stage'"),
        ("y ~ age", {}, {"reference": "b"}, "arms"),
        ("y ~ age", {}, {"maximize": False}, "maximize"),
        ("t ~ age", {}, {"link": "log"}, "scale"),
        ("t ~ age", TIMES, TIMES | {"horizon": 2.2}, "horizon"),
        ("t ~ age", TIMES, TIMES | {"estimand": "survival"}, "estimand"),
    ],
)
def test_trials_that_disagree_are_refused_by_name(formula, first, second, message, tmp_path):
    for name, rows, options in (("A", FIRST, first), ("B", SECOND, second)):
        rows = rows.assign(t=np.exp(rows.y / 5), died=1)
        model_of(rows, formula, **options).fit().save(tmp_path / name, remove_data=True)
    for opened in (str, sdlearn.load):
        with pytest.raises(InputError, match=f"Trials '.' and '.' differ in their {message}"):
            sdlearn.meta_analysis({name: opened(tmp_path / name) for name in "AB"})


def test_a_trial_fitted_without_an_interaction_does_not_count_for_its_parts():
    whole, men = model_of(FIRST, "y ~ age * sex + marker"), model_of(SECOND.query("sex == 'M'"))
    frame = sdlearn.meta_analysis([men.fit(), whole.fit()]).summary_frame()
    assert frame.query("n_trials == 2").term.tolist() == ["Intercept", "marker"]


def test_other_input_is_refused(fits):
    one, model = fits["T0"], fits["T1"].model
    for given, error, message in (
        ([one], InputError, "at least two"),
        ([one, one], InputError, "the same fit"),
        ([one, model.fit_regularized(0.1)], InputTypeError, "not RegularizedResults"),
        ([one, model_of(SECOND, "y ~ stage").fit()], InputError, "terms"),
        ([one, model_of(SECOND, "I(2 * y) ~ age").fit()], InputError, "outcome"),
    ):
        with pytest.raises(error, match=message):
            sdlearn.meta_analysis(given)


def test_a_level_that_a_trial_lacks_has_a_mean_of_zero_there():
    patients = PATIENTS.query("stage != 'III' or trial == 'T0'")
    apart = {name: model_of(rows, "y ~ stage").fit() for name, rows in patients.groupby("trial")}
    found = sdlearn.meta_analysis(apart)
    together = sdlearn.meta_analysis(model_of(patients, "y ~ stage").fit_by("trial"))
    assert_allclose(found.predict(patients), together.predict(patients))
    with pytest.warns(BiasWarning, match="their means are not known"):
        sdlearn.meta_analysis(apart | {"T1": model_of(SECOND, "y ~ 1").fit()}).predict(patients)


def test_other_events_cuts_and_arrays_do_not_pass_in_silence():
    def fits(formula, *options):
        each = (one.assign(t=np.exp(one.y / 5), ended=one.index % 3) for one in (FIRST, SECOND))
        return [model_of(a, formula, **b).fit() for a, b in zip(each, options, strict=True)]

    times = {"status": "ended", "horizon": 2, "censoring": "~ 1"}
    swapped = fits("t ~ age", *(times | {"event": k, "competing": 3 - k} for k in (1, 2)))
    assert "code their events" in " ".join(str(sdlearn.meta_analysis(swapped).summary()).split())
    with pytest.raises(InputError, match="coding of"):
        sdlearn.meta_analysis(fits("I(y > cut) ~ age", *({"eval_env": {"cut": k}} for k in (2, 3))))
    arrays = [
        sdlearn.DLearning(rows.y, rows[columns].assign(const=1.0).to_numpy(), rows.arm).fit()
        for rows, columns in ((FIRST, ["age", "marker"]), (SECOND, ["marker"]))
    ]
    with pytest.raises(InputError, match="differ in their columns"):
        sdlearn.meta_analysis(arrays)


def test_what_could_mislead_has_a_note():
    def said(patients):
        found = sdlearn.meta_analysis(model_of(patients, variance=None).fit_by("trial"))
        return " ".join(str(found.summary()).split())

    noise = np.random.default_rng(0).normal(0, 0.01, 4 * len(FIRST))
    copies = pd.concat([FIRST.assign(trial=k) for k in range(4)], ignore_index=True)
    cases = {
        "agree more closely than chance": copies.assign(y=copies.y + noise),
        "Check its units": PATIENTS.assign(
            age=PATIENTS.age * np.where(PATIENTS.trial == "T1", 12, 1)
        ),
        "under five events": PATIENTS.assign(y=1 * (PATIENTS.index % 40 == 0)),
        "two or three trials": PATIENTS.query("trial < 'T3'"),
    }
    assert [note for note, patients in cases.items() if note not in said(patients)] == []
    ordinary = said(PATIENTS)
    assert [note for note in list(cases)[1:] if note in ordinary] == []


def test_a_trials_doubts_about_its_variance_and_a_narrow_line_between_trials_are_repeated(tmp_path):
    noisy = FIRST.assign(
        y=FIRST.y + np.random.default_rng(0).normal(size=len(FIRST)) * FIRST.marker**2
    )
    # The trials' effects lie on a line in their mean age.
    trials = [
        noisy.assign(
            age=noisy.age + k, y=noisy.y + k * (noisy.arm == "b") + k**2 * noisy.marker / 99
        )
        for k in range(4)
    ]
    for k, rows in enumerate(trials):
        model_of(rows, variance=np.ones(len(rows))).fit("asymptotic").save(tmp_path / str(k))
    for opened in (str, sdlearn.load):
        found = sdlearn.meta_analysis([opened(tmp_path / str(k)) for k in range(4)])
        text = " ".join(str(found.summary()).split())
        assert "sandwich" in text and "'age' between trials, the trials agree" in text
