"""Labels keep their meaning, whatever file they came from."""

import datetime
import enum
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from sdlearn.exceptions import InputError, InputTypeError
from tests.data.frames import fit, make_patients

P = make_patients()
Arm = enum.Enum("Arm", "CONTROL DRUG")


@pytest.mark.parametrize(
    "labels",
    [
        (Arm.CONTROL, Arm.DRUG),
        ((0, "mg"), (5, "mg")),
        (0, "drug"),
        (2**63 + 1, 2**63 + 2),
        (Decimal("0.1"), Decimal("0.2")),
        (np.float32(0.1), np.float32(0.2)),
        (datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)),
        (pd.Timestamp("2020", tz="Asia/Tokyo"), pd.Timestamp("2021", tz="Asia/Tokyo")),
        (pd.Timedelta(days=7), pd.Timedelta(days=14)),
        (pd.Interval(0, 1), pd.Interval(1, 2)),
    ],
    ids=lambda labels: type(labels[1]).__name__,
)
def test_a_label_comes_back_equal(labels):
    trial = P.assign(arm=pd.Series([labels[arm == "drug"] for arm in P.arm]))
    results, clean = fit("y ~ x", trial), fit("y ~ x", P)
    expected = [labels[arm == "drug"] for arm in clean.recommend()]
    assert set(expected) == set(labels)
    assert results.recommend().tolist() == expected
    assert results.recommend(P.assign(x=P.x.mask(P.index == 0))).tolist()[1:] == expected[1:]
    assert_allclose(fit("y ~ x", trial, reference=labels[1]).params, -clean.params)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_bytes_are_decoded(encoding):
    raw = P.assign(arm=P.arm.replace("ctl", "contrôle").map(lambda arm: arm.encode(encoding)))
    assert fit("y ~ x", raw).arms == ["contrôle", "drug"]
    assert fit("y ~ x", raw, reference=b"drug").arms == ["drug", "contrôle"]


FILES = {
    "xpt": (
        lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
        pd.read_sas,
    ),
    "dta": (lambda frame, path: frame.to_stata(path, write_index=False), pd.read_stata),
    "14.dta": (pyreadstat.write_dta, pd.read_stata),
    "sav": (pyreadstat.write_sav, pd.read_spss),
    "xlsx": (lambda frame, path: frame.to_excel(path, index=False), pd.read_excel),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
}
CLEAN = P[["y", "arm", "x", "age", "stage", "lab"]].assign(
    smoker=P.smoker.astype(int), dose=P.hour % 3
)
FORMULA = "y ~ x + stage + lab + I(smoker == 0) + C(dose) + pd.cut(age, [0, 50, 99])"


@pytest.fixture(params=FILES)
def through_a_file(request, tmp_path):
    def there_and_back(frame):
        write, read = FILES[request.param]
        write(frame, path := str(tmp_path / f"trial.{request.param}"))
        return read(path)

    return there_and_back


@pytest.mark.parametrize("arms", [["ctl", "drug"], [0, 1]])
def test_a_file_gives_the_clean_frames_result(through_a_file, arms):
    trial = CLEAN.assign(arm=[arms[arm == "drug"] for arm in CLEAN.arm])
    read = through_a_file(trial)
    results, clean = fit(FORMULA, read), fit(FORMULA, trial)
    assert results.arms == arms
    assert_allclose(results.conf_int(), clean.conf_int())
    assert results.recommend().tolist() == clean.recommend().tolist()
    assert_allclose(results.predict(trial), clean.predict(read))
    mapped = "y ~ stage.map(SCORES) + lab.fillna(0)"
    assert_allclose(fit(mapped, read).params, fit(mapped, trial).params)


def test_a_missing_arm_in_a_file_is_never_an_arm(through_a_file):
    read = through_a_file(CLEAN.assign(arm=CLEAN.arm.astype(object).mask(CLEAN.index < 9, None)))
    if read.arm.hasnans:
        assert_allclose(fit("y ~ x", read).params, fit("y ~ x", CLEAN[9:]).params)
    else:  # the format has no missing text
        with pytest.raises(InputError, match="'arm' has a blank label"):
            fit("y ~ x", read)


@pytest.mark.parametrize("kind", ["14.dta", "sav"])
def test_value_labels(kind, tmp_path):
    (write, read), path = FILES[kind], str(tmp_path / f"trial.{kind}")
    coded = CLEAN.assign(
        arm=(CLEAN.arm == "drug").astype(int), age=CLEAN.age.mask(P.index < 9, 999)
    )
    labels = {"arm": {0: "ctl", 1: "drug"}, "age": {999: "Refused"}}
    write(coded, path, variable_value_labels=labels)
    assert fit("y ~ x", read(path)).recommend().tolist() == fit("y ~ x", CLEAN).recommend().tolist()
    with pytest.raises(InputError, match="'age' holds numbers as text, such as 'Refused'"):
        fit("y ~ age", read(path))


def test_stata_missing_codes_are_missing(tmp_path):
    CLEAN.to_stata(tmp_path / "trial.dta", write_index=False)
    read = pd.read_stata(tmp_path / "trial.dta", convert_missing=True)
    for formula in ("y ~ lab", "y ~ lab.fillna(0)"):
        assert_allclose(fit(formula, read).params, fit(formula, CLEAN).params)


def test_clusters_with_long_numbers_stay_apart():
    long = P.assign(patient=[Decimal(10**20 + age) for age in P.age.tolist()])
    assert_allclose(fit("y ~ x", long, groups="patient").bse, fit("y ~ x", P, groups="age").bse)


def test_a_lazy_frame():
    with pytest.raises(InputTypeError, match=r"Call its \.collect\(\)"):
        fit("y ~ x", pl.from_pandas(CLEAN).lazy())
