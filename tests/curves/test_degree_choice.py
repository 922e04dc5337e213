"""degree="auto" against binsreg's pselect."""

import json
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

import unifinf as uif

FOLDER = Path(__file__).parents[1] / "data"
DATA = pd.read_csv(FOLDER / "sample_nonlinear.csv")
CASES = json.loads((FOLDER / "binsreg_nonlinear.json").read_text())["pselect"]


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_the_degree_is_binsregs(case):
    nbins = int(re.search(r"nbins=(\d+)", case["source"])[1])
    formula = f"y ~ s(x, nbins={nbins}, degree='auto')" + " + w1 + w2" * ("w1" in case["source"])
    for build in (uif.series, uif.binscatter):
        res = build(formula, DATA).fit(small_sample=False)
        assert len(res.params.filter(like="s(x)")) == nbins + case["p_dpi"]


@pytest.mark.parametrize(
    "fit",
    [
        lambda s: uif.series(f"y ~ {s}", DATA).fit(),
        lambda s: uif.binscatter(f"y ~ {s}", DATA).fit(),
        lambda s: uif.quantreg(f"y ~ {s}", DATA).fit(q=[0.5, 0.9]),
    ],
)
def test_the_fit_is_that_of_the_chosen_degree_and_is_saved(fit):
    res, given = fit("s(x, nbins=3, degree='auto')"), fit("s(x, nbins=3, degree=2)")
    again = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(again.band(nsims=100).to_frame(), given.band(nsims=100).to_frame())
    assert "(automatic)" in str(again.summary())


def test_few_values_limit_the_degree():
    res = uif.series("y ~ s(x, nbins=2, degree='auto')", DATA.assign(x=(4 * DATA["x"]).round())).fit()
    assert len(res.params) < 5


@pytest.mark.parametrize("options", ["", ", nbins=4, smoothness=1", ", basis='legendre'"])
def test_the_bins_must_be_given(options):
    with pytest.raises(ValueError, match="for given bins"):
        uif.series(f"y ~ s(x, degree='auto'{options})", DATA)


def test_a_panel_refuses():
    data = DATA.assign(i=DATA.index // 10, t=DATA.index % 10)
    with pytest.raises(ValueError, match="degree='auto'"):
        uif.panel("y ~ s(lag(y), nbins=3, degree='auto')", data, entity="i", time="t").fit()
