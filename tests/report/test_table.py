import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import unifinf as uif
from tests import fits
from tests.simulated import panel

DATA = panel()


@pytest.fixture(scope="module")
def three():
    series = uif.series("y ~ s(x, nbins=3) + w1 + w2", DATA, absorb="g").fit()
    return [series, uif.binscatter("y ~ s(x, nbins=7) + w1", DATA).fit(), smf.ols("y ~ x + w1", DATA).fit()]


def cells(text):
    rows = [
        [cell.strip().replace("\\", "") for cell in line.strip("|").split("|")]
        for line in text.splitlines()
        if line.startswith("|")
    ]
    return rows, {row[0]: row[1:] for row in rows}


def test_contents(three):
    rows, by_name = cells(uif.table(three, tablefmt="markdown"))
    assert by_name["w1"] == [f"{res.params['w1']:.3f}***" for res in three]
    assert rows[[row[0] for row in rows].index("w1") + 1][1:] == [f"({res.bse['w1']:.3f})" for res in three]
    assert (
        by_name["Bins"] == ["3", "7", ""]
        and by_name["Fixed effects"] == ["g", "", ""]
        and by_name["N"] == ["300"] * 3
    )
    assert by_name["w2"][1:] == ["", ""] and not any(name.startswith("s(x)[") for name in by_name)
    assert by_name["Curve is flat (p-value)"][0] == f"{three[0].sup_t_test(reference='mean').pvalue:.3f}"


def test_options(three):
    tests = {"Concave": lambda res: res.shape_test("concave"), "Given": [0.5, None, three[2].t_test("x = 0")]}
    options = {
        "rows": ["w1", "s(x)[0]"],
        "rename": {"w1": "Wage"},
        "stars": False,
        "digits": 2,
        "tests": tests,
    }
    _, by_name = cells(uif.table(three, columns="ABC", tablefmt="markdown", **options))
    assert (
        by_name["Wage"][0] == f"{three[0].params['w1']:.2f}" and "w2" not in by_name and "s(x)[0]" in by_name
    )
    assert by_name["Concave"] == [f"{res.shape_test('concave').pvalue:.2f}" for res in three[:2]] + [""]
    assert by_name["Given"] == ["0.50", "", f"{three[2].pvalues['x']:.2f}"]


def test_latex_is_booktabs(three):
    text = uif.table(three, caption="Curves", label="tab:main_1")
    assert all(part in text for part in (r"\toprule", r"\caption{Curves}", r"\label{tab:main_1}", "$^{***}$"))
    assert r"\hline" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": ["w3"]}, "no fit has"),
        ({"rename": {"w3": "a"}}, "not in the table"),
        ({"columns": ["a"]}, "one heading for each"),
        ({"tablefmt": "word"}, "not one of"),
        ({"tests": {"a": [0.1]}}, "one entry for each"),
    ],
)
def test_bad_options(three, options, message):
    with pytest.raises(ValueError, match=message):
        uif.table(three, **options)


@pytest.mark.parametrize("model", fits.MODELS[:4])
def test_statsmodels_summary_col_takes_ours(three, model):
    res = fits.fit(model)
    assert f"{res.params.iloc[-1]:.4f}" in summary_col([res, three[2]], stars=True).as_text()
