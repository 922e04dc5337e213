import re

import numpy as np

import unifinf as uif
from tests.simulated import panel
from unifinf.report.summary import pvalue

DATA = panel()


def row(text, name):
    return re.search(rf"^{re.escape(name)} +(.*)$", text, re.MULTILINE)[1].split()


def test_a_summary_opens_with_the_findings():
    res = uif.series("y ~ s(x) + w1", DATA).fit()
    text = res.summary().as_text()
    order = ["Dep. Variable", "Average slope", "is flat", "is a straight line", "w1", "Covariance Type"]
    assert sorted(order, key=text.index) == order and "is zero" not in text
    assert row(text, "s(x) is a straight line")[-1] == pvalue(res.spec_test("linear").pvalue)


def test_a_legendre_series_is_tested_against_zero():
    res = uif.series("y ~ s(x, basis='legendre')", DATA).fit()
    assert row(res.summary().as_text(), "s(x) is zero")[0] == f"{res.sup_t_test().statistic:.3f}"


def test_numbers_in_a_column_share_a_format():
    res = uif.series("y ~ s(x) + w1 + big", DATA.assign(big=1e4 * DATA["w2"])).fit()
    cells = [row(res.summary().as_text(), name)[1] for name in ("w1", "big")]
    assert len({len(cell.split(".")[1]) for cell in cells}) == 1
    assert np.allclose(np.array(cells, float), res.bse[["w1", "big"]], rtol=0.05, atol=0)
