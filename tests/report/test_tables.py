import csv
import io
import re
from functools import cache
from xml.etree import ElementTree

import maketables
import pytest
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import sdlearn
import sdlearn.formula.api as sdf
from tests.trials import design, make_trial, quick_model

ARMS = ["<b>", "50%", "=SUM(A1)"]


def awkward_summaries():
    trial = make_trial(300, ARMS)
    exog = design(trial, "x1", "x2").set_axis(["[const]", "a_b^2", "{x}"], axis=1)
    model = sdlearn.SDLearning(
        trial.y.rename("$y$ & \\z"), exog, trial.arm, main_effect=trial.m, variance=trial.v
    )
    plain, lasso = model.fit(), model.fit_regularized(0.01, group=False)
    results = {
        "plain": plain,
        "contrast": plain.contrast("<b>"),
        "penalised": lasso,
        "value": plain.value(),
        "comparison": sdlearn.compare({"@rule": plain, "-1+1": "<b>"}),
        "validation": plain.validate(arm="<b>"),
        **{method: lasso.post_selection(method) for method in ("debiased", "selective", "split")},
    }
    return {name: one.summary() for name, one in results.items()}


@pytest.fixture(scope="module")
def summaries():
    return awkward_summaries()


def test_text(summaries):
    for summary in summaries.values():
        assert isinstance(summary, Summary)
        assert all(arm in summary.as_text() for arm in ARMS)


def test_html(summaries):
    for summary in summaries.values():
        page = ElementTree.fromstring(f"<p>{summary._repr_html_().replace('<br>', '')}</p>")
        assert {node.tag for node in page.iter()} == {"p", "table", "caption", "tr", "th", "td"}
        assert "<b>" in "".join(page.itertext())


def test_latex(summaries):
    for summary in summaries.values():
        assert r"\textless{}b\textgreater{}" in summary.as_latex()
        assert r"\$y\$ \& \textbackslash{}z" in summary.as_latex()
        assert not re.search(r"(?<!\\)[%_^<>]", summary.as_latex())
    for escaped in (r"a\_b\textasciicircum{}2", r"\{x\}", "{[}const{]}"):
        assert escaped in summaries["plain"].as_latex()


def test_csv(summaries):
    cells = {
        cell
        for summary in summaries.values()
        for row in csv.reader(io.StringIO(summary.as_csv()))
        for cell in row
    }
    assert {"'=SUM(A1)", "'@rule", "'-1+1", "a_b^2"} <= cells
    starting_formulas = [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert starting_formulas
    assert all(float(cell) <= 0 for cell in starting_formulas)


@cache
def side_by_side(kind):
    if kind == "methods":
        trial = make_trial()
        models = [
            sdf.dlearning("y ~ x1 + x2", trial, "arm"),
            sdf.rdlearning("y ~ x1", trial, "arm"),
        ]
        return [model.fit() for model in [*models, quick_model(trial)]]
    model = quick_model(make_trial(360, "abc"))
    selective = model.fit_regularized(group=False).post_selection("selective")
    return [model.fit().contrast("b"), model.fit().contrast("c", "b"), selective.contrast("c")]


@pytest.mark.parametrize("kind", ["methods", "contrasts"])
@pytest.mark.parametrize(
    "render",
    [
        lambda fits: summary_col(fits, float_format="%.3f", stars=True).as_text(),
        lambda fits: Stargazer(fits).render_latex(),
        lambda fits: maketables.ETable(fits, coef_fmt="b:.3f \n (se:.3f)").make(type="tex"),
    ],
    ids=["summary_col", "stargazer", "maketables"],
)
def test_table_packages(render, kind):
    fits = side_by_side(kind)
    text = render(fits)
    for fit in fits:
        assert f"{fit.params['x1']:.3f}" in text
        assert f"({fit.bse['x1']:.3f})" in text
