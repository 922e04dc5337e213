"""The causality model through its public interface."""

import pickle
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import unifinf as uif

FORMULA = "d ~ lag(x) + lag(w)"
ROOT = Path(__file__).resolve().parents[3]


def simulate(n=160, seed=0):
    """The policy raises y two periods later, and the spread of v one period later."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "w", "u", "y", "v"])
    data["d"] = (rng.random(n) < special.expit(data["x"].shift(fill_value=0) - 0.7)).astype(int)
    data["y"] += 1.5 * data["d"].shift(2, fill_value=0) + data["x"].shift(3, fill_value=0)
    data["v"] *= 1 + 7 * data["d"].shift(1, fill_value=0)
    return data.assign(date=pd.date_range("1970-01-01", periods=n, freq="QS"))


@pytest.fixture
def data():
    return simulate()


def fit(data, formula=FORMULA, *, method="auto", moment=None, statistic="vm", **options):
    model = uif.causality(formula, data, **({"outcome": "y", "leads": [1, 2], "time": "date"} | options))
    return model.fit(method=method, moment=moment, statistic=statistic, nsims=99)


def assert_same_tests(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), rtol=1e-6)
    assert first.joint_pvalue == second.joint_pvalue


METHODS = ["khmaladze", "rosenblatt", "bootstrap"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("statistic", "moment"), [("vm", None), ("ks", None), ("vm", 1)])
def test_the_effect_is_found_at_its_lead_alone(method, statistic, moment):
    res = fit(simulate(300, seed=2), "d ~ lag(x)", method=method, statistic=statistic, moment=moment)
    frame = res.to_frame()
    assert frame.index.name == "lead"
    assert frame.loc[2, "pvalue"] == 0.01
    assert frame.loc[1, "pvalue"] > 0.05
    assert (frame["statistic"] > frame["critical_value"]).tolist() == [False, True]
    assert res.joint_pvalue <= 0.02
    assert res.method == method


def test_a_change_of_spread_shows_in_the_distribution_and_not_in_the_mean():
    data = simulate(500)
    pvalues = {m: fit(data, outcome="v", leads=1, moment=m).joint_pvalue for m in (None, 1, 2)}
    assert pvalues[None] == pvalues[2] == 0.01
    assert pvalues[1] > 0.05


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_score_and_sims_test_are_statsmodels(data, link):
    res = fit(data, link=link)
    shifted = data.assign(x=data["x"].shift(), w=data["w"].shift())
    expected = getattr(smf, link)("d ~ x + w", shifted).fit(disp=False)
    assert type(res.propensity) is type(expected)
    assert list(res.propensity.params.index) == res.model.exog_names == ["Intercept", "lag(x)", "lag(w)"]
    for found in (res, res.propensity):
        np.testing.assert_allclose(found.params, expected.params, rtol=1e-7)
        np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-7)
    pd.testing.assert_series_equal(res.predict(data), expected.predict(shifted))
    pd.testing.assert_series_equal(res.resid, expected.resid_response, check_names=False)
    for lead, row in res.to_frame().iterrows():
        sims = getattr(smf, link)("d ~ x + w + y", shifted.assign(y=data["y"].shift(-lead))).fit(disp=False)
        assert row["parametric_coef"] == pytest.approx(sims.params["y"])
        assert row["parametric_pvalue"] == pytest.approx(sims.pvalues["y"])
        assert (row["nobs"], row["events"]) == (sims.nobs, sims.model.endog.sum())


@pytest.mark.parametrize("method", METHODS)
def test_row_order_and_units_do_not_matter(data, method):
    res = fit(data, method=method)
    changed = data.assign(x=data["x"] * 1e6 + 3e8, w=data["w"] * 1e-6, y=data["y"] + 1e5).sample(
        frac=1, random_state=0
    )
    other = fit(changed, method=method)
    assert_same_tests(res, other)
    np.testing.assert_allclose(other.tvalues[1:], res.tvalues[1:], rtol=1e-6)


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda d: d == 1, "True"),
        (lambda d: d.astype("boolean"), "True"),
        (lambda d: d.astype("Int8") * 2 - 1, "1"),
        (lambda d: d + 1.0, "2"),
        (lambda d: d.map({0: "hold", 1: "tighten"}), "tighten"),
        (lambda d: pd.Categorical.from_codes(d * 2, ["wait", "unused", "act"]), "act"),
    ],
)
def test_any_two_values_serve_as_the_policy(data, recode, event):
    res = fit(data.assign(d=recode(data["d"])))
    assert_same_tests(res, fit(data))
    assert f"d = {event} " in res.summary().as_text()


def test_time_may_be_an_index_or_the_row_order_and_the_frame_is_untouched(data):
    before, res = data.copy(), fit(data)
    assert_same_tests(res, fit(data.set_index("date").iloc[::-1], time=None))
    assert_same_tests(res, fit(data, time=None))
    pd.testing.assert_frame_equal(data, before)


def test_a_gap_in_time_is_not_bridged(data):
    blanked = data.copy()
    blanked.loc[50:52, ["x", "w", "y", "d"]] = np.nan
    res = fit(data.drop(index=[50, 51, 52]))
    assert_same_tests(res, fit(blanked))
    assert (res.nobs, res.to_frame()["nobs"].tolist()) == (155, [153, 151])
    assert np.isnan(res.plot("score").axes[0].lines[0].get_ydata()).sum() == 1


def test_leads_and_lags_reach_beyond_the_subset(data):
    res = fit(data, subset=(data.index >= 10) & (data.index < 110))
    assert res.to_frame()["nobs"].tolist() == [100, 100]


def test_each_row_is_the_same_whatever_is_tested_with_it(data):
    frame = fit(data, outcome=["v", "y"], leads=range(1, 4)).to_frame()
    assert frame.index.names == ["outcome", "lead"]
    alone = fit(data, leads=3)
    pd.testing.assert_frame_equal(frame.loc["y"].loc[[3]], alone.to_frame())
    assert alone.joint_pvalue == alone.to_frame().loc[3, "pvalue"]


def test_joint_pvalue_charges_for_new_tests_and_not_for_copies(data):
    single = fit(data, outcome="u", leads=1).joint_pvalue
    assert fit(data, outcome=["u", "2 * u"], leads=1).joint_pvalue == single
    several = fit(data, outcome="u", leads=range(1, 7))
    smallest = several.to_frame()["pvalue"].min()
    assert 2 * smallest < several.joint_pvalue <= 6 * smallest


def test_the_outcome_may_be_an_expression_a_series_an_array_or_an_awkward_name(data):
    res = fit(data)
    data = data.assign(level=data["y"].cumsum(), **{"real gdp": data["y"]})
    for outcome in ("diff(level)", "real gdp", data["y"].iloc[::-1], data["y"].to_numpy(), ["y"]):
        assert_same_tests(res, fit(data, outcome=outcome))


def test_draws_are_seeded_and_leave_the_global_state_alone(data):
    model = uif.causality(FORMULA, data, outcome="u")
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    critical = [
        model.fit(nsims=99, **seed).to_frame()["critical_value"].item() for seed in ({}, {}, {"rng": 1})
    ]
    assert critical[0] == critical[1] != critical[2]
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize(
    ("formula", "options", "method", "words"),
    [
        ("d ~ 1", {}, "khmaladze", "continuous"),
        ("d ~ lag(x) + lag(d)", {}, "khmaladze", "continuous"),
        (FORMULA + " + C(date.dt.quarter)", {}, "bootstrap", "in place of its 5 covariates"),
        (FORMULA, {"outcome": "y > 0.8"}, "bootstrap", "discrete"),
        ("d ~ 1", {"moment": 1}, "bootstrap", "the outcome's mean"),
    ],
)
def test_auto_says_what_it_chose(data, formula, options, method, words):
    res = fit(data, formula, **options)
    text = " ".join(res.summary().as_text().split())
    assert res.method == method
    assert f"{method} (auto)" in text
    assert words in text
    assert res.to_frame().loc[2, "pvalue"] <= 0.05


def test_rosenblatt_reports_each_ordering_and_both_pvalues(data):
    res = fit(data, method="rosenblatt")
    frame, text = res.to_frame(), res.summary().as_text()
    assert res.orderings.shape == (2, 6)
    assert res.orderings.max(axis=1).tolist() == frame["statistic"].tolist()
    swapped = fit(data, "d ~ lag(w) + lag(x)", method="rosenblatt").orderings
    pd.testing.assert_frame_equal(swapped[res.orderings.columns], res.orderings)
    assert f"{frame.loc[2, 'bound_pvalue']:.4f}" in text
    assert "d1: y, lag(x), lag(w)" in " ".join(text.split())
    assert fit(data).orderings is None


def test_summary_has_a_row_per_lead_in_every_format(data):
    res = fit(data.rename(columns={"y": "a_b & <c>"}), outcome="a_b & <c>")
    row, summary = res.to_frame().loc[1], res.summary()
    cells = [
        "158",
        *(f"{row[name]:.4f}" for name in ("statistic", "critical_value", "pvalue", "parametric_pvalue")),
    ]
    assert " ".join(["a_b & <c>(t+1)", *cells]) in " ".join(summary.as_text().split())
    assert " & ".join([r"a\_b \& \textless{}c\textgreater{}(t+1)", *cells]) in summary.as_latex()
    assert "a_b &amp; &lt;c&gt;(t+2)" in summary.as_html()
    assert f"Joint p-value,{res.joint_pvalue:.4f}" in summary.as_csv()


def test_several_scores_stand_side_by_side_in_a_table(data):
    fits = [fit(data), fit(data, "d ~ lag(x)")]
    text = " ".join(uif.table(fits, tablefmt="text").split())
    assert "y(t+1) p-value " + " ".join(f"{res.to_frame().loc[1, 'pvalue']:.3f}" for res in fits) in text
    assert "Joint p-value " + " ".join(f"{res.joint_pvalue:.3f}" for res in fits) in text
    assert f"lag(w) {fits[0].params['lag(w)']:.3f}" in text


def test_plot_shows_the_pvalues_the_score_and_the_events(data):
    res = fit(data.sample(frac=1, random_state=0))
    leads, score = res.plot().axes
    assert leads.lines[0].get_ydata().tolist() == res.to_frame()["pvalue"].tolist()
    np.testing.assert_allclose(score.lines[0].get_ydata(), res.fittedvalues.sort_index())
    assert list(score.lines[1].get_xdata()) == list(data["date"][1:][data["d"][1:] == 1])
    figure, axes = plt.subplots(3)
    assert res.plot(ax=axes[:2]) is res.plot(ax=axes[2]) is figure
    assert [ax.get_ylabel() for ax in axes] == ["p-value", "probability of the policy", "p-value"]


@pytest.mark.parametrize("method", ["auto", "rosenblatt"])
def test_results_survive_saving_and_pickling(data, tmp_path, method):
    res = fit(data, method=method, outcome=["y", "v"], link="probit")
    res.save(tmp_path / "fit")
    for back in (uif.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert back.summary().as_text() == res.summary().as_text()
        assert back.granger_test(outcome="v").statistic == res.granger_test(outcome="v").statistic
        pd.testing.assert_series_equal(back.predict(data), res.predict(data))
        assert len(back.plot().axes) == 2
        assert_same_tests(back.model.fit(method=method, nsims=99), res)


def test_the_romer_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    res = runpy.run_path(str(ROOT / "examples" / "romer_dates.py"))["res"]
    assert res.to_frame()["events"].tolist() == [5] * 8
    assert "growth(t+8)" in capsys.readouterr().out
    assert (tmp_path / "romer_dates.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x ~ w", {}, "must be binary.*160 values"),
        ("I(date.dt.quarter.astype(str) + 'q') ~ w", {}, "must be binary.*'1q'"),
        ("I(x > 9) ~ w", {}, "Too few events.* 0 of the 160"),
        ("I(x > -9) ~ w", {}, "Too few events.* 160 of the 160"),
        ("I(date >= '2009') ~ w", {}, "Too few events.*at lead 2"),
        ("I(x > 0) ~ w + x + u", {}, "Perfect separation.* by 'x'\\."),
        ("I(x > w) ~ w + x + u", {"link": "probit"}, "Perfect separation.* by 'w', 'x'\\."),
        ("d ~ w + I(d * (x > 0))", {}, "Perfect separation.* by 'I"),
        ("d ~ x + I(2 * x)", {}, "'I\\(2 \\* x\\)' is constant or a combination"),
        ("d ~ s(x)", {}, "cannot hold s"),
        ("d ~ x - 1", {}, "intercept"),
        ("d ~ x + y", {"leads": 0}, "y at lead 0 is constant or a combination"),
        (FORMULA, {"outcome": "0 * y + 0.1"}, "constant"),
        (FORMULA, {"outcome": "y / d"}, "infinite"),
        (FORMULA, {"outcome": "yy"}, "outcome names 'yy'.*Did you mean 'y'"),
        (FORMULA, {"outcome": []}, "outcome is empty"),
        (FORMULA, {"outcome": ["y", "y"]}, "two series called 'y'"),
        (FORMULA, {"leads": -1}, "at least 0"),
        (FORMULA, {"leads": [1, 1]}, "distinct"),
        (FORMULA, {"leads": []}, "distinct"),
        (FORMULA, {"leads": range(10**12)}, "Lead 160 lies beyond the data"),
        (FORMULA, {"link": "logistic"}, "Did you mean 'logit'"),
        (FORMULA, {"method": "khmaladse"}, "Did you mean 'khmaladze'"),
        (FORMULA, {"statistic": "cvm"}, "statistic='cvm'"),
        (FORMULA, {"moment": 0}, "moment must be at least 1"),
        (FORMULA, {"time": np.arange(160) // 2}, "Duplicate rows.*one time series"),
        (FORMULA + " + x + w + u", {"method": "rosenblatt"}, "720 permutations.*'bootstrap'"),
        ("d ~ lag(d)", {"method": "rosenblatt"}, "discrete: 'lag\\(d\\)'.*'bootstrap'"),
        ("d ~ 1", {"method": "khmaladze", "moment": 1}, "no variable to transform"),
        ("d ~ x", {"outcome": "y.where(y < 2)", "missing": "raise"}, "missing at lead"),
    ],
)
def test_bad_input_is_named(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, formula, **options)


def test_bad_types_and_sizes_are_refused(data):
    with pytest.raises(TypeError, match="whole number"):
        fit(data, leads=1.5)
    model = uif.causality("d ~ x", data, outcome="y", missing="raise")
    with pytest.raises(ValueError, match="fewer draws"):
        model.fit(nsims=10**10)
    with pytest.raises(ValueError, match="nsims must be at least 19"):
        model.fit(nsims=5)


def test_a_score_at_zero_is_named_and_leaves_the_test_sound(data):
    data.loc[29, "x"], data.loc[30, "d"] = -1000, 0
    with pytest.warns(uif.InferenceWarning, match="0 or 1 in 1 of the 159 periods \\(at the index 30\\)"):
        res = fit(data)
    assert res.to_frame().loc[2, "pvalue"] == 0.01


def test_an_outcome_that_separates_the_policy_has_no_parametric_test(data):
    with pytest.warns(uif.InferenceWarning, match="parametric_pvalue is NaN in 1 of 2"):
        res = fit(data, outcome="u + 100 * lag(d)")
    assert res.to_frame()["parametric_pvalue"].isna().tolist() == [True, False]
    assert res.to_frame().loc[1, "pvalue"] == 0.01
    assert "n/a" in res.summary().as_text()
    assert len(res.plot().axes) == 2


def test_khmaladze_warns_of_a_discrete_outcome(data):
    with pytest.warns(uif.InferenceWarning, match="discrete.*'bootstrap'"):
        fit(data, outcome="u > 0", method="khmaladze")


def test_the_propensity_predicts_from_the_formula_s_variables(data):
    res = fit(data)
    expected = smf.logit("d ~ x.shift() + w.shift()", data).fit(disp=False).predict(data)
    for score in (res.propensity, pickle.loads(pickle.dumps(res.propensity))):
        np.testing.assert_allclose(score.predict(data), expected)
        np.testing.assert_allclose(score.predict(score.model.exog), score.predict())
    np.testing.assert_allclose(res.propensity.get_prediction(data).predicted, expected)


@pytest.mark.parametrize("labels", [("none", "hike"), (0, -1)])
def test_a_doubtful_event_gets_a_warning(data, labels):
    with pytest.warns(
        uif.DataWarning, match=rf"event is taken to be d = {labels[0]},.*I\(d == {labels[1]!r}\)"
    ):
        fit(data.assign(d=np.array(labels)[data["d"]]))
    ordered = pd.Categorical.from_codes(1 - data["d"], list(labels), ordered=True)
    fit(data.assign(d=ordered))


def test_a_lead_that_reaches_no_period_names_the_time_step(data):
    with pytest.raises(ValueError, match=r"has y at lead 1.*step of date is monthly"):
        fit(data, "d ~ x", freq="MS")
