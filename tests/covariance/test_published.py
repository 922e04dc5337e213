"""params, bse and cov_params() against statsmodels on the same design."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance

import unifinf as uif
from tests.simulated import dense_design, panel

DATA = panel()
G, T = DATA["g"].to_numpy(), DATA["t"].to_numpy()
FORMULA = "y ~ s(x, nbins=4) + w1 + w2"
CASES = [
    *((kind, None) for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3")),
    ("HAC", {"maxlags": 0}),
    ("HAC", {"maxlags": 5}),
    ("HAC", {"maxlags": 70, "use_correction": True}),
    ("HAC", {"maxlags": 3, "kernel": "uniform"}),
    ("HAC", {"maxlags": 3, "weights_func": sandwich_covariance.weights_uniform}),
    ("cluster", {"groups": G}),
    ("cluster", {"groups": G, "use_correction": False, "df_correction": False}),
    ("cluster", {"groups": np.column_stack([G, T])}),
    ("cluster", {"groups": np.column_stack([G, T // 4])}),
    ("hac-panel", {"groups": G, "maxlags": 3}),
    ("hac-panel", {"time": T, "maxlags": 3, "use_correction": "cluster"}),
    ("hac-panel", {"groups": G, "maxlags": 3, "use_correction": False}),
    ("hac-groupsum", {"time": T, "maxlags": 3}),
    ("hac-groupsum", {"time": T, "maxlags": 2, "use_correction": "hac"}),
]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("cov_type", "cov_kwds"), CASES)
def test_equals_statsmodels(cov_type, cov_kwds, weighted):
    design, _ = dense_design(DATA, 3, 4, [0.5])
    weights = DATA["wt"] if weighted else None
    theirs = sm.WLS(DATA["y"].to_numpy(), design, weights=DATA["wt"].to_numpy() if weighted else 1.0).fit(
        cov_type=cov_type, cov_kwds=dict(cov_kwds or {}), use_t=True
    )
    ours = uif.series(FORMULA, DATA, weights=weights).fit(cov_type, cov_kwds, use_t=True)
    assert_allclose(ours.params, theirs.params, rtol=1e-8)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8, atol=1e-12)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-8)
    assert_allclose(
        [ours.rsquared, ours.rsquared_adj, ours.df_resid],
        [theirs.rsquared, theirs.rsquared_adj, theirs.df_resid],
    )
    if cov_type != "hac-groupsum":  # statsmodels counts entities there, and we count periods
        assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-6)
        assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-7)


def naive_hac(data, weights, times):
    design, _ = dense_design(data, 3, 4, [0.5])
    scores = design * sm.OLS(data["y"].to_numpy(), design).fit().resid[:, None]
    distance = np.abs(times[:, None] - times)
    kernel = np.append(weights, 0)[np.minimum(distance, len(weights))]
    bread = np.linalg.inv(design.T @ design)
    return bread @ scores.T @ kernel @ scores @ bread


@pytest.mark.parametrize(
    ("kernel", "weights"),
    [
        ("bartlett", [1, 0.75, 0.5, 0.25]),
        ("parzen", [1, 0.71875, 0.25, 0.03125]),
        ("tukey-hanning", [1, 0.5 + 0.5**1.5, 0.5, 0.5 - 0.5**1.5]),
    ],
)
def test_gaps_and_shuffled_rows(kernel, weights):
    data = DATA.assign(time=np.cumsum(np.random.default_rng(1).choice([1, 1, 1, 2, 9], len(DATA))))
    shuffled = data.sample(frac=1, random_state=0)
    res = uif.series(FORMULA, shuffled, time="time").fit("HAC", {"maxlags": 3, "kernel": kernel})
    assert_allclose(res.cov_params(), naive_hac(data, weights, data["time"].to_numpy()), rtol=1e-8)


def test_dropped_rows_are_gaps_only_with_a_time_variable():
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 7 == 3), time=DATA.index)
    kept, weights = data.dropna(), [1, 2 / 3, 1 / 3]
    with_time, without = (
        uif.series(FORMULA, data, time=time).fit("HAC", {"maxlags": 2}) for time in ("time", None)
    )
    assert_allclose(with_time.cov_params(), naive_hac(kept, weights, kept["time"].to_numpy()), rtol=1e-8)
    assert_allclose(without.cov_params(), naive_hac(kept, weights, np.arange(len(kept))), rtol=1e-8)


def test_hac_with_an_entity_stays_within_it():
    shuffled = DATA.sample(frac=1, random_state=0)
    res = uif.series(FORMULA, shuffled, entity="g", time="t").fit("HAC", {"maxlags": 2})
    assert_allclose(res.cov_params(), naive_hac(DATA, [1, 2 / 3, 1 / 3], T + 1000 * G), rtol=1e-8)


def test_long_series_in_several_blocks():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(130_000, 4)), columns=["y", "x", "w1", "w2"])
    theirs = sm.OLS(data["y"].to_numpy(), dense_design(data, 3, 4, [0])[0]).fit(
        cov_type="HAC", cov_kwds={"maxlags": 4}
    )
    assert_allclose(uif.series(FORMULA, data).fit("HAC", {"maxlags": 4}).bse, theirs.bse, rtol=1e-8)


def test_automatic_lags_follow_persistence():
    rng, lags = np.random.default_rng(0), []
    for rho in (0, 0.5, 0.9):
        error = pd.Series(rng.normal(size=1000)).ewm(alpha=1 - rho, adjust=False).mean()
        res = uif.series("y ~ s(x)", {"x": rng.random(1000), "y": error}).fit("HAC")
        assert f"{res.maxlags} (Bartlett, automatic)" in res.summary().as_text()
        lags.append(res.maxlags)
    assert 4 * 10 ** (2 / 9) - 1 <= lags[0] < 12 < lags[1] < 40 < lags[2] <= 200


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        ("HC4", None, "cov_type='HC4' is not one of"),
        ("HAC", {"maxlag": 3}, "Did you mean 'maxlags'"),
        ("HC1", {"groups": "g"}, "has no option 'groups'"),
        ("HAC", {"maxlags": 300}, "must be below the 300 periods"),
        ("HAC", {"kernel": "barlett"}, "Did you mean 'bartlett'"),
        ("HAC", {"time": "t"}, "more than one has t = 0"),
        ("cluster", None, "needs cov_kwds"),
        ("cluster", {"groups": np.zeros(300)}, "at least two clusters"),
        ("hac-panel", {"maxlags": 2}, "needs entity="),
        ("hac-groupsum", {"maxlags": 2}, "needs time="),
    ],
)
def test_bad_options(cov_type, cov_kwds, message):
    with pytest.raises(ValueError, match=message):
        uif.series(FORMULA, DATA).fit(cov_type, cov_kwds)
