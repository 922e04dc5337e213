import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import unifinf as uif
from tests.models.panel.panels import (
    CURVE,
    contrasts,
    dummies,
    panel,
    regressors,
    residualized,
    simulate,
    splines,
)


def least_squares_with_dummies(rows, columns, time_effects, **options):
    effects = dummies(rows["id"])
    if time_effects:
        effects = np.hstack([effects, dummies(rows["t"])[:, 1:]])
    return sm.OLS(rows["y"], np.hstack([columns, effects])).fit(**options)


@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster", "hac-groupsum"])
def test_uncorrected_fit_is_least_squares_with_dummies(time_effects, cov_type):
    data = simulate(missing=0.15).sample(frac=1, random_state=0)
    rows = data.dropna().sort_values(["id", "t"])
    ours = {"hac-groupsum": {"maxlags": 2}}.get(cov_type, {})
    theirs = {"cluster": {"groups": rows["id"]}, "hac-groupsum": {"time": rows["t"].to_numpy() - 1, **ours}}
    res = panel(f"y ~ {CURVE} + x", data, time_effects=time_effects).fit(cov_type, ours, bias_correction=None)
    expected = least_squares_with_dummies(
        rows, regressors(rows), time_effects, cov_type=cov_type, cov_kwds=theirs.get(cov_type)
    )
    assert_allclose(contrasts() @ res.params, expected.params[:6], atol=1e-8)
    cov = contrasts() @ res.cov_params().to_numpy() @ contrasts().T
    assert_allclose(cov, expected.cov_params().iloc[:6, :6], atol=1e-8)
    assert_allclose(res.fittedvalues[rows.index], expected.fittedvalues, atol=1e-8)
    assert (res.nobs, res.df_resid) == (expected.nobs, expected.df_resid)
    assert res.rsquared_inclusive == pytest.approx(expected.rsquared)


@pytest.mark.parametrize("shape", [(30, 12), (5, 40)])
def test_linear_formula_is_least_squares_with_dummies(shape):
    data = simulate(*shape)
    rows = data.dropna()
    res = panel("y ~ lag(y) + x", data, time_effects=True).fit("nonrobust", bias_correction=None)
    expected = least_squares_with_dummies(rows, rows[["past", "x"]].to_numpy(), True)
    assert list(res.params.index) == ["lag(y)", "x"]
    assert_allclose(res.params, expected.params[:2], atol=1e-8)
    assert_allclose(res.bse, expected.bse[:2], atol=1e-8)
    assert_allclose(np.diff(res.effects), np.diff(expected.params[2 : 2 + shape[0]]), atol=1e-8)
    assert res.df_resid == expected.df_resid


@pytest.mark.parametrize("shape", [(30, 12), (6, 40)])
def test_curves_for_groups_of_entities_are_each_at_their_own_average_effect(shape):
    data = simulate(*shape)
    rows = data.dropna()
    res = panel(f"y ~ {CURVE[:-1]}, by=g) + x", data, time_effects=True).fit(bias_correction=None)
    bases = [splines(rows["past"], rows["past"])[:, 1:] * (rows[["g"]].to_numpy() == g) for g in (0, 1)]
    expected = least_squares_with_dummies(rows, np.column_stack([*bases, rows["x"]]), True)
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-8)
    assert res.df_resid == expected.df_resid
    assert_allclose(res.effects.groupby(res.effects.index % 2).mean(), 0, atol=1e-10)


def naive_jackknife(rows, x, pooled, time_effects):
    """Twice the whole fit less the mean of the halves, and the same of each entity's influence."""
    y = rows["y"].to_numpy()
    place, length = rows.groupby("id").cumcount(), rows.groupby("id")["t"].transform("size")
    everything, entities = np.ones(len(rows), dtype=bool), dummies(rows["id"])

    def fit(kept, effects):
        on = dummies(effects[kept], rows["t"][kept]) if time_effects else dummies(effects[kept])
        within = residualized(x[kept], on)
        params = np.linalg.lstsq(within, y[kept], rcond=None)[0]
        scores = within * residualized(y[kept] - x[kept] @ params, on)[:, None]
        return np.vstack([params, entities[kept].T @ scores @ np.linalg.inv(within.T @ within)])

    total = 2 * fit(everything, rows["id"])
    for late in ((place >= length // 2).to_numpy(), (place >= (length + 1) // 2).to_numpy()):
        for kept in [everything] if pooled else [~late, late]:
            total -= kept.mean() / 2 * fit(kept, 2 * rows["id"] + late)
    return total[0], total[1:].T @ total[1:]


@pytest.mark.parametrize("correction", ["jackknife", "pooled"])
@pytest.mark.parametrize(("missing", "time_effects"), [(0, False), (0.1, True)])
def test_jackknife_and_its_variance_follow_their_definitions(correction, missing, time_effects):
    data = simulate(missing=missing)
    model = panel(f"y ~ {CURVE} + x", data, time_effects=time_effects)
    res = model.fit(cov_kwds={"use_correction": False}, bias_correction=correction)
    rows, pooled = data.dropna(), correction == "pooled"
    params, cov = naive_jackknife(rows, regressors(rows), pooled, time_effects)
    assert_allclose(contrasts() @ res.params, params, atol=1e-8)
    assert_allclose(contrasts() @ res.cov_params().to_numpy() @ contrasts().T, cov, atol=1e-8)
    linear = panel("y ~ lag(y) + x", data, time_effects=time_effects)
    res = linear.fit(cov_kwds={"use_correction": False}, bias_correction=correction)
    params, cov = naive_jackknife(rows, rows[["past", "x"]].to_numpy(), pooled, time_effects)
    assert_allclose(res.params, params, atol=1e-8)
    assert_allclose(res.cov_params(), cov, atol=1e-8)


@pytest.mark.parametrize("outcome", ["y", "diff(y)"])
def test_analytic_correction_is_equation_11(outcome):
    data = simulate()
    rows, periods, lags = data.dropna(), 12, 2
    x, y = regressors(rows), (rows["y"] - (outcome != "y") * rows["past"]).to_numpy()
    within = residualized(x, dummies(rows["id"]))
    params = np.linalg.lstsq(within, y, rcond=None)[0]
    resid = residualized(y - x @ params, dummies(rows["id"])).reshape(-1, periods)
    basis = (splines(rows["y"], rows["past"])[:, 1:] - x[:, :5].mean(axis=0)).reshape(-1, periods, 5)
    phi = sum(
        (1 - j / (lags + 1)) * resid[:, t] @ basis[:, t + j]
        for j in range(lags + 1)
        for t in range(periods - j)
    )
    expected = params + np.linalg.solve(within.T @ within, np.append(phi, 0)) / periods
    model = panel(f"{outcome} ~ {CURVE} + x", data)
    res = model.fit("nonrobust", bias_correction="analytic")
    assert_allclose(contrasts() @ res.params, expected, atol=1e-8)
    assert_allclose(res.bse, model.fit("nonrobust", bias_correction=None).bse)


@pytest.mark.parametrize(("correction", "left"), [("auto", 0.25), ("jackknife", 0.25), ("analytic", 0.6)])
def test_corrections_remove_most_of_nickells_bias(correction, left):
    model = panel("y ~ lag(y) + x", simulate(2000, 10, curve=lambda y: 0.5 * y))
    bias = model.fit(bias_correction=None).params["lag(y)"] - 0.5
    assert bias < -0.1
    assert abs(model.fit(bias_correction=correction).params["lag(y)"] - 0.5) < left * abs(bias)


def test_a_lag_made_by_hand_is_recognised():
    data = simulate(200, 10, curve=lambda y: 0.5 * y).assign(growth=lambda d: d["y"] - d["past"])
    by_formula = panel("y ~ lag(y) + x", data).fit(method="iv").params.to_numpy()
    assert_allclose(panel("y ~ past + x", data).fit(method="iv").params, by_formula)
    assert_allclose(panel("growth ~ past + x", data).fit(method="iv").params, by_formula - [1, 0])


def test_a_step_that_one_half_lacks_needs_the_pooled_jackknife():
    data = simulate().assign(treated=lambda d: 1.0 * (d["t"] > 9) * d["g"])
    data["y"] += 2 * data["treated"]
    model = panel("y ~ past + x + treated", data)
    res = model.fit(method="within")
    assert abs(res.params["treated"] - 2) < 3 * res.bse["treated"]
    with pytest.raises(ValueError, match=r"halves.*treated.*'pooled'"):
        model.fit(bias_correction="jackknife")


@pytest.mark.parametrize("periods", [12, 13])
def test_period_dummies_give_the_jackknife_of_time_effects(periods):
    data = simulate(periods=periods)
    written, absorbed = (
        panel(f"y ~ {CURVE} + x + C(t)", data).fit(method="within"),
        panel(f"y ~ {CURVE} + x", data, time_effects=True).fit(method="within"),
    )
    assert written.params["x"] == pytest.approx(absorbed.params["x"])
    assert written.bse["x"] == pytest.approx(absorbed.bse["x"])
    assert_allclose(np.diff(written.params[:6]), np.diff(absorbed.params[:6]), atol=1e-8)


def test_a_step_at_the_midpoint_is_fitted_given_the_corrected_lag():
    data = simulate().assign(treated=lambda d: 1.0 * (d["t"] > 6) * d["g"])
    res = panel("y ~ lag(y) + treated", data).fit(method="within")
    rows = data.dropna()
    step = residualized(rows["treated"].to_numpy(), dummies(rows["id"]))
    expected = step @ (rows["y"] - res.params["lag(y)"] * rows["past"]) / (step @ step)
    assert res.params["treated"] == pytest.approx(expected)


def test_bins_follow_remark_3_4_unless_the_curve_needs_more():
    assert panel("y ~ s(lag(y)) + x", simulate(100, 35, curve=lambda y: 0.5 * y)).fit().nbins == 6
    wavy = simulate(100, 35, curve=lambda y: 0.4 * y + 0.5 * np.sin(3 * y))
    assert panel("y ~ s(lag(y)) + x", wavy).fit().nbins >= 15
    assert panel("y ~ s(lag(y), nbins='auto') + x", wavy).fit().nbins >= 15
    assert panel("y ~ s(lag(y), nbins=3) + x", wavy).fit().nbins == 3


def test_table_d1(real_data):
    countries = """
        ARG AUS AUT BEL BGD BOL BRA BRB CAN CHE CHL CMR COL CRI DNK DOM DZA ECU ESP FIN FRA GBR GHA GRC GTM
        HKG HND IDN IND IRL IRN ISL ISR ITA JAM JOR JPN KEN KOR LKA LSO MEX MLI MOZ MUS MWI MYS NER NLD NOR
        NPL NZL PAK PAN PER PHL PRT PRY SEN SLV SWE SYR TGO THA TTO TUR UGA URY USA VEN ZAF ZMB ZWE
    """
    pwt = real_data("pwt61.csv").rename(columns={"isocode": "id", "year": "t"})
    formula = "diff(np.log(rgdpl)) ~ lag(np.log(rgdpl)) + np.log(ki) + np.log(diff(np.log(pop)) + 0.05)"
    subset = pd.Series(pwt["id"].isin(countries.split()) & (pwt["t"] > 1960))
    res = panel(formula, pwt, time_effects=True, subset=subset).fit(bias_correction=None)
    assert res.nobs == 73 * 40
    assert_allclose(res.params, [-0.0366, 0.0172, -0.0430], atol=0.002)
    with pytest.warns(uif.InferenceWarning, match="cannot tell it from a unit root"):
        default = panel(formula, pwt, time_effects=True, subset=subset).fit()
    assert -0.0366 < default.params.iloc[0] < 0  # less convergence than the biased fit, and no explosive root
