"""What the models with several kinds of number put in a table, a summary and a figure."""

import numpy as np
import pandas as pd
import pytest

import unifinf as uif


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(600), "w": rng.normal(size=600)})
    frame["y"] = 3 * frame["x"] + frame["w"] + rng.normal(size=600)
    return frame.assign(event=frame["y"] > 1.5, firm=np.arange(600) // 6, year=np.arange(600) % 6)


def rows_of(*fits):
    return {line.split("  ")[0]: line for line in str(uif.table(list(fits), tablefmt="text")).splitlines()}


def test_several_quantiles_show_each_average_slope(data):
    fan = uif.quantreg("y ~ s(x) + w", data).fit(q=[0.25, 0.75])
    rows = rows_of(fan)
    for q in fan:
        assert f"{fan[q].get_margeff().margeff[0]:.3f}" in rows[f"x[{q}]"]
        assert f"{fan[q].params['w']:.3f}" in rows[f"w[{q}]"]


def test_quantiles_with_their_own_lags_say_the_words_once(data):
    fan = uif.quantreg("y ~ s(x)", data.sort_values("w").reset_index()).fit("HAC", q=[0.1, 0.5])
    assert fan[0.1].maxlags != fan[0.5].maxlags
    assert str(fan.summary()).count("jackknife") == 1


def test_a_logit_column_names_its_two_scales(data):
    rows = rows_of(uif.glm("event ~ s(x) + w", data, family="logit").fit())
    assert "x (on the mean)" in rows["Average slope of"] and "logit index" in rows["Other coefficients"]


def test_a_gmm_column_has_its_diagnostics(data):
    fit = uif.panel("y ~ lag(y) + w", data, entity="firm", time="year").fit(method="gmm")
    rows = rows_of(fit)
    assert f"{fit.serial_test(2).pvalue:.3f}" in rows["AR(2) p-value"] and "lag(y)" in rows["Instrumented"]
    assert f"{fit.overid_test().pvalue:.3f}" in rows["Hansen p-value"]


def test_lines_can_be_drawn_without_their_bands(data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fan = uif.quantreg("y ~ s(x)", data).fit(q=[0.25, 0.75])
    (ax,) = fan.plot(band=False, rug=False, trim=0.1).axes
    assert len(ax.collections) == 0 and len(ax.get_legend().get_texts()) == 2
    for line, q in zip(ax.lines, fan, strict=True):
        np.testing.assert_allclose(line.get_ydata(), fan.band(trim=0.1).to_frame().loc[q, "center"])
    pyplot.close("all")


@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ s(year, degree=0)", "y ~ s(x) + s(w)"])
def test_a_single_line_needs_no_legend(formula, data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = uif.series(formula, data).fit().plot(band=False, rug=False).axes[0]
    assert len(ax.lines) == 1 and len(ax.collections) == 0 and ax.get_legend() is None
    pyplot.close("all")
