import csv
import io
import re
import shutil
import subprocess
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.neighbors import KNeighborsRegressor
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable

import sdlearn
from sdlearn.exceptions import InputError, InputTypeError, SDLearnWarning
from sdlearn.facts import Topic
from sdlearn.outcomes.measures import Measure
from sdlearn.outcomes.numeric import Outcome
from sdlearn.report.labels import relabelled
from sdlearn.report.tables import Table
from tests.trials import known_model, make_trial

FORMATS = ("as_text", "as_html", "as_latex", "as_csv")


class Ratios(Outcome):
    measure = Measure("risk ratio", ratio=True)

    def effect_label(self, name):
        return f"Risk ratio for {name}"

    def facts(self, sample, arms):
        return [(Topic.HORIZON, "730 days"), (Topic.NUISANCE, "censoring: Cox")]


def as_ratios(model):
    return type(model)._from_data(model._data, replace(model._settings, outcome=Ratios()))


def facts(summary):
    return dict(summary.tables[0].data)


@pytest.fixture(scope="module")
def model():
    trial = make_trial().assign(cd4=lambda d: 900 * d.x3, tiny=lambda d: d.x2 / 50)
    return known_model(trial, "y ~ x1 + cd4 + tiny + sex")


@pytest.fixture(scope="module")
def results(model):
    return model.fit()


@pytest.fixture(scope="module")
def four_arms():
    return known_model(make_trial(400, "abcd"), "y ~ x1").fit()


def test_a_journal_table_has_the_estimates_and_no_fitting(results):
    summary = results.summary(0.1, style="journal", digits=3, yname="Pain")
    (table,), (low, high) = summary.tables, results.conf_int(0.1).loc["x1"]
    assert table.data[0] == ["", "Estimate (90% CI)", "p"]
    assert ["x1", f"{results.params.x1:.3f} ({low:.3f} to {high:.3f})", "<0.001"] in table.data
    for form in FORMATS:
        text = getattr(summary, form)()
        assert "Effect on Pain: b vs a" in text and "a (n=129)" in text
        assert not re.search("Nuisance|Covariance|Precision|random_state| y ", text)


def test_a_journal_table_keeps_what_casts_doubt():
    model = known_model(make_trial(240).assign(site=lambda d: d.site % 6), groups="site")
    results = model.fit(cov_type="HC1")
    for one in (results, results.contrast("b"), model.fit_regularized(0.01).post_selection()):
        notes = [note[4:] for note in one.summary().extra_txt.splitlines()]
        assert len(notes) > 1
        assert set(notes) <= set(one.summary(style="journal").extra_txt.splitlines())


def test_a_small_slope_is_not_rounded_away(results):
    row = next(row for row in results.summary(style="journal").tables[0].data if row[0] == "cd4")
    shown = [float(x) for x in re.findall(r"-?[\d.]+", row[1])]
    expected = [results.params.cd4, *results.conf_int().loc["cd4"]]
    assert_allclose(shown, expected, atol=results.bse.cd4 / 4)


@pytest.mark.parametrize(("style", "columns"), [("full", 6), ("journal", 1)])
def test_decimal_points_line_up(results, style, columns):
    lines = results.summary(style=style).as_text().splitlines()
    rows = [line for line in lines if re.match(r"(Intercept|x1|cd4|tiny) ", line)]
    points = {tuple(m.start() for m in re.finditer(r"\.", row))[:columns] for row in rows}
    assert len(rows) == 4 and len(points) == 1


def test_latex_and_html_pad_the_shorter_decimals():
    table = Table(
        "", ["", "x", "y"], [["a", "1.5", "-10.0 (1 to 2)"], ["b", "0.125", "1.0 (1 to 2)"]]
    )
    assert r"1.5\phantom{00}" in table.as_latex_tabular()
    assert r"\phantom{$-$0}1.0 (1 to 2)" in table.as_latex_tabular()
    assert 'border-right: 2ch solid transparent">1.5<' in table.as_html()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"digits": -1}, "number of decimals"),
        ({"digits": 1.5}, "number of decimals"),
        ({"style": "jornal"}, "Did you mean 'journal'"),
        ({"yname": ["a"]}, "yname must be"),
        ({"alpha": "Pain"}, "by name"),
        ({"style": "journal", "basis": "simplex"}, "not comparisons of arms"),
    ],
)
def test_bad_options(four_arms, options, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        four_arms.summary(**options)


def test_a_caption_and_a_label(results):
    summary = results.summary(style="journal")
    text = summary.as_latex(caption="50% & more", label="tab:my_effects")
    assert "\\caption{50\\% \\& more}\n\\label{tab:my_effects}" in text
    assert r"\caption{Effect on y: b vs a}" in summary.as_latex(label="t")
    assert "caption" not in summary.as_latex()
    with pytest.raises(InputError, match="cannot be a LaTeX label"):
        summary.as_latex(label="a}b")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_line(four_arms, tmp_path):
    xname = {"x1": "baseline_cd4_count_in_cells_per_cubic_millimetre (μL, θ ≥ 5%)"}
    tables = [
        four_arms.summary(style=style, xname=xname, yname="HbA₁c & $").as_latex("A #1", style)
        for style in ("full", "journal")
    ]
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text("\n".join([start, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert b"Overfull" not in log


def test_edits_to_a_summary_show(results):
    summary = results.summary()
    table = summary.tables[1]
    table.title, table[1][0].data = "Mine", "Baseline"
    del table[2]
    table.append(["Extra", "1.0"])
    del summary.tables[0]
    summary.tables.append(SimpleTable([[3.5]], ["head"], ["<stub>"]))
    summary.add_extra_txt(["A remark."])
    for form in FORMATS:
        text = getattr(summary, form)()
        assert all(one in text for one in ("Mine", "Baseline", "Extra", "3.5", "A remark.", "sum"))
        assert "sex" not in text and "Method" not in text
    assert "&lt;stub&gt;" in summary.as_html()
    assert next(csv.reader(io.StringIO(table.as_csv()))) == ["Mine"]


def test_a_variable_is_renamed_wherever_it_appears():
    columns = {
        "age": "Age",
        "sex[T.m]": "Sex: m",
        "center(age):C(sex, Treatment('age'))[T.f]": "center(Age) × Sex: f",
        "C(sex, levels=['f', 'm'])[T.m]": "Sex: m",
        "C(sex, Sum)[S.f]": "C(Sex, Sum)[S.f]",
        "bs(age, df=3)[0]": "bs(Age, df=3)[0]",
        "Q('a b')": "AB",
        "stage[T.age]:page": "stage[T.age]:page",
    }
    xname = {"age": "Age", "sex": "Sex", "a b": "AB"}
    assert relabelled(columns, list(columns), xname) == list(columns.values())


def test_the_header_counts_by_arm():
    trial = make_trial(120, [0, 1]).assign(site=lambda d: d.site % 20 + 20 * d.arm)
    trial.loc[trial.index[trial.arm == 1][:3], "x1"] = np.nan
    trial.loc[trial.index[trial.arm == 0][:1], "arm"] = np.nan
    results = known_model(trial, groups="site").fit(cov_type="CR2")
    header, used = facts(results.summary()), trial.dropna()
    assert header["Rows"].endswith("(0 in arm = 0, 3 in arm = 1, 1 in none of these arms)")
    low, high = used.groupby("arm").site.nunique()
    assert header["Groups"] == f"{low + high} clusters ({low} in arm = 0, {high} in arm = 1)"
    assert "CR2" in header["Covariance"]
    assert f"F(2, {results.test_heterogeneity().df_denom:.1f})" in header["Heterogeneity"]
    table = results.summary().tables[1]
    assert table.title == "Effect of arm = 1 vs arm = 0"
    df = np.ravel(results.t_test("x1").df_denom)[0]
    assert dict(zip(table.data[0], table.data[2], strict=True))["df"] == f"{df:.1f}"


def test_a_learner_without_weights_is_noted(results):
    learned = known_model(make_trial(), main_effect=KNeighborsRegressor(), repeats=1).fit()
    assert "cannot take sample_weight" in learned.summary().extra_txt
    assert "sample_weight" not in results.summary().extra_txt


def test_contrasts_side_by_side_are_headed_by_their_arms(four_arms):
    table = summary_col([four_arms.contrast(arm) for arm in "bc"]).tables[0]
    assert list(table.columns) == ["y: b vs a", "y: c vs a"]
    with pytest.warns(SDLearnWarning, match="not comparisons of arms"):
        assert "simplex axes, not arms" in summary_col([four_arms]).as_text()


def test_ratios_are_shown_as_ratios(model):
    results, lasso = as_ratios(model).fit(), as_ratios(model).fit_regularized(0.01)
    logs = results.summary_frame().set_index("term").loc["x1"]
    ratios = np.exp(logs[["coef", "ci_lower", "ci_upper"]].to_numpy(float))
    head, *rows = results.summary(digits=3).tables[1].data
    row = next(row for row in rows if row[0] == "x1")
    assert head[1:3] == ["risk ratio", "std err of log"]
    assert [row[1], *row[5:], row[2]] == [f"{x:.3f}" for x in (*ratios, logs.std_err)]
    journal = str(results.summary(style="journal", digits=2))
    assert (
        "Risk ratio (95% CI)" in journal and "{:.2f} ({:.2f} to {:.2f})".format(*ratios) in journal
    )
    assert "730" in journal and "Cox" not in journal
    assert facts(results.summary())["Nuisance"].endswith("; censoring: Cox")
    assert ["x1", f"{np.exp(lasso.params.x1):.2f}"] in lasso.summary(digits=2).tables[1].data

    forest = results.plot_coefficients(standardize=False).axes[0]
    assert forest.get_xscale() == "log" and "above 1 favours b" in forest.get_xlabel()
    points, null = forest.lines[-2:]
    assert_allclose(points.get_xdata(), np.exp(results.params))
    assert list(null.get_xdata()) == [1, 1]
    curve = results.plot_effect("x1").axes[0]
    grid, values = curve.lines[0].get_data()
    assert curve.get_yscale() == "log"
    assert_allclose(np.diff(np.log(values)) / np.diff(grid), results.params.x1)
    plt.close("all")


def test_results_without_rows_print_in_every_style(results, tmp_path):
    results.save(tmp_path / "r", remove_data=True)
    loaded = sdlearn.load(tmp_path / "r")
    for style in ("full", "journal"):
        options = {"style": style, "yname": "Pain", "digits": 2}
        assert str(loaded.summary(**options)) == str(results.summary(**options))


def test_values_and_validation_take_the_same_options():
    trial = make_trial(240, [0, 1])
    results = known_model(trial, "y ~ x1", cv=2, repeats=1).fit()
    comparison, validation = sdlearn.compare({"fit": results, "none": 0}), results.validate()
    options = {"style": "journal", "digits": 1, "yname": "Pain"}
    summary = comparison.summary(**options)
    row = comparison.summary_frame().loc["all 1"]
    cell = f"{row.value:.1f} ({row.ci_lower:.1f} to {row.ci_upper:.1f})"
    assert ["all arm = 1", cell] in summary.tables[0].data
    assert (
        "so its value is that arm's. It is worse than giving everyone arm = 1" in summary.extra_txt
    )
    group, table = validation.calibration.loc[1], validation.summary(**options).tables[0]
    cell = f"{group.observed:.1f} ({group.ci_lower:.1f} to {group.ci_upper:.1f})"
    assert table.data[1] == ["group 1", f"{group.n:.0f}", f"{group.predicted:.1f}", cell]
    assert "Mean Pain" in comparison.plot(yname="Pain").axes[0].get_xlabel()
    assert "on Pain" in validation.plot_calibration(yname="Pain").axes[0].get_xlabel()
    plt.close("all")


def test_a_label_can_be_reworded_and_nothing_else_changes(model, monkeypatch, tmp_path):
    def printed(results):
        figure = results.average_effect().plot()
        note = " ".join(
            one.get_text() for one in figure.findobj(lambda one: hasattr(one, "get_text"))
        )
        return " ".join(f"{results.summary(style='journal')} {note}".lower().split())

    model.fit().save(tmp_path / "fit.sdl")
    before = printed(model.fit())
    for topic in Topic:
        monkeypatch.setattr(topic, "_value_", topic.value.upper())
    assert "ADJUSTED FOR" in str(model.fit().summary())
    assert printed(model.fit()) == printed(sdlearn.load(tmp_path / "fit.sdl")) == before
