import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.colors import same_color, to_rgb
from matplotlib.dates import date2num
from numpy.testing import assert_allclose

import unifinf as uif
from tests import fits
from tests.simulated import panel

DATA = panel()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("model", fits.MODELS)
def test_drawn_on_the_given_axes_with_labels(model):
    figure, (other, ax) = plt.subplots(2)
    assert fits.fit(model).plot(ax=ax) is figure
    assert ax.get_xlabel() and ax.get_ylabel() and legend(ax) and not other.has_data()
    assert plt.get_fignums() == [figure.number]


def test_the_legend_tells_uniform_from_pointwise():
    res = uif.series("y ~ s(x) + w1", DATA).fit()
    ax = res.plot(alpha=0.1, deriv=1, trim=0.2).axes[0]
    assert legend(ax) == ["estimate, bias-corrected", "90% uniform band", "90% pointwise intervals"]
    assert ax.get_ylabel() == "slope of y"
    assert_allclose(ax.lines[0].get_ydata(), res.band(deriv=1, trim=0.2).to_frame()["center"])


def test_groups_differ_by_more_than_colour():
    ax = uif.series("y ~ s(x, by=arm)", DATA).fit().plot().axes[0]
    assert legend(ax)[:3] == ["arm = a", "arm = b", "arm = c"]
    assert len({line.get_linestyle() for line in ax.lines}) == 3


def notes(ax):
    return " ".join(text.get_text().replace("\n", " ") for text in ax.texts)


def test_a_very_wide_end_does_not_flatten_the_picture():
    res = uif.series("y ~ s(x, nbins=3) + w1", DATA.assign(x=np.r_[4, DATA["x"][1:]])).fit()
    with pytest.warns(uif.InferenceWarning):
        frame, ax = res.band().to_frame(), res.plot(trim=0).axes[0]
    assert frame["upper"].max() > 1000 and np.ptp(ax.get_ylim()) < 15 and ax.get_xlim()[1] > 4
    assert "beyond the frame" in notes(ax)


def test_surface():
    figure = uif.series("y ~ s(x, z, degree=1, nbins=2)", DATA).fit().plot()
    assert [figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel(), figure.axes[1].get_ylabel()] == [
        "x",
        "z",
        "y",
    ]


def test_a_surface_without_its_band_is_contours_alone():
    res = uif.series("I(y - y.mean()) ~ s(x, z, degree=1, nbins=2)", DATA).fit()
    marked, plain = (res.plot(band=band).axes[0] for band in (True, False))
    assert len(plain.collections) < len(marked.collections)
    assert ["uniform band" in " ".join(t.get_text() for t in ax.texts) for ax in (marked, plain)] == [
        True,
        False,
    ]


WITHOUT_MATPLOTLIB = """
import sys
import unifinf as uif
assert not {"matplotlib", "statsmodels.api", "dask"} & set(sys.modules)
sys.modules["matplotlib"] = None
from tests import fits
for model in fits.MODELS:
    res = fits.fit(model)
    res.summary().as_latex()
    try:
        res.plot()
    except ImportError as error:
        print("unifinf[plot]" in str(error))
"""


def test_the_import_is_light_and_only_plots_need_matplotlib(request):
    command = [sys.executable, "-c", WITHOUT_MATPLOTLIB]
    done = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["True"] * 5, done.stderr


def test_the_view_holds_the_estimate(real_data):
    formula, data = "np.log(rgdpch) ~ s(ki) + s(np.log(pop))", real_data("pwt61.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uif.UnifinfWarning)
        band = (
            uif.series(formula, data, absorb=["country", "year"], entity="country").fit("cluster").band("ki")
        )
    assert band.to_frame()["center"].between(*band.plot().axes[0].get_ylim()).all()


def test_a_shared_axis_keeps_both_estimates_in_view():
    _, axes = plt.subplots(1, 2, sharey=True)
    for ax, formula in zip(axes, ("y ~ s(x)", "I(y + 50) ~ s(x)")):
        uif.series(formula, DATA).fit().plot(ax=ax)
    assert axes[0].get_ylim()[0] < DATA["y"].mean() < 50 < axes[0].get_ylim()[1]


def fills(ax):
    return [each for each in ax.collections if isinstance(each, PolyCollection)]


def test_in_print_each_band_has_its_own_hatching_and_key():
    band = uif.series("y ~ s(x, by=arm)", DATA).fit().band()
    assert not any(fill.get_hatch() for fill in fills(band.plot().axes[0]))
    ax = band.plot(style="print").axes[0]
    assert all(np.ptp(to_rgb(line.get_color())) == 0 for line in ax.lines)
    assert len({fill.get_hatch() for fill in fills(ax)}) == 3
    assert [key.get_hatch() for key in ax.get_legend().legend_handles[:3]] == [
        f.get_hatch() for f in fills(ax)
    ]
    assert "95% pointwise intervals" not in legend(ax)
    assert "95% pointwise intervals" in legend(band.plot(pointwise=True).axes[0])


def test_the_legend_keeps_what_was_drawn_before():
    _, ax = plt.subplots()
    ax.plot([0, 1], [0, 1], label="mine")
    uif.series("y ~ s(x, by=arm)", DATA).fit().plot(ax=ax, pointwise=False)
    first = legend(ax)
    uif.binscatter("y ~ s(x, nbins=5)", DATA).fit().plot(ax=ax, band=False)
    assert first[0] == "mine" and legend(ax) == [*first, "bin means"]


@pytest.mark.parametrize("by", ["", ", by=arm"])
def test_nothing_is_drawn_between_discrete_values(by):
    res = uif.binscatter(f"y ~ s(k, nbins=6{by})", DATA.assign(k=np.arange(len(DATA)) % 6)).fit()
    ax = res.plot().axes[0]
    assert not fills(ax) and all(line.get_linestyle() == "None" for line in ax.lines)
    assert legend(ax)[-2:] == ["bin means", "95% uniform band"]
    ends = np.vstack([bars.get_segments() for bars in ax.collections if hasattr(bars, "get_segments")])
    assert_allclose(ends[:, :, 1], res.band().to_frame()[["lower", "upper"]])
    ax.figure.canvas.draw()
    dots = ax.transData.transform(res.dots[["x", "estimate"]].to_numpy())
    assert not ax.get_legend().get_window_extent().count_contains(dots)


def test_binscatter_options_are_used_or_refused():
    res = uif.binscatter("y ~ s(x, by=arm, nbins=4)", DATA).fit()
    assert {"arm = a", "bin means", "95% uniform band"} <= set(legend(res.plot().axes[0]))
    assert legend(res.plot(group=["a"]).axes[0]) == legend(res.plot(group="a").axes[0])
    assert legend(res.plot(group="a", deriv=1).axes[0])[0] == "slope in each bin"
    x, y = res.plot(group=("a", "b"), polynomial=1).axes[0].lines[-1].get_data()
    a, b = (np.polyfit(*DATA.loc[DATA["arm"] == arm, ["x", "y"]].to_numpy().T, 1) for arm in "ab")
    assert_allclose(y, np.polyval(a - b, x), atol=1e-9)
    for options in ({"band": False}, {"intervals": True}):
        with pytest.raises(ValueError, match="has no dots"):
            res.plot(group=("a", "b"), **options)
    with pytest.raises(ValueError, match="Use intervals=True"):
        res.plot(band=False, pointwise=True)


@pytest.mark.parametrize("model", [uif.series, uif.binscatter])
@pytest.mark.parametrize(("far", "end"), [(9999999, "highest"), (-50, "lowest")])
def test_far_values_are_left_out_and_named(model, far, end):
    ax = model("y ~ s(x)", DATA.assign(x=np.r_[far, DATA["x"][1:]])).fit().plot().axes[0]
    assert -0.1 < ax.get_xlim()[0] < 0.1 and 0.9 < ax.get_xlim()[1] < 1.1
    assert f"Not shown: the {end}" in notes(ax) and str(far) in notes(ax)


def test_an_even_spread_is_shown_whole():
    res = uif.series("y ~ s(x)", DATA).fit()
    ax = res.plot().axes[0]
    assert not notes(ax)
    assert_allclose(ax.lines[0].get_xydata(), res.band().to_frame()["center"].reset_index())


def test_a_curve_with_nearly_a_bin_for_each_value_is_drawn_at_those():
    res = uif.series("y ~ s(k, nbins=8)", DATA.assign(k=np.arange(len(DATA)) % 20)).fit()
    x, y = res.plot(trim=0).axes[0].lines[0].get_data()
    assert_allclose(x, np.arange(20))
    assert_allclose(y, res.band(grid=np.arange(20)).to_frame()["center"], atol=0.01)


@pytest.mark.parametrize(("grid", "breaks"), [(None, 1), ([200, 10, 40, 170], 1), ([10, 20, 40], 0)])
def test_a_trend_breaks_at_a_gap(grid, breaks):
    data = fits.data().assign(t=np.arange(240)).query("t < 60 or t > 150")
    ax = uif.trend("y ~ 1", data, time="t", bandwidth=0.1).fit().plot(grid=grid).axes[0]
    assert np.isnan(ax.lines[0].get_ydata()).sum() == breaks
    assert len(fills(ax)[0].get_paths()) == breaks + 1


def test_an_unbounded_band_says_so():
    with pytest.warns(uif.InferenceWarning, match="unbounded"):
        band = uif.trend("y ~ weight", fits.data(), time="date").fit().natural_rate("weight")
    assert legend(band.plot().axes[0])[1:] == ["95% uniform band (unbounded)"]


@pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")
def test_empty_corners_do_not_set_the_colours():
    res = uif.series("y ~ s(x, z, degree=2, nbins=1)", DATA.assign(z=DATA["x"] + DATA["z"] / 5)).fit()
    ax, bar = res.plot().axes
    assert np.ptp(bar.get_ylim()) < np.ptp(res.band().to_frame()["center"].to_numpy()) / 5
    assert "blank" in notes(ax)


@pytest.mark.parametrize("by", ["", ", by=arm"])
def test_a_slice_of_a_surface_is_a_curve(by):
    res = uif.series(f"y ~ s(x, z, degree=1, nbins=1{by})", DATA).fit()
    ax = res.plot(grid=pd.DataFrame({"x": 0.5, "z": np.linspace(0.2, 0.8, 9)})).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines[0].get_xdata())) == ("z", "y at x = 0.5", 9)


@pytest.mark.parametrize("model", [name for name in fits.MODELS if name != "causality"])
def test_labels_limits_and_colours(model):
    look = {"xlabel": "a $ b $", "ylabel": uif.Raw("$y$"), "title": "T", "color": "red", "ylim": (-9, 9)}
    ax = fits.fit(model).plot(legend=False, **look).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == (r"a \$ b \$", "$y$", "T")
    assert ax.get_ylim() == (-9, 9) and ax.get_legend() is None
    assert same_color(ax.lines[0].get_color(), "red")


def test_xlim_crops_and_the_view_follows():
    res = uif.series("I(y + 100 * x) ~ s(x)", DATA).fit()
    ax = res.plot(xlim=(0.1, 0.3)).axes[0]
    assert ax.get_xlim() == (0.1, 0.3) and np.ptp(ax.get_ylim()) < 40
    with pytest.raises(ValueError, match="holds none"):
        res.plot(xlim=(5, 6))
    dated = uif.trend("y ~ 1", fits.data(), time="date").fit()
    first, last = (str(date.date()) for date in fits.data()["date"].iloc[[20, 50]])
    assert_allclose(dated.plot(xlim=(first, last)).axes[0].get_xlim(), date2num([first, last]))


def test_groups_take_lists_and_dicts():
    res = uif.binscatter("y ~ s(x, by=arm, nbins=4)", DATA).fit()
    ax = res.plot(color={"c": "r", "b": "g", "a": "b"}, label=["A", "B", "C"]).axes[0]
    assert [line.get_color() for line in ax.lines] == ["b", "g", "r"] and legend(ax)[:3] == ["A", "B", "C"]
    with pytest.raises(ValueError, match="one for each of 'a', 'b', 'c'"):
        res.plot(label="A")


def test_two_fits_on_one_axes_differ_and_share_a_key():
    _, ax = plt.subplots()
    for name in ("y", "w1"):
        uif.series(f"{name} ~ s(x)", DATA).fit().plot(ax=ax, label=name, pointwise=False)
    assert legend(ax) == ["y", "w1", "95% uniform band"]
    assert same_color([line.get_color() for line in ax.lines], ["C0", "C1"])


def test_a_style_sheet_is_followed():
    with plt.style.context(["ggplot", {"figure.figsize": (5, 3), "lines.linewidth": 3}]):
        figure = uif.series("y ~ s(x)", DATA).fit().plot()
        line = figure.axes[0].lines[0]
        assert same_color(line.get_color(), "C0") and line.get_linewidth() == 3
        assert tuple(figure.get_size_inches()) == (5, 3) and figure.axes[0].spines["top"].get_visible()


def test_the_rug_and_the_partial_residuals_are_the_rows():
    data = DATA.head(200)
    res = uif.series("y ~ s(x) + w1", data).fit()
    (rug,) = (each for each in res.plot(trim=0).axes[0].collections if each.get_gid() == "rug")
    assert_allclose(rug.get_offsets()[:, 0], np.sort(data["x"]))
    ordered = data.sort_values("x")
    expected = ordered["y"] - res.params["w1"] * (ordered["w1"] - ordered["w1"].mean())
    assert_allclose(res.plot(points=True, trim=0).axes[0].lines[-1].get_ydata(), expected)
    level = res.band(grid=[0.5]).to_frame()["center"].iloc[0]
    assert_allclose(
        res.plot(points=True, trim=0, reference=0.5).axes[0].lines[-1].get_ydata(), expected - level
    )
    with pytest.raises(ValueError, match="derivative has no points"):
        res.plot(points=True, deriv=1)


def test_a_trend_shows_its_series():
    res = uif.trend("y ~ 1", fits.data(), time="date").fit()
    assert_allclose(res.plot().axes[0].lines[-1].get_ydata(), fits.data().sort_values("date")["y"].dropna())
    assert "y" not in legend(res.plot(points=False).axes[0])


def test_each_smooth_term_has_a_panel():
    res = uif.series("y ~ s(x) + s(z)", DATA).fit()
    assert [ax.get_xlabel() for ax in res.plot().axes] == ["x", "z"]
    with pytest.raises(ValueError, match="has 2 curves"):
        res.plot(ax=plt.subplots()[1])


def test_trim_takes_a_pair():
    res = uif.series("y ~ s(x)", DATA).fit()
    assert_allclose(res.band(trim=(0, 0.1)).to_frame().index[[0, -1]], DATA["x"].quantile([0, 0.9]))
    assert res.band(trim=(0.05, 0.05)).to_frame().equals(res.band(trim=0.1).to_frame())
    assert "percentile 0 to 90" in res.spec_test(trim=(0, 0.1)).null
    with pytest.raises(ValueError, match="must leave something"):
        res.band(trim=(0.6, 0.5))
