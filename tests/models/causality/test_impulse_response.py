import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import unifinf as uif


def economy(size=400, seed=0, pull=0.7):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"z": rng.standard_normal(size)}, pd.period_range("1900-01", periods=size, freq="M"))
    data["d"] = 1.0 * (rng.logistic(size=size) < pull * data["z"] - 0.5)
    noise = rng.standard_normal((2, size))
    y = (data["d"] * (2 + data["z"]) + data["z"] + data["z"] ** 2).shift(fill_value=0) + noise[0]
    return data.assign(y=y, other=noise[1])


def fit(data, outcome="y", leads=(1, 2, 3), **options):
    model = uif.causality("d ~ z", data, outcome=outcome, leads=leads, **options)
    return model.fit(moment=1, nsims=19, progress=False)


def transcribed(data, lead, link="logit", periods="all"):
    d, exog = data["d"], sm.add_constant(data["z"])
    p = (sm.Logit if link == "logit" else sm.Probit)(d, exog).fit(disp=False).predict()
    rows = data.assign(
        y=data["y"].shift(-lead), w=(d / p + (1 - d) / (1 - p)) * (p if periods != "all" else 1)
    )
    rows = rows.dropna()
    slope = sm.OLS(rows["y"], sm.add_constant(rows[["d", "z"]])).fit().params["z"]
    return sm.WLS(rows["y"] - slope * rows["z"], sm.add_constant(rows["d"]), rows["w"]).fit().params["d"]


@pytest.mark.parametrize(("link", "periods"), [("logit", "all"), ("probit", "all"), ("logit", "policy")])
def test_the_response_is_the_gap_between_two_weighted_means(link, periods):
    data = economy()
    found = fit(data, link=link).impulse_response(periods=periods, nsims=100).to_frame()
    assert found.index.name == "lead"
    assert_allclose(
        found["center"], [transcribed(data, lead, link, periods) for lead in (1, 2, 3)], rtol=1e-6
    )


def test_the_error_is_that_of_the_stacked_estimating_equations():
    data = economy(6000, pull=0.4)
    d, z, y = data["d"].to_numpy()[:-1], data["z"].to_numpy()[:-1], data["y"].to_numpy()[1:]
    score, line = np.array([0 * z + 1, z]), np.array([0 * z + 1, d, z])

    def moments(b):
        p, adjusted = special.expit(b[:2] @ score), y - b[4] * z
        means = [d / p * (adjusted - b[5] - b[6]), (1 - d) / (1 - p) * (adjusted - b[5])]
        return np.vstack([score * (d - p), line * (y - b[2:5] @ line), means])

    b = np.zeros(7)
    for _ in range(8):
        jacobian = sm.tools.numdiff.approx_fprime(b, lambda b: moments(b).sum(axis=1), centered=True)
        b -= np.linalg.solve(jacobian, moments(b).sum(axis=1))
    se = np.linalg.norm(np.linalg.solve(jacobian, moments(b))[6])
    found = fit(data, leads=1).impulse_response(nsims=100).to_frame()
    # Ours also sums the influences' autocovariances, which are only noise here.
    assert_allclose(found[["center", "se"]].iloc[0], [b[6], se], rtol=0.04)


def test_one_band_holds_all_leads_and_outcomes():
    res = fit(economy(), ["y", "other"])
    both, one = res.impulse_response(nsims=2000), res.impulse_response("y", nsims=2000)
    assert 2.3 < one.critical_value < 2.4 < both.critical_value < 2.65  # Bonferroni's are 2.39 and 2.64
    assert_allclose(both.to_frame().loc["y", ["center", "se"]], one.to_frame()[["center", "se"]])
    assert one.covers([2, 0, 0]) and not one.covers(0)


def test_the_cumulative_response_is_that_of_the_sum():
    data = economy()
    found = fit(data).impulse_response(cumulative=True, nsims=100).to_frame()
    assert_allclose(found["center"][3], transcribed(data.assign(y=data["y"].rolling(3, 1).sum()), 3))
    with pytest.raises(ValueError, match="consecutive leads"):
        fit(data, leads=[1, 4]).impulse_response(cumulative=True)


def test_poor_overlap_names_the_periods():
    data = economy()
    data.loc["1905-01":"1906-06", ["z", "d"]] = -8.0, 0.0
    res = fit(data)
    with pytest.warns(uif.InferenceWarning, match="nearly impossible in 18 .*1905-01 to 1906-06"):
        res.impulse_response(nsims=100)
    assert np.isfinite(res.impulse_response(periods="policy", nsims=100).to_frame()["se"]).all()


def test_neither_saving_nor_the_order_of_rows_changes_it(tmp_path):
    data = economy()
    res = fit(data)
    res.save(tmp_path / "fit")
    expected = pickle.loads(pickle.dumps(res.impulse_response(nsims=100))).to_frame()
    for other in (uif.load(tmp_path / "fit"), fit(data.sample(frac=1, random_state=0))):
        pd.testing.assert_frame_equal(other.impulse_response(nsims=100).to_frame(), expected)


def test_the_figure_has_the_response_and_a_line_at_zero():
    band = fit(economy()).impulse_response(nsims=100)
    (ax,) = band.plot().axes
    assert_allclose(ax.lines[0].get_ydata(), band.to_frame()["center"])
    assert list(ax.lines[-1].get_ydata()) == [0, 0] and (ax.get_xticks() % 1 == 0).all()
    assert ax.get_ylabel() == "effect of d on y"
