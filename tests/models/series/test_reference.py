"""The stored output of R's lspartition and of binsreg, and the tables of Feng (2019)."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import unifinf as uif

DATA = Path(__file__).parents[2] / "data"
LSPARTITION = json.loads((DATA / "lspartition.json").read_text())["cases"]
BINSREG = json.loads((DATA / "binsreg.json").read_text())
ACS_CONTROLS = "percentHsEdu + percentBachelorsEdu + ueRate + uninsuredRate + medianAge"


@pytest.mark.parametrize("case", LSPARTITION, ids=lambda c: f"{c['formula']} {c['bias_correction']}")
def test_lspartition(sample, case):
    model, options = uif.series(case["formula"], sample), {"grid": case["grid"], "deriv": case["deriv"]}
    fits = [
        model.fit(case["cov_type"], bias_correction=c, small_sample=False)
        for c in (case["bias_correction"], None)
    ]
    band, plain = (res.band(**options) for res in fits)
    tolerance = 1e-3 if "wavelet" in case["formula"] else 1e-7  # lspartition interpolates tables of wavelets
    for column in ("estimate", "center", "se"):
        assert_allclose(band.to_frame()[column], case[column], rtol=0, atol=tolerance)
    assert_allclose(plain.to_frame()["se"], case["se_uncorrected"], rtol=0, atol=tolerance)
    assert band.critical_value == pytest.approx(case["critical_value"], abs=0.05)  # both are simulated


@pytest.mark.parametrize("case", BINSREG["curves"], ids=lambda c: f"{c['formula']} {c['cov_type']}")
def test_binsreg_curves(sample, case):
    model = uif.series(case["formula"], sample, weights=case["weights"])
    res = model.fit(case["cov_type"], case["cov_kwds"], bias_correction=None, small_sample=False)
    frame = res.band(grid=case["grid"], deriv=case["deriv"]).to_frame()
    assert_allclose(frame[["estimate", "se"]].T, [case["estimate"], case["se"]], rtol=0, atol=1e-8)


@pytest.mark.parametrize("case", BINSREG["dots"], ids=lambda c: c["formula"])
def test_binsreg_dots(sample, case):
    dots = uif.binscatter(case["formula"], sample).fit().dots
    assert_allclose(dots[["x", "estimate"]].T, [case["x"], case["estimate"]], rtol=0, atol=1e-8)


@pytest.mark.parametrize("case", BINSREG["selection"], ids=lambda c: c["formula"])
def test_binsreg_selection(sample, case):
    chosen = uif.select_nbins(case["formula"], sample, deriv=case["deriv"])
    assert (chosen.rot, chosen.dpi) == (case["rot"], case["dpi"])


def test_table_iv_1(real_data):
    data = real_data("acs_gini.csv")

    def formula(nbins):
        return f"giniIndex ~ s(medianHouseholdIncome, nbins={nbins!r}) + {ACS_CONTROLS}"

    assert uif.binscatter(formula("binsreg"), data).fit().nbins == 21
    for shape, nbins, printed in (("decreasing", 9, -0.634), ("convex", 5, 1.678)):
        res = uif.series(formula(nbins), data).fit(bias_correction=None, small_sample=False)
        assert res.shape_test(shape).statistic == pytest.approx(printed, abs=0.05)


def test_only_binsregs_rule_depends_on_the_origin_of_the_controls(real_data):
    """binsregselect gives 21 bins on these data, 50 with the controls centred, and 3 with 1,000 added."""
    controls = ACS_CONTROLS.split(" + ")
    data = real_data("acs_gini.csv").dropna()
    chosen = {"binsreg": [], "dpi": []}
    for shift in (0, -data[controls].mean(), 1000):
        moved = data.assign(**(data[controls] + shift))
        for rule, found in chosen.items():
            formula = f"giniIndex ~ s(medianHouseholdIncome, degree=0, nbins={rule!r}) + {ACS_CONTROLS}"
            found.append(uif.select_nbins(formula, moved).dpi)
    assert_allclose(chosen["binsreg"], [21, 50, 3], atol=1)
    assert chosen["dpi"] == [chosen["binsreg"][1]] * 3


def test_real_data_runs_as_it_is(real_data):
    data = real_data("acs_gini.csv")
    res = uif.series(f"giniIndex ~ s(medianHouseholdIncome) + {ACS_CONTROLS}", data).fit(cov_type="HAC")
    used = data[["giniIndex", "medianHouseholdIncome", *ACS_CONTROLS.split(" + ")]].dropna()
    assert res.nobs == len(used) < len(data)
    assert f"{len(data) - len(used):,} with missing values" in res.summary().as_text()


def test_heaped_temperatures(real_data):
    data = real_data("bikesharing.csv")
    with pytest.warns(uif.DataWarning, match="atemp has tied values, so knots were merged"):
        res = uif.binscatter("count ~ s(atemp, nbins=50)", data).fit()
    assert res.nbins < 50 and res.dots["nobs"].min() > 0
    assert_allclose(res.dots["estimate"], data["count"].groupby(res.bin_index).mean())
    assert "knots were merged" in res.summary().as_text()
