from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.trials import make_trial, quick_model

LONG = "a dose of $5 to $10 that is taken twice a day with food"


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def fitted(arms, **options):
    trial = make_trial(400, arms)
    trial["y"] = trial.y > 3
    return quick_model(trial, "y ~ x1 + sex", variance=None, repeats=1, **options).fit()


@pytest.mark.parametrize("maximize", [True, False])
def test_the_plot_shows_the_table(maximize):
    found = fitted("ab", maximize=maximize).subgroup_effects("sex", "ratio")
    (ax,), frame = found.plot().axes, found.summary_frame()
    assert ax.get_xscale() == "log"
    drawn = [one.get_segments()[0][:, 0] for one in ax.collections]
    np.testing.assert_allclose(drawn, frame[["ci_lower", "ci_upper"]])
    texts = {one.get_text(): one for one in ax.texts}
    assert f"{frame.pvalue_interaction[0]:.3f}" in texts
    assert any(text.startswith(f"{frame.events_arm[0]:.0f}/{frame.n_arm[0]} ") for text in texts)
    assert (texts["Favours b"].xyann[0] > 0) == maximize


def test_long_labels_neither_overlap_nor_leave_the_figure():
    found = fitted(["a", "b", "c", LONG]).subgroup_effects("sex")
    figure = found.plot(xname={"sex": LONG}, yname=LONG)
    boxes = [one.get_window_extent() for one in figure.axes[0].texts if one.get_text() not in "⟵⟶"]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert len(found.plot(ax=plt.subplots()[1], arm="c").axes[0].collections) == 2
