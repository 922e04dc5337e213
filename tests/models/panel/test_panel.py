import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import unifinf as uif
from tests.models.panel.panels import CURVE, bend, panel, simulate

FORMULA = "y ~ s(lag(y), nbins=3) + x"
ESTIMATORS = [
    {"method": "gmm"},
    {"method": "within"},
    {"bias_correction": "jackknife"},
    {"bias_correction": "analytic"},
    {"bias_correction": None},
    {"method": "iv"},
]
each_estimator = pytest.mark.parametrize("options", ESTIMATORS, ids=str)


def gentle(y):
    return bend(y) / 2


@pytest.fixture(scope="module")
def data():
    return simulate(80, 13, curve=gentle, missing=0.05)


@pytest.fixture(scope="module")
def res(data):
    return panel(FORMULA, data, time_effects=True).fit()


def band_of(res, **options):
    return res.band(trim=0.05, nsims=500, **options).to_frame()


@each_estimator
def test_row_order_labels_and_units_do_not_matter(data, options):
    first = panel(FORMULA, data, time_effects=True).fit(**options)
    other = data.assign(id=data["id"].map("firm {}".format), t=1950 + 5 * data["t"], y=1e4 * data["y"] + 1e6)
    other = other.assign(x=other["x"] / 1e3).sample(frac=1, random_state=1)
    second = panel(FORMULA, other, time_effects=True).fit(**options)
    assert second.params["x"] == pytest.approx(1e7 * first.params["x"])
    assert second.bse["x"] == pytest.approx(1e7 * first.bse["x"])
    assert_allclose(band_of(second)["upper"], 1e4 * band_of(first)["upper"] + 1e6, atol=0.01)
    assert second.effects["firm 7"] == pytest.approx(1e4 * first.effects[7])


@pytest.mark.parametrize("kind", ["dates", "periods", "multiindex", "unnamed", "time first", "categories"])
def test_ways_to_give_entity_and_time(data, res, kind):
    quarters = pd.period_range("1990Q1", periods=14, freq="Q")[data["t"]]
    frame, options = {
        "dates": (data.assign(t=quarters.to_timestamp()), {"entity": "id", "time": "t"}),
        "periods": (data.set_axis(quarters), {"entity": "id"}),
        "multiindex": (data.set_index(["id", "t"]), {}),
        "unnamed": (data.set_index(["id", "t"]).rename_axis([None, None]), {}),
        "time first": (data.set_index(["t", "id"]), {"entity": "id"}),
        "categories": (data.assign(id=pd.Categorical(data["id"], range(99))), {"entity": "id", "time": "t"}),
    }[kind]
    before, other = frame.copy(), uif.panel(FORMULA, frame, time_effects=True, **options).fit()
    assert_allclose(other.params, res.params)
    assert_allclose(other.time_effects, res.time_effects, atol=1e-10)
    pd.testing.assert_frame_equal(frame, before)


@each_estimator
@pytest.mark.parametrize("formula", [FORMULA, "y ~ lag(y) + x"])
def test_fitted_values_are_the_coefficients_plus_the_effects(data, formula, options):
    res = panel(formula, data, time_effects=True).fit(**options)
    rows = data.loc[res.resid.index]
    new = pd.DataFrame({"lag(y)": rows["past"], "x": rows["x"]})
    effects = res.effects[rows["id"]].to_numpy() + res.time_effects[rows["t"]].to_numpy()
    assert_allclose(
        res.fittedvalues,
        res._solution.design_matrix(res._panel.sample.controls) @ res.params + effects,
        atol=1e-9,
    )
    assert_allclose(res.fittedvalues + res.resid, rows["y"])
    assert_allclose(res.predict(new.assign(id=rows["id"], t=rows["t"])), res.fittedvalues, atol=1e-9)
    assert res.predict(new).mean() == pytest.approx(rows["y"].mean())
    assert_allclose(res.get_prediction(new).predicted_mean, res.predict(new))


def test_the_band_has_the_fit_before_and_after_correction(data, res):
    frame = band_of(res)
    new = pd.DataFrame({"lag(y)": frame.index, "x": data["x"][res.resid.index].mean()})
    assert_allclose(frame["center"], res.predict(new))
    uncorrected = panel(FORMULA, data, time_effects=True).fit(bias_correction=None)
    assert_allclose(frame["estimate"], uncorrected.predict(new))


@each_estimator
def test_published_bands_use_the_covariance_of_the_coefficients(data, options):
    model = panel(FORMULA, data)
    published, calibrated = model.fit(small_sample=False, **options), model.fit(**options)
    frame = band_of(published, at="zero")
    prediction = published.get_prediction(pd.DataFrame({"lag(y)": frame.index, "x": 0.0}))
    assert_allclose(frame["se"], prediction.se_mean)
    assert np.isinf(frame["df"]).all() and np.isfinite(band_of(calibrated)["df"]).all()
    assert_allclose(published.bse, calibrated.bse)


def test_bands_cover_only_after_correction():
    data = simulate(400, 10, curve=gentle)
    model = panel("y ~ s(lag(y)) + x", data)
    res = model.fit()
    assert res.band(trim=0.05, reference=0).covers(gentle)
    assert res.band(trim=0.05, at="zero").covers(lambda y: gentle(y) + data["effect"].mean())
    assert not model.fit(bias_correction=None).band(trim=0.05, reference=0).covers(gentle)
    assert np.corrcoef(res.effects, data.groupby("id")["effect"].first())[0, 1] > 0.5


@pytest.mark.parametrize("options", [{}, {"small_sample": False}, {"method": "iv"}], ids=str)
def test_curve_tests_tell_a_line_from_a_bend(options):
    line = panel(FORMULA, simulate(300, 10, curve=lambda y: 0.5 * y)).fit(**options)
    bent = panel(FORMULA, simulate(300, 10, curve=lambda y: 0.5 * np.abs(y) - 0.7)).fit(**options)
    for test in (
        lambda res: res.linearity_test(),
        lambda res: res.spec_test("linear", trim=0.05),
        lambda res: res.shape_test("increasing", trim=0.05),
    ):
        assert test(line).pvalue > 0.01 > test(bent).pvalue
        assert test(bent).statistic > test(bent).critical_value


def test_linearity_test_is_remark_3_5(data):
    model = panel("y ~ s(lag(y), basis='legendre', degree=4, transform='affine') + x", data)
    res = model.fit("nonrobust", bias_correction="analytic", small_sample=False)
    higher, cov = res.params.to_numpy()[2:5], res.cov_params().to_numpy()[2:5, 2:5]
    test, wald = res.linearity_test(), higher @ np.linalg.solve(cov, higher)
    assert (test.statistic, test.df) == (pytest.approx(wald), 3)
    assert test.pvalue == pytest.approx(stats.chi2.sf(wald, 3))
    assert "chi-squared(3)" in repr(test)


def test_linearity_test_has_its_critical_value_at_its_p_value(res):
    test = res.linearity_test()
    assert res.linearity_test(alpha=test.pvalue).critical_value == pytest.approx(test.statistic)
    assert test.df <= test.df_denom < 80


def test_additive_terms_further_lags_and_groups():
    data = pd.concat(
        [
            simulate(80, 20, curve=gentle).query("g == 0"),
            simulate(80, 20, curve=np.cos, seed=1).query("g == 1"),
        ]
    ).reset_index(drop=True)
    res = panel("y ~ s(x, nbins=2) + s(lag(y), by=g, nbins=3) + lag(y, 2)", data).fit()
    assert abs(res.tvalues["lag(y, 2)"]) < 3
    assert res.band("x", trim=0.05, reference=0).covers(lambda x: x / 2)
    assert res.band("lag(y)", group=1, trim=0.05, reference=0).covers(lambda y: np.cos(y) - 1)
    assert res.compare_groups("lag(y)", trim=0.05, reference=0).pvalue < 0.001
    line, bent = res.linearity_test("x"), res.linearity_test("lag(y)")
    assert (line.df, bent.df) == (3, 8)
    assert line.pvalue > 0.01 > bent.pvalue


@pytest.mark.parametrize("basis", ["basis='piecewise', degree=1", "basis='wavelet'", "nbins='dpi'", "x"])
def test_other_bases_find_the_curve(basis):
    formula = "y ~ s(lag(y), x)" if basis == "x" else f"y ~ s(lag(y), {basis}) + x"
    res = panel(formula, simulate(150, 20, curve=gentle)).fit()
    values = res.predict(pd.DataFrame({"lag(y)": [-1.0, 1.0], "x": 0.0}))
    assert values[1] - values[0] == pytest.approx(gentle(1) - gentle(-1), abs=0.25)


@pytest.mark.parametrize("options", [{}, {"method": "iv"}], ids=str)
@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("nonrobust", None),
        ("HC2", None),
        ("hac-panel", None),
        ("hac-groupsum", None),
        ("cluster", {"groups": ["id", "t"]}),
    ],
)
def test_covariances_agree_on_independent_errors(cov_type, cov_kwds, options):
    model = panel(FORMULA, simulate(60, 60, curve=gentle), time_effects=True)
    res, clustered = model.fit(cov_type, cov_kwds, **options), model.fit(**options)
    assert res.bse["x"] == pytest.approx(clustered.bse["x"], rel=0.35)
    assert (band_of(res)["se"] / band_of(clustered)["se"]).median() == pytest.approx(1, abs=0.3)


def test_short_entities_are_dropped_and_counted():
    data = simulate()
    short = data[(data["id"] > 2) | (data["t"] <= data["id"] * 2 - 1) | (data["t"] == 0)]  # 0, 1 and 3 rows
    res = panel(FORMULA, short).fit(method="within")
    text = " ".join(res.summary().as_text().split())
    assert "Entities Dropped: 3" in text and "4 in entities too short to use" in text
    assert_allclose(res.params, panel(FORMULA, data[data["id"] > 2]).fit(method="within").params)
    assert list(panel(FORMULA, short).fit(bias_correction=None).effects.index[:2]) == [2, 3]


def test_a_short_panel_is_pointed_to_instruments():
    with pytest.raises(ValueError, match=r"longest has 3.*method='iv'"):
        panel(FORMULA, simulate(50, 3)).fit(method="within")
    with pytest.warns(uif.InferenceWarning, match="5 periods.*method='iv'"):
        panel(FORMULA, simulate(50, 5)).fit(method="within")
    data = simulate(100)
    with pytest.warns(uif.InferenceWarning, match="270 rows.*method='iv'"):
        panel(FORMULA, data[(data["id"] < 10) | (data["t"] < 4)]).fit(method="within")
    assert "method='iv'" in panel("y ~ lag(y)", simulate(300, 6)).fit(method="within").summary().as_text()


def test_a_duplicate_pair_is_shown():
    data = simulate()
    with pytest.raises(ValueError, match="id = 3, t = 5"):
        panel("y ~ x", pd.concat([data, data.query("id == 3 and t == 5")]))


@pytest.mark.parametrize(
    ("formula", "model", "fit", "message"),
    [
        (FORMULA, {"entity": None}, {}, "entity="),
        (FORMULA, {"time": None, "time_effects": True}, {}, "Pass time="),
        ("y ~ s(lag(y), nbins='adaptive')", {}, {}, "not available for panels"),
        ("y ~ 1", {}, {}, "no regressor"),
        ("y ~ lag(y) + I(2 * g)", {}, {}, r"g\) is absorbed"),
        (FORMULA, {}, {"method": "ols"}, "not one of"),
        (FORMULA, {}, {"method": "gmm", "bias_correction": "pooled"}, "leave it out"),
        (FORMULA, {"endogenous": "x"}, {"method": "gmm"}, "Fit with method='iv'"),
        (FORMULA, {"predetermined": "w"}, {}, "predetermined names 'w'"),
        (FORMULA, {}, {"bias_correction": "jacknife"}, "Did you mean 'jackknife'"),
        (FORMULA, {}, {"method": "iv", "bias_correction": "analytic"}, "leave it out"),
        (FORMULA, {"endogenous": "x"}, {"method": "within"}, "Fit with method='iv'"),
        (FORMULA, {"endogenous": "w"}, {"method": "iv"}, "not on the right-hand side"),
        (FORMULA, {"instruments": "nothing"}, {"method": "iv"}, "'nothing'"),
        ("y ~ x", {}, {"method": "iv"}, "finds none"),
        ("y ~ x", {}, {"bias_correction": "analytic"}, "finds none"),
        (FORMULA, {"subset": "odd"}, {"method": "iv"}, "two consecutive periods"),
        (FORMULA, {}, {"cov_type": "hac-groupsum", "cov_kwds": {"time": "t"}}, "its own time"),
    ],
)
def test_bad_input_names_its_cause(data, formula, model, fit, message):
    with pytest.raises(ValueError, match=message):
        uif.panel(formula, data.assign(odd=data["t"] % 2), **{"entity": "id", "time": "t"} | model).fit(**fit)


@pytest.mark.filterwarnings("ignore:There are only 4 clusters")
def test_what_has_no_curve_or_no_bend_cannot_be_tested(data):
    linear = panel("y ~ lag(y)", data).fit()
    for method in (linear.band, linear.linearity_test, linear.plot):
        with pytest.raises(ValueError, match="no curve"):
            method()
    with pytest.raises(ValueError, match="can only be a line"):
        panel("y ~ s(lag(y), degree=1, nbins=1)", data).fit().linearity_test()
    with pytest.raises(ValueError, match="too few clusters"):
        panel(f"y ~ {CURVE}", simulate(4, 60)).fit().linearity_test()


@each_estimator
@pytest.mark.parametrize("formula", ["y ~ s(lag(y)) + x", "y ~ lag(y) + x"])
def test_saved_results_are_the_same(data, formula, options, tmp_path):
    instruments = {"endogenous": "x", "instruments": "z"} if options.get("method") == "iv" else {}
    data = data.assign(z=data["x"].round())
    res = panel(formula, data, time_effects=True, **instruments).fit(**options)
    res.save(tmp_path / "fit")
    for loaded in (uif.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert_allclose(loaded.cov_params(), res.cov_params())
        pd.testing.assert_series_equal(loaded.effects, res.effects)
    assert loaded.summary().as_text() == res.summary().as_text()
    assert loaded.model.exog_names == list(res.params.index)


def test_summary_table_and_plot(data, res):
    linear = panel("y ~ lag(y) + x", data).fit(method="iv")
    assert "GMM" in res.summary().as_latex()
    assert "is flat" in res.summary().as_text() and "is flat" not in linear.summary().as_text()
    table = uif.table([res, linear], tablefmt="text")
    assert all(
        text in table for text in ("lag(y)", "IV in first differences", "flat", f"{res.params['x']:.3f}")
    )
    assert res.plot(trim=0.05).axes[0].get_xlabel() == "lag(y)"


@pytest.mark.parametrize("kind", ["named", "dates", "text"])
def test_an_index_with_time_first_is_refused(data, kind):
    years = 1990 + data["t"]
    levels = {
        "named": [data["t"], data["id"]],
        "dates": [pd.to_datetime(years.astype(str)).to_numpy(), data["id"].to_numpy()],
        "text": [data["t"].to_numpy(), data["id"].map("firm {}".format).to_numpy()],
    }[kind]
    frame = data[["y", "x"]].set_axis(pd.MultiIndex.from_arrays(levels))
    with pytest.raises(ValueError, match="first level looks like the time"):
        uif.panel("y ~ lag(y) + x", frame)
    expected = panel("y ~ lag(y) + x", data).fit().params
    assert_allclose(uif.panel("y ~ lag(y) + x", frame.swaplevel()).fit().params, expected)
    assert_allclose(uif.panel("y ~ lag(y) + x", frame, entity=data["id"].to_numpy()).fit().params, expected)


def test_identifiers_that_could_be_years_are_not_refused(data):
    frame = data.assign(id=data["id"] + 2001, age=data["t"] + 20).set_index(["id", "age"])
    expected = panel("y ~ lag(y) + x", data).fit().params
    assert_allclose(uif.panel("y ~ lag(y) + x", frame).fit().params, expected)
    with pytest.warns(uif.DataWarning, match="could be years"):
        assert_allclose(uif.panel("y ~ lag(y) + x", frame.rename_axis([None, None])).fit().params, expected)


def test_the_summary_names_entity_and_time_and_row_order_gets_a_warning(data, res):
    text = " ".join(res.summary().as_text().split())
    assert "Entities: 80 (id)" in text and "Periods: 13 (t)" in text
    with pytest.warns(uif.DataWarning, match="no time variable"):
        uif.panel(FORMULA, data, entity="id")


@pytest.mark.parametrize(
    ("formula", "persistence"),
    [
        ("y ~ lag(y) + x", lambda b: b["lag(y)"]),
        ("y ~ past + lag(y, 2)", lambda b: b.sum()),
        ("diff(y) ~ lag(y) + lag(diff(y))", lambda b: 1 + b["lag(y)"]),
        ("I(100 * diff(y)) ~ lag(y)", lambda b: 1 + b["lag(y)"] / 100),
        ("y ~ s(lag(y), nbins=1, degree=1)", None),
    ],
)
def test_a_corrected_root_near_one_gets_a_warning(formula, persistence):
    walks = simulate(100, 40, curve=lambda y: y)
    with pytest.warns(uif.InferenceWarning, match="corrected persistence"):
        res = panel(formula, walks).fit()
    value = persistence(res.params) if persistence else res.band(deriv=1).to_frame()["center"].iloc[0]
    assert f"is {value:.3f}," in " ".join(res.summary().as_text().split())
    panel(formula, walks).fit(bias_correction=None)


def test_a_subset_without_consecutive_periods_warns_the_analytic_correction():
    data = simulate(40, 40)
    with pytest.warns(uif.InferenceWarning, match="time step of 1, 0 of the 320 rows follow"):
        panel("diff(y, 5) ~ lag(y, 5)", data, subset=data["t"] % 5 == 0).fit(bias_correction="analytic")


@pytest.mark.filterwarnings("ignore::unifinf.DataWarning")
@each_estimator
def test_a_stray_period_is_blamed_on_the_time_step(options):
    data = simulate(10, 20).query("t % 5 == 0 or t == 16")
    with pytest.raises(ValueError, match="time step of t is 1, and 10 of the 60 rows"):
        panel("y ~ lag(y)", data).fit(**options)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ lag(y) + x"])
@pytest.mark.parametrize("kind", ["columns", "unnamed", "dates", "text"])
def test_predictions_on_the_estimation_data(data, formula, kind):
    data = data.query("id > 0 or t < 3").assign(y=lambda rows: rows["y"] + 99 * (rows["id"] == 0))
    quarters = pd.period_range("1990Q1", periods=14, freq="Q")[data["t"]]
    frame, options = {
        "columns": (data, {"entity": "id", "time": "t"}),
        "unnamed": (data.set_index(["id", "t"]).rename_axis([None, None]), {}),
        "dates": (data.set_axis(quarters), {"entity": "id"}),
        "text": (data.assign(t=quarters.astype(str)), {"entity": "id", "time": "t"}),
    }[kind]
    res = uif.panel(formula, frame, time_effects=True, **options).fit()
    for fit in (res, pickle.loads(pickle.dumps(res))):
        predicted = fit.predict(frame)
        assert predicted.index.equals(frame.index)
        assert_allclose(predicted.dropna(), res.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("name", ["id", "t"])
def test_a_new_entity_or_period_is_pointed_to_the_average_effect(res, name):
    new = pd.DataFrame({"lag(y)": [0.0], "x": 0.0, "id": 1, "t": 1}).assign(**{name: 999})
    with pytest.raises(ValueError, match=f"{name} = 999 is new.*drop the column '{name}'"):
        res.predict(new)
    assert res.predict(new.drop(columns=name)).notna().all()


def test_a_linear_fit_is_a_null(data, res):
    for formula in ("y ~ lag(y) + x", "y ~ 0 + lag(y) + x"):
        test = res.spec_test(panel(formula, data, time_effects=True).fit())
        assert test.statistic == pytest.approx(res.spec_test("linear").statistic)
    with pytest.raises(ValueError, match="same outcome"):
        res.spec_test(panel("diff(y) ~ lag(y)", data).fit())
