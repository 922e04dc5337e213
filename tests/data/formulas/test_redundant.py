"""Redundant dummies are omitted and named, and the fit is that of the full design."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel, survey

DATA = survey().assign(k=lambda d: d["firm"] % 4, e=lambda d: 1 - d["d"])
HOLED = DATA.query("not (g == 'b' and k == 2)")


@pytest.mark.parametrize(
    ("data", "terms", "absorb", "omitted"),
    [
        (HOLED, "C(g) * C(k)", [], "C(g)[T.b]:C(k)[T.2]"),
        (HOLED, "C(g):C(k):age", [], "C(g)[b]:C(k)[2]:age"),
        (DATA, "C(firm) + C(k)", [], "C(k)[T.1], C(k)[T.2], C(k)[T.3]"),
        (DATA, "C(firm) + C(year) + C(firm):year", [], "C(firm)[29]:year"),
        (DATA, "C(firm):year", ["firm", "year"], "C(firm)[29]:year"),
        (DATA, "I(k == 0)", ["firm"], "I(k == 0)[T.True]"),
        (DATA, "d + e", [], "e"),
        (DATA, "cr(age, df=4)", [], "cr(age, df=4)[3]"),
    ],
)
def test_the_fit_is_statsmodels(data, terms, absorb, omitted):
    with pytest.warns(uif.DataWarning, match="Omitted") as caught:
        res = uif.series(f"y ~ s(x, nbins=1) + w + {terms}", data, absorb=absorb or None).fit("nonrobust")
    assert [str(each.message).endswith(f": {omitted}.") for each in caught] == [True]
    effects = "".join(f" + C({name})" for name in absorb)
    with np.errstate(all="ignore"):
        design = smf.ols(
            f"y ~ x + I(x**2) + I(x**3) + w + {terms}{effects}", data.eval("year = year - 2002")
        ).exog
    rank, fitted = np.linalg.matrix_rank(design), design @ np.linalg.lstsq(design, data["y"], rcond=1e-10)[0]
    assert res.df_resid == len(data) - rank
    assert_allclose(res.fittedvalues, fitted, atol=1e-6)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(data[:9]), fitted[:9], atol=1e-6)
    assert f"absorbed effects: {omitted}." in " ".join(loaded.summary().as_text().split())


def test_an_empty_cell_has_no_prediction_to_trust():
    with pytest.warns(uif.DataWarning, match="Omitted"):
        res = uif.series("y ~ s(x) + C(g) * C(k)", HOLED).fit()
    with pytest.warns(uif.DataWarning, match=r"no row with C\(g\) = 'b' and C\(k\) = 2"):
        res.predict(DATA)
    with pytest.warns(uif.DataWarning, match="no row with"):
        res.band(at={"g": "b", "k": 2})


def test_a_large_sample_is_judged_on_all_its_rows():
    data = survey(70_000).assign(rare=lambda d: 1 * (d.index == 1), twin=lambda d: d["rare"])
    assert "rare" in uif.series("y ~ s(x, nbins=1) + rare", data).fit().params
    with pytest.warns(uif.DataWarning, match=": twin"):
        uif.series("y ~ s(x, nbins=1) + rare + twin", data, absorb="firm").fit()


def test_dask_omits_the_same():
    dd = pytest.importorskip("dask.dataframe")
    with pytest.warns(uif.DataWarning, match=r"\[T.2\], e\.$"):
        fits = [
            uif.series("y ~ s(x, nbins=2) + C(g) * C(k) + d + e", data).fit()
            for data in (HOLED, dd.from_pandas(HOLED, npartitions=3))
        ]
    assert_allclose(*([res.params, res.bse] for res in fits), rtol=1e-7)


def test_unit_trends_in_a_panel_with_two_way_effects():
    data = panel().rename(columns={"g": "firm"})
    with pytest.warns(uif.DataWarning, match=r": C\(firm\)\[11\]:t\.$"):
        model = uif.panel("y ~ w1 + C(firm):t", data, entity="firm", time="t", time_effects=True)
        res = model.fit(method="within", bias_correction=None)
    expected = np.linalg.lstsq(
        smf.ols("y ~ C(firm) + C(t) + C(firm):t + w1", data).exog, data["y"], rcond=1e-10
    )[0]
    assert res.params["w1"] == pytest.approx(expected[-1])
