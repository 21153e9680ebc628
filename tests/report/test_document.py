import base64
import io
import re
import sys
import zipfile

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sdlearn
import sdlearn.formula.api as sdf
from sdlearn.exceptions import InputError, InputTypeError
from tests.trials import make_trial, quick_model

MARKUP = "<script>alert(1)</script> & {x} $a$"


@pytest.fixture(scope="module")
def results():
    trial = make_trial()
    return quick_model(trial.assign(y=trial.y.mask(trial.index < 30)), random_state=7).fit()


def written(folder, items, suffix="docx", **options):
    sdlearn.write_report(items, path := folder / f"report.{suffix}", **options)
    return docx.Document(path) if suffix == "docx" else path.read_text("utf-8")


def paragraphs(file, style=None):
    return [one.text for one in file.paragraphs if style in (None, one.style.name)]


def cells(table):
    return [[cell.text for cell in row.cells] for row in table.rows]


def texts(figure):
    shown = figure.findobj(lambda one: isinstance(one, plt.Text) and one.get_visible())
    return " ".join(" ".join(one.get_text() for one in shown).split())


def test_a_table_has_the_summarys_cells_and_its_warnings_follow_it(results, tmp_path):
    average = results.average_effect()
    file = written(tmp_path, {"First": average, "Second": "Some\ntext.\n\nMore."}, title="A trial")
    summary = average.summary(style="journal")
    assert cells(file.tables[0]) == summary.tables[0].data
    assert paragraphs(file, "Table Note") == summary.extra_txt.splitlines()
    assert any("outcomes" in one and "are missing" in one for one in paragraphs(file, "Table Note"))
    assert paragraphs(file, "Caption") == ["Table 1. Difference in mean y"]
    assert paragraphs(file)[:2] == ["A trial", "First"]
    assert paragraphs(file)[-5:-1] == ["Second", "Some text.", "More.", "Statistical methods"]


def test_the_methods_say_which_estimator_made_which_table(results, tmp_path):
    ancova = results.average_effect(method="ancova").summary(style="journal")
    figure = results.subgroup_effects("x1").plot(notes=False)
    methods = paragraphs(written(tmp_path, {"A": [results, ancova], "B": figure}))[-1]
    assert "estimator of Table 1: SRD-Learning" in methods
    assert "estimator of Table 2: ANCOVA" in methods
    assert "estimator of Figure 1: doubly robust" in methods
    assert "adjusted for x1, x2" in methods
    assert re.search(r"Rows of data: \d+ used, 30 dropped", methods)
    version = f"sdlearn {sdlearn.__version__}"
    seeds = "random_state=7 in Table 1 and Figure 1; no seed is used in Table 2"
    assert methods.endswith(f"Software: {version}; {seeds}.")


def test_the_methods_give_the_horizon_only_where_it_holds(tmp_path):
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"t": rng.exponential(size=200), "died": 1, "arm": np.arange(200) % 2})
    fit = sdlearn.DLearning.from_formula("t ~ 1", trial, "arm", status="died", horizon=1).fit()
    hazards = fit.average_effect("hazard_ratio", method="unadjusted")
    items = {"A": [fit.average_effect(), hazards, fit.plot_kaplan_meier()]}
    methods = paragraphs(written(tmp_path, items))[-1]
    assert re.search(r"Estimand, in Table 1: restricted mean[^.]*; horizon: 1", methods)
    assert methods.count("Estimand") == 1


def test_one_table_of_a_summary_can_be_written(results, tmp_path):
    summary = results.average_effect().summary(style="journal")
    whole, alone = written(tmp_path, {"A": [summary, summary.tables[0]]}).tables
    assert cells(alone) == cells(whole)


PLOTS = {
    "average": lambda r, **o: r.average_effect().plot(**o),
    "subgroups": lambda r, **o: r.subgroup_effects("x1").plot(**o),
    "screen": lambda r, **o: r.screen_modifiers().plot(**o),
    "coefficients": lambda r, **o: r.plot_coefficients(**o),
    "effect": lambda r, **o: r.plot_effect("x1", **o),
    "value": lambda r, **o: r.plot_value(**o),
    "calibration": lambda r, **o: r.plot_calibration(**o),
    "qini": lambda r, **o: r.plot_qini(**o),
    "toc": lambda r, **o: r.validate().plot_toc(**o),
    "balance": lambda r, **o: r.balance().plot(**o),
    "sensitivity": lambda r, **o: r.sensitivity().plot(**o),
    "benefit": lambda r, **o: r.who_benefits().plot(**o),
    "tree": lambda r, **o: r.policy(depth=1).plot(**o),
    "gain": lambda r, **o: r.policy(budget=0.3).plot(**o),
    "power": lambda r, **o: r.sample_size(effect=0.3).plot(**o),
}


@pytest.mark.parametrize("name", PLOTS)
def test_a_footnote_can_be_left_to_the_caption(results, name, tmp_path):
    noted, bare = PLOTS[name](results), PLOTS[name](results, notes=False)
    assert "Assignment:" not in texts(bare)
    assert bare.get_figheight() < noted.get_figheight()
    first, second = paragraphs(written(tmp_path, {"Figure": [noted, bare]}), "Caption")
    assert first.replace("Figure 1.", "Figure 2.") == second
    assert "Assignment:" in first
    assert "Assignment:" in texts(noted)


def test_the_picture_in_a_report_lacks_the_footnote(results, tmp_path):
    figures = [results.subgroup_effects("x1").plot(notes=notes) for notes in (True, False)]
    first, second = written(tmp_path, {"Figures": figures}).inline_shapes
    assert first.height / first.width == pytest.approx(second.height / second.width, rel=0.02)


def test_each_panel_of_a_users_figure_adds_to_the_caption(results, tmp_path):
    figure, (left, right) = plt.subplots(1, 2)
    results.plot_effect("x1", ax=left, notes=False)
    results.plot_value(ax=right)
    (caption,) = paragraphs(written(tmp_path, {"Both": figure}), "Caption")
    assert "Method: SRD" in caption
    assert "Evaluated on" in caption


def test_users_text_stays_text(tmp_path):
    trial = make_trial().assign(arm=lambda d: d.arm.map({"a": "a", "b": MARKUP + "\x0b"}))
    results = sdf.dlearning("y ~ x1", trial, "arm", reference="a").fit()
    frame = pd.DataFrame({MARKUP: [MARKUP + "\ufffe"]}, [MARKUP])
    items = {MARKUP: [MARKUP + "\x01\ud800", results, results.average_effect().plot(), frame]}
    page = written(tmp_path, items, "html", title=MARKUP * 20)
    assert "<script" not in page
    assert page.count("&lt;script&gt;alert(1)&lt;/script&gt; &amp; {x} $a$") > 45
    file = written(tmp_path, items, title=MARKUP * 20)
    assert paragraphs(file)[:3] == [MARKUP * 20, MARKUP, MARKUP]
    assert cells(file.tables[1]) == [["", MARKUP], [MARKUP, MARKUP + " "]]
    assert b"<script" not in zipfile.ZipFile(tmp_path / "report.docx").read("word/document.xml")


def test_the_page_needs_no_other_file(results, tmp_path):
    page = written(tmp_path, {"A": [results, results.plot_coefficients()]}, "html")
    (source,) = re.findall(r'(?:src|href)="([^"]*)"', page)
    image = base64.b64decode(source.removeprefix("data:image/png;base64,"))
    assert plt.imread(io.BytesIO(image)).std() > 0
    assert "<caption" in page
    assert "<figcaption><b>Figure 1.</b> A. Method" in page


def test_frames_and_statsmodels_own_summaries_are_tables(tmp_path):
    frame = pd.DataFrame({"n": [3, 4], "mean": [0.123456, np.nan]})
    ols = smf.ols("y ~ x1", make_trial()).fit()
    file = written(tmp_path, {"Counts": frame, "OLS": ols.summary()})
    assert cells(file.tables[0]) == [["n", "mean"], ["3", "0.1235"], ["4", ""]]
    assert cells(file.tables[2])[2][:2] == ["x1", f"{ols.params.x1:.4f}"]
    assert paragraphs(file, "Caption")[0] == "Table 1. Counts"


def test_a_frame_keeps_its_years_and_its_whole_numbers(tmp_path):
    frame = pd.DataFrame({"n": [1995, np.nan, 1234567]}, np.arange(2019.0, 2022))
    file = written(tmp_path, {"Statistical methods": frame})
    assert cells(file.tables[0])[1:] == [["2019", "1995"], ["2020", ""], ["2021", "1234567"]]
    assert paragraphs(file, "Heading 1") == ["Statistical methods", "Estimators and software"]


def test_every_kind_of_result_can_be_written(tmp_path):
    from tests.storage.fixtures import every_kind

    kinds = every_kind()
    expected = sum(len(one.summary(style="journal").tables) for one in kinds.values())
    assert len(written(tmp_path, kinds).tables) == expected >= len(kinds)


@pytest.mark.parametrize(
    ("items", "name", "error", "message"),
    [
        ({"A": "text"}, "report.pdf", InputError, ".docx or .html"),
        (["text"], "report.html", InputTypeError, "dict"),
        ({}, "report.html", InputError, "empty"),
        ({"A": "text", "B": None}, "report.html", InputTypeError, "under 'B'.*NoneType"),
    ],
)
def test_bad_input_leaves_the_old_file(items, name, error, message, tmp_path):
    (path := tmp_path / name).write_text("old")
    with pytest.raises(error, match=message):
        sdlearn.write_report(items, path)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]


def test_without_the_extra_the_error_names_it(monkeypatch, tmp_path):
    monkeypatch.delitem(sys.modules, "sdlearn.report.word", raising=False)
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="python-docx"):
        sdlearn.write_report({"A": "text"}, tmp_path / "report.docx")
    assert "<p>text</p>" in written(tmp_path, {"A": "text"}, "html")
