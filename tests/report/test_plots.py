import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection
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


def test_a_very_wide_end_does_not_flatten_the_picture():
    res = uif.series("y ~ s(x, nbins=3) + w1", DATA.assign(x=np.r_[4, DATA["x"][1:]])).fit()
    with pytest.warns(uif.InferenceWarning):
        frame, ax = res.band().to_frame(), res.plot().axes[0]
    assert frame["upper"].max() > 1000 and np.ptp(ax.get_ylim()) < 15
    assert ("unbounded in places" if np.isinf(frame["upper"]).any() else "runs off the plot") in legend(ax)[1]


def test_surface():
    figure = uif.series("y ~ s(x, z, degree=1, nbins=2)", DATA).fit().plot()
    assert [figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel(), figure.axes[1].get_ylabel()] == [
        "x",
        "z",
        "y",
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


def test_each_band_has_its_own_hatching_and_key():
    band = uif.series("y ~ s(x, by=arm)", DATA).fit().band()
    ax = band.plot().axes[0]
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
    assert {"arm = a", "bin means", "estimate, bias-corrected"} <= set(legend(res.plot().axes[0]))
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


@pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")
def test_a_long_tail_is_pale_and_does_not_set_the_view():
    res = uif.binscatter("y ~ s(x, nbins=8)", DATA.assign(x=np.r_[1.6, DATA["x"][1:]])).fit()
    ax = res.plot().axes[0]
    strong, pale = (fill.get_facecolor()[0, 3] for fill in fills(ax))
    assert "runs off the plot" in legend(ax)[-1] or "unbounded" in legend(ax)[-1]
    assert pale < strong and ax.get_xlim()[1] > 1.6
    assert np.ptp(ax.get_ylim()) < np.ptp(res.band().to_frame()[["lower", "upper"]].to_numpy()) / 2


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
    assert "blank" in ax.get_title("right")


@pytest.mark.parametrize("by", ["", ", by=arm"])
def test_a_slice_of_a_surface_is_a_curve(by):
    res = uif.series(f"y ~ s(x, z, degree=1, nbins=1{by})", DATA).fit()
    ax = res.plot(grid=pd.DataFrame({"x": 0.5, "z": np.linspace(0.2, 0.8, 9)})).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines[0].get_xdata())) == ("z", "y at x = 0.5", 9)
