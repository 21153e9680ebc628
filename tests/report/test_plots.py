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
        (lambda _, lasso, ax: lasso.plot_path(ax), "x1:u"),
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
