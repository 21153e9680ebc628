import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from sdlearn import DLearning
from tests.trials import design, known_model, make_trial

ARMS = ["_a", r"$\nope$", "c"]


@pytest.fixture(scope="module")
def fits():
    model = known_model(make_trial(300, ARMS), "y ~ x1 + x2 + sex")
    return model.fit(), model.fit_regularized(group=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("plot", "text"),
    [
        (lambda fit, _, ax: fit.plot_coefficients(ax=ax), "x1 (per SD)"),
        (lambda fit, _, ax: fit.plot_effect("x1", ax=ax), "_a vs"),
        (lambda fit, _, ax: fit.plot_effect("sex", "c", ax=ax), "sex = m"),
        (lambda fit, _, ax: fit.plot_variance(ax=ax), "After weighting"),
        (lambda fit, _, ax: fit.plot_weights(ax=ax), "_a"),
        (lambda fit, _, ax: fit.plot_overlap("c", ax=ax), "receiving c"),
        (lambda fit, _, ax: fit.plot_value(ax=ax), "all _a"),
        (lambda fit, _, ax: fit.plot_calibration(arm="c", ax=ax), "Predicted effect on y"),
        (lambda fit, _, ax: fit.plot_qini(arm="c", ax=ax), "Qini: c vs"),
        (lambda fit, _, ax: fit.validate(arm="c").plot_toc(ax), "TOC"),
        (lambda _, lasso, ax: lasso.plot_path(ax), "x1, c vs"),
        (lambda _, lasso, ax: lasso.plot_cv(ax), "chosen penalty"),
        (lambda _, lasso, ax: lasso.post_selection("selective").plot_coefficients(ax=ax), "x1"),
    ],
)
def test_each_plot_draws_with_the_users_labels(fits, plot, text):
    figure, ax = plt.subplots()
    assert plot(*fits, ax) is figure
    figure.canvas.draw()
    assert any(text in label.get_text() for label in figure.findobj(plt.Text))


def test_the_effect_curve_is_the_mean_prediction(trial):
    results = known_model(trial, "y ~ x1 * x2 + I(x1**2)").fit()
    grid, curve = results.plot_effect("x1").axes[0].lines[0].get_data()
    assert_allclose(curve[::20], [results.predict(trial.assign(x1=x)).mean() for x in grid[::20]])


def test_array_models_and_errors(trial):
    results = DLearning(trial.y, design(trial, "x1").to_numpy(), list(trial.arm)).fit()
    assert results.plot_effect("x1").axes[0].get_xlabel() == "x1"
    with pytest.raises(ValueError, match="not a covariate of the rule"):
        results.plot_effect("age")
    with pytest.raises(ValueError, match="no variance model"):
        results.plot_variance()


def texts(figure):
    return " ".join(" ".join(label.get_text().split()) for label in figure.findobj(plt.Text))


@pytest.mark.parametrize(("maximize", "side"), [(True, "above"), (False, "below")])
def test_plots_take_the_summarys_labels_and_say_what_is_better(trial, maximize, side):
    results = known_model(trial, maximize=maximize).fit()
    labels = {"xname": {"x1": "Age"}, "yname": "Pain"}
    forest = texts(results.plot_coefficients(**labels))
    assert "Change in the effect" in forest
    for text in (forest, texts(results.plot_effect("x1", **labels))):
        assert f"Effect on Pain ({side} 0 favours b)" in text
        assert "Age" in text and "x1" not in text


def test_no_axis_runs_out_to_a_lone_outlier(trial):
    trial.loc[0, "x1"], trial.loc[1, "v"], trial.loc[2, "v"] = 40, 1e-3, 900
    results = known_model(trial).fit()
    for figure in (results.plot_effect("x1"), results.plot_weights(), results.plot_variance()):
        assert figure.axes[0].get_xlim()[1] < 3
        assert "beyond the axis" in figure.axes[0].get_xlabel()


def test_the_path_is_of_arm_against_arm(three_arms):
    lasso = known_model(three_arms, "y ~ x1", cv=2, repeats=1).fit_regularized(group=False)
    lines = lasso.plot_path().axes[0].lines
    at = list(lines[0].get_xdata()).index(lasso.alpha)
    slopes = (lasso.predict({"x1": [1.0]}) - lasso.predict({"x1": [0.0]})).iloc[0]
    drawn = sorted(line.get_ydata()[at] for line in lines[:2])
    assert_allclose(drawn, sorted(slopes * three_arms.x1.std(ddof=0)))


def test_long_labels_stay_inside_the_figure():
    arms = [f"Zidovudine plus didanosine, {dose} mg twice daily" for dose in (100, 200, 300, 400)]
    results = known_model(make_trial(300, arms)).fit()
    labels = {"xname": {"x1": "baseline_cd4_count_" * 3}, "yname": "change in the count " * 3}
    single = results.plot_effect("x1", arms[1], **labels)
    for figure in (
        results.plot_coefficients(**labels),
        results.plot_effect("x1", **labels),
        single,
    ):
        figure.draw_without_rendering()
        ax = figure.axes[0]
        assert ax.get_position().width > 0.3
        side = [ax.yaxis.label] if ax.get_ylabel() else ax.get_yticklabels()
        titles = [one for one in ax.findobj(plt.Text) if "intervals" in one.get_text()]
        for part in filter(None, (ax.xaxis.label, ax.get_legend(), *titles, *side)):
            assert all(figure.bbox.contains(*xy) for xy in part.get_window_extent().corners())
