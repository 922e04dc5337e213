import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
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
    assert "runs off the plot" in legend(ax)[1]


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
