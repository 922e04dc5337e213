"""A short or a tiny group leaves the others as they are."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import survey

DATA = survey()


@pytest.mark.parametrize("degree", [0, 2])
def test_each_group_takes_the_common_knots_in_its_range(degree):
    data = DATA.assign(x=np.where(DATA["g"] == "a", 0.3 + 0.4 * DATA["x"], DATA["x"]))
    res = uif.series(f"y ~ s(x, by=g, degree={degree}, knots=[0.2, 0.4, 0.6, 0.8])", data).fit()
    assert res.nbins == {"a": 3, "b": 5, "c": 5}
    alone = uif.series(f"y ~ s(x, degree={degree}, knots=[0.4, 0.6])", data[data["g"] == "a"]).fit()
    assert_allclose(res.fittedvalues[data["g"] == "a"], alone.fittedvalues)
    with pytest.raises(ValueError, match="inside its observed range"):
        uif.series("y ~ s(x, by=g, knots=[0.5, 7])", data).fit()


def test_a_group_has_no_dot_where_it_has_no_rows():
    data = DATA.query("not (g == 'a' and 0.4 < x <= 0.6)")
    dots = uif.binscatter("y ~ s(x, by=g, knots=[0.2, 0.4, 0.6, 0.8])", data).fit(bias_correction=None).dots
    own = data[data["g"] == "a"]
    assert_allclose(dots.loc["a", "estimate"], own.groupby(np.ceil(5 * own["x"]))["y"].mean())


@pytest.mark.parametrize("label", ["Tiny", "tiny"])
@pytest.mark.parametrize("covariance", [(), ("cluster", {"groups": "firm"}), ("HAC", {"maxlags": 2})])
@pytest.mark.parametrize(
    ("model", "term", "rows"),
    [(uif.binscatter, "s(x, by=g, nbins=2)", 4), (uif.series, "s(x, by=g, degree=1, nbins=1)", 2)],
)
def test_a_tiny_group_alone_goes_without_the_correction(model, term, rows, covariance, label):
    data = DATA.assign(g=DATA["g"].mask(DATA.index < 3 * rows, label))
    data.loc[: 3 * rows - 1, "x"] = np.tile(np.linspace(0.2, 0.8, rows), 3)
    with pytest.warns(uif.DataWarning, match=f"bias correction where g = '{label}'"):
        res = pickle.loads(pickle.dumps(model(f"y ~ {term}", data).fit(*covariance, small_sample=False)))
    frame = res.band(grid=4).to_frame()
    rest = model(f"y ~ {term}", data[3 * rows :]).fit(*covariance, small_sample=False).band(grid=4).to_frame()
    assert_allclose(frame.loc["a", "center"], rest.loc["a", "center"])
    assert_allclose(frame.loc["a", "se"], rest.loc["a", "se"], rtol=0.01)  # the counts of rows differ
    tiny = model(f"y ~ {term}", data).fit(*covariance, small_sample=False, bias_correction=None)
    assert_allclose(
        frame.loc[label, ["center", "se"]],
        tiny.band(grid=4).to_frame().loc[label, ["center", "se"]],
        rtol=0.01,
    )


@pytest.mark.filterwarnings("ignore::unifinf.UnifinfWarning")
@pytest.mark.parametrize("rows", [2, 3, 4, 5, 8])
def test_the_default_binscatter_corrects_its_large_groups(rows):
    res = uif.binscatter("y ~ s(x, by=g) + w", DATA.assign(g=DATA["g"].mask(DATA.index < rows, "tiny"))).fit()
    frame = res.band(group="a", nsims=200).to_frame()
    assert np.abs(frame["center"] - frame["estimate"]).max() > 1e-6 and res.nbins["a"] > 3
    assert np.isfinite(frame["upper"]).all() and res.plot().axes
    assert ("where g = 'tiny'" in " ".join(res.summary().as_text().split())) == (rows < 5)


@pytest.mark.parametrize("correction", ["auto", "least_squares", None])
def test_a_variable_that_the_effects_determine_is_called_collinear(correction):
    data = DATA.assign(age=DATA["year"] - 1950 - DATA["firm"])
    with pytest.warns(uif.DataWarning) as caught:
        uif.binscatter("y ~ s(age, nbins=5) + w | firm + year", data).fit(bias_correction=correction)
    said = " ".join(str(each.message) for each in caught)
    assert "collinear with the absorbed effects" in said and "too few" not in said


def test_so_is_one_that_is_also_a_control():
    with pytest.warns(uif.DataWarning, match=r"control x is collinear with s\(x\)"):
        uif.binscatter("y ~ s(x, nbins=5) + x", DATA).fit()
