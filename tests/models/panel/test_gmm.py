import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import unifinf as uif
from tests.models.panel.panels import autoregression, dummies, panel, simulate, words


def naive_forward(rows, predetermined, exogenous, time_effects):
    """Two-stage least squares on the forward deviations, row by row."""
    rows = rows.sort_values(["id", "t"])
    fixed = rows[exogenous].to_numpy()
    fixed = np.hstack([fixed, dummies(rows["t"])[:, 1:]]) if time_effects else fixed
    table = np.column_stack([rows["y"], rows[predetermined] - rows[predetermined].mean(), fixed])
    deviations, instruments, count = [], [], len(predetermined)
    for places in rows.groupby("id").indices.values():
        own = table[places]
        for t in range(len(own) - 1):
            factor, so_far = np.sqrt(1 - 1 / (len(own) - t)), own[: t + 1, 1 : count + 1].mean(axis=0)
            deviations.append(factor * (own[t] - own[t + 1 :].mean(axis=0)))
            past = factor * np.r_[own[t, 1 : count + 1] - so_far, so_far / (t + 1)]
            instruments.append(np.r_[past, deviations[-1][count + 1 :]])
    y, x, z = np.array(deviations)[:, 0], np.array(deviations)[:, 1:], np.array(instruments)
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    return np.linalg.solve(fitted.T @ x, fitted.T @ y)[: count + len(exogenous)]


@pytest.mark.parametrize("time_effects", [False, True])
def test_without_a_linear_lag_it_is_two_stage_least_squares_in_forward_deviations(time_effects):
    data = simulate(200, 7, missing=0.1).assign(bent=lambda d: np.tanh(d["past"]))
    res = panel("y ~ bent + x", data, time_effects=time_effects, predetermined="bent").fit(method="gmm")
    assert_allclose(res.params, naive_forward(data.loc[res.resid.index], ["bent"], ["x"], time_effects))


def naive_objective(y, rho):
    """The two conditions of a balanced autoregression, from the manual's formulas."""
    now, lag = y[:, 1:], y[:, :-1] - y[:, :-1].mean()
    count, length = now.shape
    resid = now - rho * lag
    resid -= resid.mean(axis=1, keepdims=True)
    squares = resid**2
    variances = (length * squares - squares.sum(axis=1, keepdims=True) / (length - 1)) / (length - 2)
    bias = [-sum(rho**j for j in range(length - 1 - t)) / length for t in range(length)]
    within = (lag * resid).sum(axis=1) - variances @ bias

    t = np.arange(1, length)
    factor, so_far = np.sqrt(1 - 1 / (length - t + 1)), np.cumsum(lag, axis=1)[:, :-1] / t

    def forward(values):
        return factor * np.column_stack([values[:, k - 1] - values[:, k:].mean(axis=1) for k in t])

    z = np.stack([factor * (lag[:, :-1] - so_far), factor * so_far / t], axis=2)
    fitted = z @ np.linalg.lstsq(z.reshape(-1, 2), forward(lag).ravel(), rcond=None)[0]
    moments = np.column_stack([within, (fitted * forward(resid)).sum(axis=1)])
    total = moments.sum(axis=0)
    return -(count - 2) * np.log(1 - total @ np.linalg.solve(moments.T @ moments, total) / count)


def test_the_interval_has_the_values_that_the_two_conditions_do_not_reject():
    data = autoregression(0.5, 300, 6)
    y, grid = data.pivot(index="id", columns="t", values="y").to_numpy(), np.arange(0.3, 0.7, 5e-4)
    objective = np.array([naive_objective(y, rho) for rho in grid])
    critical = stats.chi2(1).ppf(0.95) * (1 + grid[objective.argmin()] ** 2 * 6 / (4 * 300))
    kept = grid[objective - objective.min() < critical]
    res = panel("y ~ lag(y)", data).fit(cov_kwds={"use_correction": False})
    assert_allclose(res.conf_int().iloc[0], kept[[0, -1]], atol=5e-4)


@pytest.mark.parametrize(
    "design",
    [{}, {"start": 0.0}, {"sd": [3, 2, 1, 0.5]}, {"sd": [0.5, 1, 2, 3]}, {"slope": 1, "feedback": 0.5}],
    ids=str,
)
def test_it_has_no_bias_at_four_periods_where_the_jackknife_has(design):
    model = panel("y ~ lag(y) + x", autoregression(0.7, 20_000, 4, **design))
    res = model.fit()
    assert (np.abs(res.params - [0.7, design.get("slope", 0)]) < 3 * res.bse).all() and res.bse.max() < 0.02
    with pytest.warns(uif.InferenceWarning, match="too few"):
        jackknife = model.fit(method="within")
    assert (np.abs(jackknife.params - [0.7, design.get("slope", 0)]) > 3 * jackknife.bse).any()


@pytest.mark.parametrize("time_effects", [False, True])
def test_a_curve_is_found_at_four_periods_with_gaps(time_effects):
    data = simulate(6000, 4, curve=np.tanh, missing=0.05)
    band = (
        panel("y ~ s(lag(y), nbins=6) + x", data, time_effects=time_effects).fit().band(trim=0.1, reference=0)
    )
    frame = band.to_frame()
    assert band.covers(np.tanh) and (frame["upper"] - frame["lower"]).median() < 0.5


def test_it_is_more_precise_than_first_differences_when_the_outcome_is_persistent():
    model = panel("y ~ lag(y)", autoregression(0.85, 2000, 10))
    res = model.fit()
    assert abs(res.params.iloc[0] - 0.85) < 3 * res.bse.iloc[0] < 1.5 * model.fit(method="iv").bse.iloc[0]


@pytest.mark.parametrize(
    ("formula", "to_levels"),
    [
        ("diff(y) ~ lag(y) + lag(y, 2)", lambda b: b + np.array([1, 0])),
        ("y ~ lag(y) + lag(diff(y))", lambda b: [b.sum(), -b[1]]),
        ("diff(y) ~ lag(y) + lag(diff(y))", lambda b: [1 + b.sum(), -b[1]]),
        ("I(100 * y) ~ past + lag(past)", lambda b: b / 100),
    ],
)
def test_the_way_an_autoregression_is_written_does_not_matter(formula, to_levels):
    data = autoregression(0.6, 300, 8).assign(past=lambda d: d.groupby("id")["y"].shift())
    expected = panel("y ~ lag(y) + lag(y, 2)", data).fit().params
    assert_allclose(to_levels(panel(formula, data).fit().params.to_numpy()), expected, atol=1e-6)


def test_the_summary_has_the_persistence_with_its_interval():
    res = panel("y ~ lag(y) + lag(y, 2)", autoregression(0.6, 300, 8), time_effects=True).fit()
    total = res.t_test([1, 1])
    (low, high), estimate = total.conf_int()[0], total.effect[0]
    assert f"Persistence: {estimate:.3f} (95%: {low:.3f} to {high:.3f})" in words(res)


def test_feedback_is_found_or_can_be_declared():
    res = panel("y ~ lag(y) + x", autoregression(0.5, 500, 6, slope=1, feedback=0.4)).fit()
    assert "Instrumented: lag(y), x" in words(res) and "finds feedback from past errors: x." in words(res)
    data = autoregression(0.5, 500, 6, slope=1)
    assert "finds no feedback from past errors: x." in words(panel("y ~ lag(y) + x", data).fit())
    for method in ("auto", "iv"):
        assert "Instrumented: lag(y), x" in words(
            panel("y ~ lag(y) + x", data, predetermined="x").fit(method=method)
        )


def test_period_dummies_are_exogenous_and_act_as_time_effects():
    data = autoregression(0.5, 300, 6, slope=1).assign(y=lambda d: d["y"] + d["t"] ** 2)
    written, absorbed = (
        panel("y ~ lag(y) + x + C(t)", data).fit(),
        panel("y ~ lag(y) + x", data, time_effects=True).fit(),
    )
    assert "Instrumented: lag(y) " in words(written)
    assert_allclose(written.conf_int().loc[["lag(y)", "x"]], absorbed.conf_int(), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "shape", "model", "method", "reason"),
    [
        ("y ~ lag(y) + x", (100, 6), {}, "gmm", "GMM, because the within estimator is biased with 6"),
        ("y ~ lag(y) + x", (10, 20), {}, "within", "the pooled jackknife, because 10 entities are too few"),
        ("y ~ lag(y) + x", (20, 210), {}, "within", "the pooled jackknife, because in so long a panel"),
        ("y ~ lag(y) + x", (800, 6), {"endogenous": "x"}, "iv", "IV in first differences, because"),
        ("x ~ np.sin(id * t)", (100, 6), {}, "within", "the within estimator, because no regressor"),
    ],
)
def test_the_summary_says_what_auto_chose_and_why(formula, shape, model, method, reason, tmp_path):
    res = panel(formula, autoregression(0.3, *shape), **model).fit()
    assert res.method == method and f"method='auto' chose {reason}" in words(res)
    res.save(tmp_path / "fit")
    assert words(uif.load(tmp_path / "fit")) == words(res)


def test_weak_instruments_lead_to_the_jackknife_or_to_a_warning():
    def with_a_walk(periods):
        data = autoregression(0.3, 60, periods)
        steps = pd.Series(np.random.default_rng(1).standard_normal(len(data)))
        return panel(
            "y ~ lag(y) + walk", data.assign(walk=steps.groupby(data["id"]).cumsum()), predetermined="walk"
        )

    assert "instruments of GMM are weak" in words(with_a_walk(20).fit())
    with pytest.warns(uif.InferenceWarning) as caught:
        with_a_walk(5).fit()
    assert any("instruments are weak" in str(each.message) for each in caught)


def test_a_named_correction_or_the_published_procedure_keeps_the_within_estimator():
    model = panel("y ~ lag(y) + x", autoregression(0.3, 100, 8))
    pooled = model.fit(method="within")
    for res in (model.fit(bias_correction="pooled"), model.fit(small_sample=False)):
        assert words(res) == words(pooled) and "auto" not in words(res)


def test_bands_of_the_named_estimators_pool_variances_only_on_request():
    model = panel("y ~ s(lag(y))", simulate(100, 8, curve=np.tanh))
    for options in ({"method": "within"}, {"method": "iv"}, {"bias_correction": "analytic"}):
        plain, unpooled, pooled = (
            model.fit(cov_kwds=kwds, **options).band(trim=0.05, nsims=500).to_frame()
            for kwds in (None, {"pool": False}, {"pool": True})
        )
        assert plain.equals(unpooled) and not plain.equals(pooled)
    assert "pooled with neighbours" in words(model.fit())


def test_what_the_data_cannot_tell_is_said():
    with pytest.warns(uif.InferenceWarning, match="cannot tell it from a unit root"):
        res = panel("diff(y) ~ lag(y)", autoregression(0.9, 50, 4)).fit()
    assert res.pvalues.iloc[0] > 0.1  # a unit root that is not rejected earns no star
    with pytest.warns(uif.InferenceWarning, match="explosive"):
        res = panel("y ~ lag(y)", autoregression(1.1, 200, 10, start=0.0)).fit()
    assert abs(res.params.iloc[0] - 1.1) < 3 * res.bse.iloc[0] < 0.02
    with pytest.warns(uif.InferenceWarning, match="contradict each other"):
        panel("y ~ lag(y)", autoregression(0.3, 2000, 8, moving_average=0.6)).fit()
    with pytest.warns(uif.InferenceWarning) as caught:
        panel("y ~ lag(y)", autoregression(0.3, 10, 4)).fit()
    assert any("no estimator is reliable" in str(each.message) for each in caught)


def test_an_exact_fit_is_recovered():
    start, effect = np.random.default_rng(0).standard_normal((2, 30, 1))
    y = effect + start * 0.5 ** np.arange(6)
    data = pd.DataFrame({"id": np.repeat(np.arange(30), 6), "t": np.tile(np.arange(6), 30), "y": y.ravel()})
    res = panel("y ~ lag(y)", data).fit()
    assert res.params.iloc[0] == pytest.approx(0.5) and "The fit is exact" in words(res)


def test_a_sharp_bend_gets_more_bins_in_the_default_fit_alone():
    bent, straight = (
        simulate(1000, 7, curve=f) for f in (lambda y: np.tanh(1.5 * y) * 0.8, lambda y: 0.5 * y)
    )
    model = panel("y ~ s(lag(y)) + x", bent)
    assert (model.fit().nbins, model.fit(method="within").nbins) == (9, 6)
    assert panel("y ~ s(lag(y)) + x", straight).fit().nbins == 6
