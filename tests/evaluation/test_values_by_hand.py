"""Values, their differences, calibration and the Qini curve, on new rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sdlearn
from tests import by_hand
from tests.by_hand import COLUMNS, constant, indicators, t_row
from tests.trials import make_trial, quick_model

DESIGNS = [{}, {"sample_weight": "w"}, {"groups": "site"}, {"sample_weight": "w", "groups": "site"}]
INTERVAL = ["std_err", "ci_lower", "ci_upper"]


def study(seed, arms="ab"):
    trial = make_trial(200, arms, seed)
    return trial.assign(w=np.random.default_rng(seed).uniform(0.5, 3, 200))


def fitted(arms="ab", **options):
    known = {"main_effect": constant(3.0), "propensity": dict.fromkeys(arms, 1 / len(arms))}
    return quick_model(study(0, arms), variance=None, repeats=1, **known, **options).fit()


def units(new, options):
    """Each row's share, the matrix that sums clusters, and the degrees of freedom."""
    w = new.w.to_numpy() if "sample_weight" in options else np.ones(len(new))
    sums = indicators(new.site).T if "groups" in options else np.eye(len(new))
    typical = sums @ w / sums.sum(axis=1)
    return w / w.sum(), sums, typical.sum() ** 2 / (typical @ typical) - 1 if options else np.inf


def covariance_of(parts, w, sums):
    parts = sums @ (parts / (1 - w * (np.ptp(w) > 0))[:, None])
    return parts.T @ parts * len(sums) / (len(sums) - 1)


@pytest.mark.parametrize("options", DESIGNS)
@pytest.mark.parametrize("method", ["aipw", "ipw"])
def test_values_and_their_differences(method, options):
    results, new = fitted("abc", **options), study(1, "abc")
    w, sums, df = units(new, options)
    choices = np.column_stack([results.recommend(new), np.tile(list("abc"), (200, 1))])
    if method == "aipw":
        scores = by_hand.scores(new.y, new.arm, 3.0, 1 / 3)
        outcomes = np.take_along_axis(scores, np.searchsorted(list("abc"), choices.astype(str)), 1)
        shares = np.tile(w[:, None], 4)
    else:
        outcomes = new.y.to_numpy()[:, None]
        shares = w[:, None] * (choices == new.arm.to_numpy()[:, None])
        shares /= shares.sum(axis=0)
    values = np.sum(shares * outcomes, axis=0)
    covariance = covariance_of(shares * (outcomes - values), w, sums)
    found = results.value(new, method)
    rows = t_row(values, covariance.diagonal(), df, 0.1).T
    assert_allclose(found.summary_frame(0.1)[["value", *INTERVAL]], rows[:, [0, 1, 4, 5]])
    assert_allclose(found.shares, [np.mean(choices[:, 0] == arm) for arm in "abc"])

    def variance(first, second):
        return covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]

    # The rows that a pair lacks to fifty apart spread as whole arms do.
    per_row = np.mean([variance(1, 2), variance(1, 3), variance(2, 3)]) / 200
    apart = np.sum(choices[:, 1:] != choices[:, :1], axis=0)
    own, trust = np.array([variance(0, k) for k in (1, 2, 3)]), np.minimum(apart / 50, 1)
    variances = np.maximum(own, trust * own + (1 - trust) * apart * per_row)
    rows = t_row(values[0] - values[1:], variances, df).T
    assert_allclose(found.differences()[["difference", *COLUMNS]], rows)


def test_a_difference_on_few_rows_borrows_the_spread_of_whole_arms():
    results, new = fitted(), study(1)
    chosen = results.recommend(new)
    few = new.index[new.y.sub(3).abs().rank() <= 10]
    other = chosen.mask(chosen.index.isin(few), chosen.map({"a": "b", "b": "a"}))
    found = sdlearn.compare({"fit": results, "other": other}, new).differences()
    gaps = by_hand.scores(new.y, new.arm, 3.0, 0.5) @ [-1, 1]
    own = gaps * (1.0 * (chosen == "b") - (other == "b"))
    variance = 0.2 * own.var(ddof=1) / 200 + 0.8 * 10 * gaps.var(ddof=1) / 200**2
    assert_allclose(found.loc["fit", "other"], t_row(own.mean(), variance))


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("options", DESIGNS[:2])
def test_a_threshold_is_a_cost_in_the_value_and_in_its_error(maximize, options):
    results, new, sign = fitted(maximize=maximize, **options), study(1), 1 if maximize else -1
    w, sums, _ = units(new, options)
    treated = sign * results.predict(new).to_numpy() > 0.2
    net = by_hand.scores(new.y, new.arm, 3.0, 0.5) - [0, sign * 0.2]
    net = np.column_stack([np.where(treated, net[:, 1], net[:, 0]), net])
    errors = np.sqrt(covariance_of(w[:, None] * (net - w @ net), w, sums).diagonal())
    table = results.policy(threshold=0.2).value(new).summary_frame()
    assert_allclose(table[["value", "std_err"]].T, [w @ net, errors])


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("options", DESIGNS)
def test_calibration_and_the_curves(maximize, options):
    results, new = fitted("abc", maximize=maximize, **options), study(1, "abc")
    (w, sums, df), sign = units(new, options), 1 if maximize else -1
    predicted = results.predict(new).eval("c - b").to_numpy()
    gaps = by_hand.scores(new.y, new.arm, 3.0, 1 / 3) @ [0, -1, 1]
    found = results.validate(new, "c", "b", n_groups=4, alpha=0.1)

    members = indicators((stats.rankdata(predicted) - 1) // 50).T
    shares = members * w / (members @ w)[:, None]
    parts = shares * (gaps - (shares @ gaps)[:, None]) @ sums.T / np.sqrt(1 - shares @ sums.T)
    expected = [[50] * 4, shares @ predicted, shares @ gaps, np.linalg.norm(parts, axis=1)]
    assert_allclose(found.calibration[["n", "predicted", "observed", "std_err"]].T, expected)

    order, grid = np.argsort(-sign * predicted), np.arange(1, 101) / 100
    reached, gained = (np.append(0, one[order].cumsum()) for one in (w, sign * w * gaps))
    qini = np.interp(grid, reached, gained) - grid * gained[-1]
    assert_allclose(found.qini.estimate, qini, atol=1e-12)
    assert_allclose(found.toc.estimate, qini / grid, atol=1e-12)
    rows = t_row(np.array([qini.mean(), np.mean(qini / grid)]), found.areas.std_err**2, df, 0.1)
    assert_allclose(found.areas[["area", *COLUMNS]].T, rows)
    # The resampled error of the area is near that of a weighted mean with fixed ranks.
    ranks = np.empty(200)
    ranks[order] = reached[1:] - w[order] / 2
    terms = (0.5 - ranks) * (gaps - w @ gaps)
    plain = np.linalg.norm(sums @ (w * (terms - w @ terms)))
    assert found.areas.std_err["Qini"] == pytest.approx(plain, rel=0.2)
