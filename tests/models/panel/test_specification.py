import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import unifinf as uif
from tests.models.panel.panels import autoregression, dummies, panel, residualized, simulate, words


class NaiveArellanoBond:
    """y ~ lag(y) + x in differences, by the matrices of Arellano and Bond's section 2 and 3."""

    def __init__(self, rows, time_effects):
        keys = list(zip(rows["id"], rows["t"]))
        past = rows["past"] - rows["past"].mean()
        values = dict(zip(keys, np.column_stack([rows["y"], past, rows["x"]])))
        self.used = [(i, t) for i, t in keys if (i, t - 1) in values]
        changes = np.array([values[i, t] - values[i, t - 1] for i, t in self.used])
        self.y, self.x, (entity, time) = changes[:, 0], changes[:, 1:], np.transpose(self.used)
        lags = [[values.get((i, t - k), np.zeros(3))[1] for k in (1, 2, 3)] for i, t in self.used]
        self.z, self.members = np.column_stack([lags, self.x[:, 1]]), dummies(entity)
        if time_effects:
            self.z, self.x = np.hstack([self.z, dummies(time)]), np.hstack([self.x, dummies(time)])
        gaps = np.abs(time[:, None] - time)
        omega = (entity[:, None] == entity) * (2 * (gaps == 0) - (gaps == 1))
        self.to_params = self.estimator(np.linalg.inv(self.z.T @ omega @ self.z))
        self.resid = self.y - self.x @ self.to_params @ self.z.T @ self.y
        self.scores = self.members.T @ (self.z * self.resid[:, None])

    def estimator(self, weight):
        cross = self.x.T @ self.z
        return np.linalg.solve(cross @ weight @ cross.T, cross @ weight)

    def hansen(self):
        weight = np.linalg.inv(self.scores.T @ self.scores)
        total = self.z.T @ (self.y - self.x @ self.estimator(weight) @ self.z.T @ self.y)
        return total @ weight @ total

    def m(self, order):
        resid = dict(zip(self.used, self.resid))
        earlier = np.array([resid.get((i, t - order), 0) for i, t in self.used])
        products, slope = self.members.T @ (earlier * self.resid), earlier @ self.x
        cov = self.to_params @ self.scores.T @ self.scores @ self.to_params.T
        variance = (
            products @ products - 2 * slope @ self.to_params @ self.scores.T @ products + slope @ cov @ slope
        )
        return products.sum() / np.sqrt(variance)


@pytest.mark.parametrize("time_effects", [False, True])
def test_both_tests_follow_arellano_and_bond(time_effects, monkeypatch):
    monkeypatch.setattr("unifinf.models.panel.instrumental._BLOCK_ELEMENTS", 1)  # several blocks
    data = simulate(300, 8, curve=lambda y: 0.4 * y, missing=0.08)
    res = panel("y ~ lag(y) + x", data, time_effects=time_effects).fit(method="iv")
    naive, hansen = NaiveArellanoBond(data.loc[res.resid.index], time_effects), res.overid_test()
    assert (hansen.statistic, hansen.df) == (pytest.approx(naive.hansen()), 2)
    assert hansen.pvalue == pytest.approx(stats.chi2(2).sf(naive.hansen()))
    for order in (1, 2, 3):
        # The residuals are net of least-squares time effects, which differ a little from those of GMM.
        test = res.serial_test(order)
        assert test.statistic == pytest.approx(naive.m(order), abs=0.05 if time_effects else 1e-8)
        assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(test.statistic)))


@pytest.mark.filterwarnings("ignore:The moment conditions contradict")
@pytest.mark.parametrize("formula", ["y ~ lag(y) + x", "y ~ s(lag(y), nbins=2) + x"])
@pytest.mark.parametrize("method", ["gmm", "iv"])
def test_both_tests_tell_serially_correlated_errors_from_white_noise(formula, method):
    white, moving = (
        panel(formula, autoregression(0.4, 2000, 8, slope=1, moving_average=theta)).fit(method=method)
        for theta in (0, 0.5)
    )
    assert white.serial_test(1).pvalue < 1e-6 < 0.01 < white.serial_test().pvalue
    assert white.overid_test().pvalue > 0.01 and "AR(1) should reject" in words(white)
    assert max(moving.serial_test().pvalue, moving.overid_test().pvalue) < 1e-4
    assert "AR(2) and Hansen J reject at 5%" in words(moving)
    assert f"{white.overid_test().statistic:.3f}" in words(white) and "Hansen J" in repr(white.overid_test())


def test_what_cannot_be_tested_is_explained():
    short = panel("y ~ lag(y)", autoregression(0.3, 500, 2)).fit()
    within = panel("y ~ lag(y)", autoregression(0.3, 50, 12)).fit(method="within")
    for test, message in [
        (short.serial_test, "4 consecutive periods"),
        (short.overid_test, "more instruments than coefficients"),
        (within.overid_test, "no instruments"),
        (lambda: within.serial_test(0), "at least 1"),
        (lambda: within.serial_test(500), "502 consecutive"),
    ]:
        with pytest.raises(ValueError, match=message):
            test()
    assert "AR(2) test needs entities with 4" in words(short) and "Arellano-Bond AR(2)" in words(within)


@pytest.mark.parametrize("method", ["gmm", "iv", "within"])
def test_long_run_effects_are_the_delta_method(method):
    data = autoregression(0.5, 300, 12, slope=1).assign(w=lambda d: np.sin(d["id"] * d["t"]))
    res = panel("y ~ lag(y) + lag(y, 2) + x + lag(x) + w", data).fit(method=method)

    def effects(b):
        return np.array([b[2] + b[3], b[4]]) / (1 - b[0] - b[1])

    b, frame = res.params.to_numpy(), res.long_run_effects(alpha=0.1)
    gradient = np.column_stack([(effects(b + step) - effects(b - step)) / 2e-6 for step in 1e-6 * np.eye(5)])
    assert list(frame.index) == ["x", "w"]
    assert_allclose(frame["coef"], effects(b))
    assert_allclose(frame["se"] ** 2, np.diag(gradient @ res.cov_params().to_numpy() @ gradient.T), rtol=1e-6)
    assert_allclose(frame["upper"], frame["coef"] + stats.norm.ppf(0.95) * frame["se"])
    assert abs(frame["coef"]["x"] - 2) < 3 * frame["se"]["x"]
    assert "Long-run effect" in words(res) and f"x {frame['coef']['x']:.4f}" in words(res)


@pytest.mark.parametrize("formula", ["diff(y) ~ lag(y) + lag(x) + diff(x)", "I(y + 5) ~ past + x + lag(x)"])
def test_long_run_effects_do_not_depend_on_how_the_model_is_written(formula):
    data = autoregression(0.5, 300, 8, slope=1).assign(past=lambda d: d.groupby("id")["y"].shift())
    expected = panel("y ~ lag(y) + x + lag(x)", data).fit().long_run_effects()
    assert_allclose(panel(formula, data).fit().long_run_effects(), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    "terms", ["s(lag(y), nbins=1) + x", "lag(y) * x", "past + I(past**2) + x", "lag(y)", "x"]
)
def test_long_run_effects_need_a_linear_lag_and_another_regressor(terms):
    res = panel(f"y ~ {terms}", simulate(200, 8, curve=lambda y: 0.3 * y)).fit()
    with pytest.raises(ValueError, match="only linearly"):
        res.long_run_effects()
    assert "Long-run" not in words(res)


def test_long_run_effects_are_unbounded_at_a_unit_root():
    with pytest.warns(uif.InferenceWarning, match="unit root"):
        res = panel("y ~ lag(y) + x", autoregression(1, 100, 10, slope=1, start=0.0)).fit()
    with pytest.warns(uif.InferenceWarning, match="no bound"):
        assert np.isinf(res.long_run_effects()[["lower", "upper"]]).all(axis=None)
    assert "no bound on the long-run effects" in words(res) and "Long-run effect " not in words(res)


@pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")
@pytest.mark.parametrize(
    "options", [{}, {"method": "iv"}, {"method": "within"}, {"bias_correction": None}], ids=str
)
def test_the_within_r_squared_is_a_squared_correlation_in_every_table(options):
    data = autoregression(0.6, 500, 4).assign(past=lambda d: d.groupby("id")["y"].shift()).dropna()
    res = panel("y ~ past", data).fit(**options)
    y, past = residualized(data[["y", "past"]].to_numpy(), dummies(data["id"])).T
    expected = np.corrcoef(y, past)[0, 1] ** 2
    assert (res.rsquared, res.rsquared_within) == pytest.approx((expected, expected))
    assert (res.ssr > y @ y) == ("bias_correction" not in options)  # where 1 - SSR / TSS is negative
    for text in (
        summary_col([res], float_format="%.3f").as_text(),
        uif.table([res], tablefmt="text"),
        words(res),
    ):
        assert f"{expected:.3f}" in text[text.index("R-squared") :][:40]


def test_persistence_and_average_slope_are_two_averages_of_a_curves_slope():
    data = simulate(300, 6, curve=lambda y: 1.2 * np.tanh(y))
    res = panel("y ~ s(lag(y))", data).fit()
    rows = data.loc[res.resid.index].sort_values("past")
    curve, slope = (res.band(grid=rows["past"], deriv=d, nsims=100).to_frame()["center"] for d in (0, 1))
    pair = pd.DataFrame({"past": rows["past"], "curve": curve.to_numpy()})
    past, fitted = (pair - pair.groupby(rows["id"]).transform("mean")).to_numpy().T
    assert f"Persistence: {past @ fitted / (past @ past):.3f}" in words(res)
    assert res.get_margeff().margeff == pytest.approx([slope.mean()])
    assert "straight line nearest to the curve" in words(res)
