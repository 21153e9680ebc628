import numpy as np
import pytest

import sdlearn
from sdlearn.exceptions import InputError, InputTypeError
from tests.trials import make_trial, quick_model

FAST = {"variance": None, "repeats": 1}
TRIAL = make_trial(300, "abc")


def versions(m=3):
    rng = np.random.default_rng(0)
    return [TRIAL.assign(x1=TRIAL.x1 + (TRIAL.x3 > 0.4) * rng.normal(size=300)) for _ in range(m)]


@pytest.fixture(scope="module")
def fits():
    return [quick_model(one, "y ~ x1 + sex", **FAST).fit() for one in versions()]


def assert_rubin(pooled, frames, column, link=lambda x: x):
    values = np.array([link(one[column]) for one in frames])
    within = np.mean([one.std_err**2 for one in frames], axis=0)
    np.testing.assert_allclose(link(pooled[column]), values.mean(axis=0))
    np.testing.assert_allclose(pooled.std_err**2, within + 4 / 3 * values.var(axis=0, ddof=1))


def test_contrasts_and_predictions(fits):
    pooled, contrasts = sdlearn.pool(fits), [one.contrast("c", "b") for one in fits]
    for found in (pooled.contrast("c", "b"), sdlearn.pool(contrasts)):
        assert_rubin(found.summary_frame(), [one.summary_frame() for one in contrasts], "coef")
    np.testing.assert_allclose(pooled.predict(TRIAL), sum(one.predict(TRIAL) for one in fits) / 3)
    assert pooled.f_test("x1:u1 = 0").pvalue == pytest.approx(pooled.pvalues["x1:u1"])
    with pytest.raises(InputError, match="one set of rows"):
        pooled.value()


def test_effect_tables_pool_ratios_as_logs(fits):
    pooled = sdlearn.pool(fits)
    for ask in (lambda x: x.average_effect("ratio"), lambda x: x.subgroup_effects("sex", "ratio")):
        parts, frame = list(map(ask, fits)), ask(pooled).summary_frame()
        assert_rubin(frame, [one.summary_frame() for one in parts], "effect", np.log)
        assert sdlearn.pool(parts).summary_frame().equals(frame)


@pytest.mark.filterwarnings("ignore:Some imputations:sdlearn.exceptions.BiasWarning")
def test_copies_of_one_fit_change_next_to_nothing(fits):
    alone, pooled = (
        x.subgroup_effects("sex").summary_frame() for x in (fits[0], sdlearn.pool([fits[0]] * 3))
    )
    for column in ("ci_lower", "pvalue_interaction"):
        np.testing.assert_allclose(pooled[column], alone[column], atol=1e-3)


def test_an_imputed_variable_is_cut_at_common_tertiles(fits):
    frame = sdlearn.pool(fits).subgroup_effects("x1").summary_frame()
    assert frame.n.tolist() == pytest.approx([100] * 6)
    with pytest.raises(InputError, match="same points"):
        sdlearn.pool([one.subgroup_effects("x1") for one in fits])


def test_centring_on_an_imputed_column_changes_no_prediction(fits, tmp_path):
    centred = [quick_model(one, "y ~ standardize(x1) + sex", **FAST).fit() for one in versions()]
    pooled = sdlearn.pool(centred)
    pooled.save(tmp_path / "pooled.sdl", remove_data=True)
    loaded = sdlearn.load(tmp_path / "pooled.sdl")
    np.testing.assert_allclose(loaded.predict(TRIAL), sdlearn.pool(fits).predict(TRIAL))
    assert loaded.summary().as_text() == pooled.summary().as_text()
    splines = [quick_model(one, "y ~ cr(x1, df=4) - 1", **FAST).fit() for one in versions(2)]
    with pytest.raises(InputError, match="knots"):
        sdlearn.pool(splines)


def test_few_clusters_bound_the_degrees_of_freedom():
    parts = [quick_model(one, groups=one.site % 8, **FAST).fit() for one in versions(2)]
    assert (sdlearn.pool(parts).missing_information.df < 7).all()


def test_what_cannot_be_pooled_is_refused(fits):
    lasso = quick_model(TRIAL, **FAST).fit_regularized(0.05)
    for given, message in [
        (fits[0], "list"),
        (fits[:1], "at least two"),
        ([fits[0], fits[1].contrast("b")], "one kind"),
        ([fits[0], fits[1].get_robustcov_results("HC0")], "cov_type"),
        ([fits[0], lasso.post_selection()], "terms"),
        ([fits[0].contrast("b"), fits[1].contrast("c")], "contrast"),
        ([fits[0].average_effect(), fits[1].average_effect("ratio")], "scale"),
        ([lasso, lasso], "debiased"),
        ([lasso.post_selection("split")] * 2, "model of its own"),
        ([sdlearn.pool(fits)] * 2, "already"),
    ]:
        with pytest.raises((InputError, InputTypeError), match=message):
            sdlearn.pool(given)
