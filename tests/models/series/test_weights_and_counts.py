"""Frequency weights, and the two ways to count effects that are nested in clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import survey

DATA = survey().assign(n=lambda d: d["age"] % 4, weight=lambda d: d["x"] + 1)
LINE = "y ~ s(x, degree=1, nbins=1) + w"


# Simulated rows that are repeated share their noise, which the choice of bins takes for a rough curve.
@pytest.mark.filterwarnings("ignore:.*turns more sharply")
@pytest.mark.parametrize("model", [uif.series, uif.binscatter])
@pytest.mark.parametrize(
    ("terms", "options", "covariance"),
    [
        ("w + g", {}, ()),
        ("bs(w, df=4)", {"weights": "weight"}, ("nonrobust",)),
        ("w | cell", {}, ("cluster", {"groups": "firm"})),
    ],
)
def test_frequency_weights_give_the_fit_of_the_repeated_rows(model, terms, options, covariance):
    data, formula = DATA.assign(cell=np.minimum(DATA.index, 20 + DATA["firm"])), f"y ~ s(x) + {terms}"
    res = pickle.loads(pickle.dumps(model(formula, data, freq_weights="n", **options).fit(*covariance)))
    long = model(formula, data.loc[data.index.repeat(data["n"])], **options).fit(*covariance)
    assert (res.nobs, res.df_resid) == (long.nobs, long.df_resid)
    assert_allclose([res.params, res.bse], [long.params, long.bse])
    assert_allclose(*(each.band(at="median", nsims=200).to_frame() for each in (res, long)))
    pd.testing.assert_series_equal(res.resid, long.resid[~long.resid.index.duplicated()])
    assert "Frequency Weights" in res.summary().as_text()


def test_frequency_weights_are_statsmodels():
    data = DATA[DATA["n"] > 0]
    theirs = smf.glm("y ~ x + w", data, freq_weights=data["n"]).fit()
    res = uif.series(LINE, DATA, freq_weights="n").fit("nonrobust")
    assert_allclose([res.params["w"], res.bse["w"]], [theirs.params["w"], theirs.bse["w"]])
    assert_allclose(res.get_prediction().se_mean, theirs.get_prediction().se_mean)


@pytest.mark.parametrize(
    ("counts", "cov_type", "words"),
    [
        (DATA["weight"], "HC1", "must be whole numbers"),
        (-DATA["n"], "HC1", "from 0 up"),
        (np.full(600, 10**9), "HC1", "600,000,000,000 observations"),
        ("n", "HAC", "do not go with a HAC"),
    ],
)
def test_frequency_weights_that_cannot_be_used(counts, cov_type, words):
    with pytest.raises(ValueError, match=words):
        uif.series(LINE, DATA, freq_weights=counts).fit(cov_type)


@pytest.mark.parametrize(
    ("effects", "fixest"),
    [
        ("firm", 0.03013550714),
        ("firm + year", 0.03055018685),
        ("year", 0.02930527898),
        ("firm^g + year", 0.02373170851),
    ],
)
def test_nested_effects_may_be_left_out_of_the_count(effects, fixest):
    """The standard errors are pyfixest's, from feols(..., vcov={"CRV1": "firm"})."""
    res = uif.series(f"{LINE} | {effects}", DATA).fit("cluster", {"groups": "firm", "count_nested": False})
    assert pickle.loads(pickle.dumps(res)).bse["w"] == pytest.approx(fixest, rel=1e-7)
