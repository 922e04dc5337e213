import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import unifinf as uif
from tests import fits
from tests.simulated import panel
from unifinf.report.summary import pvalue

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
    assert by_name["Curve is flat (p-value)"][0] == "<0.001"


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
    assert by_name["Concave"] == [pvalue(res.shape_test("concave").pvalue, 2) for res in three[:2]] + [""]
    assert by_name["Given"] == ["0.50", "", pvalue(three[2].pvalues["x"], 2)]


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
        ({"tests": {"a": [0.1, 2, None]}}, "not a p-value"),
        ({"tests": {"a": lambda res: res.spec_tset()}}, "applies to none.*spec_tset"),
        ({"tests": {"a": lambda res: res.t_test("w2 = 0")}}, r"failed on column \(2\)"),
        ({"rename": {"w1": "w2"}}, "would share the row 'w2'"),
    ],
)
def test_bad_options(three, options, message):
    with pytest.raises(ValueError, match=message):
        uif.table(three, **options)


@pytest.mark.parametrize("model", fits.MODELS[:4])
def test_statsmodels_summary_col_takes_ours(three, model):
    res = fits.fit(model)
    assert f"{res.params.iloc[-1]:.4f}" in summary_col([res, three[2]], stars=True).as_text()


def by_name(results, **options):
    return cells(uif.table(results, tablefmt="markdown", **{"tests": {}} | options))[1]


def test_a_regressor_called_n_is_renamed_alone(three):
    rows = by_name(smf.ols("y ~ N", DATA.assign(N=DATA["x"])).fit(), rename={"N": "Population"})
    assert rows["N"] == ["300"] and "." in rows["Population"][0]
    assert by_name(three[2], rename={"N": "Rows"})["Rows"] == ["300"]


@pytest.mark.parametrize("rows", [None, ["W"], ["v"], ["w1", "v"]])
def test_coefficients_with_one_new_name_share_a_row(three, rows):
    other = smf.ols("y ~ v", DATA.assign(v=DATA["w1"])).fit()
    options = {"rename": {"w1": "W", "v": "W"}, "rows": rows, "tests": {}, "tablefmt": "markdown"}
    (row,) = [row for row in cells(uif.table([three[0], other], **options))[0] if row[0] == "W"]
    assert all(row)


def test_tests_reach_every_fit_that_has_them(three):
    linear = uif.panel("y ~ lag(y) + w", fits.data(), entity="unit", time="year").fit()
    results = [fits.fit("panel"), linear, smf.ols("y ~ w", fits.data()).fit()]
    tests = {"w": lambda res: res.t_test("w = 0.5"), "line": lambda res: res.linearity_test()}
    rows = by_name(results, tests=tests)
    assert rows["w"] == [f"{float(res.t_test('w = 0.5').pvalue):.3f}" for res in results]
    assert [bool(cell) for cell in rows["line"]] == [True, False, False]


def test_a_bare_test_serves_one_fit(three):
    test = three[0].shape_test("concave")
    assert by_name(three[0], tests={"a": test})["a"] == [pvalue(test.pvalue)]
    with pytest.raises(ValueError, match="one entry for each"):
        uif.table(three, tests={"a": test})


def test_other_statsmodels_results():
    rows = by_name(smf.quantreg("y ~ x", DATA).fit())
    assert rows["Quantile"] == ["0.5"] and not {"R-squared", "Covariance"} & rows.keys()
    choice = sm.MNLogit(DATA["arm"], sm.add_constant(DATA["x"])).fit(disp=0)
    assert by_name(choice, stars=False)["c: const"] == [f"{choice.params.iloc[0, 1]:.3f}"]
    assert "x1" in by_name(sm.OLS(DATA["y"].to_numpy(), DATA["x"].to_numpy()).fit())


@pytest.mark.parametrize("scale", [1e-8, 1, 100, 700, 1e4, 1e9])
def test_a_coefficient_keeps_its_digits_in_the_form_of_its_error(scale):
    res = smf.ols("y ~ 0 + w", DATA.assign(w=DATA["w1"] * scale)).fit()
    rows, _ = cells(uif.table(res, stars=False, tablefmt="markdown"))
    coef, se = rows[3][1], rows[4][1].strip("()")
    assert np.allclose([float(coef), float(se)], [res.params["w"], res.bse["w"]], rtol=[0.05, 0.5], atol=0)
    assert len(coef.split(".")[1]) == len(se.split(".")[1])


@pytest.mark.parametrize("model", fits.MODELS)
def test_names_lose_their_quoting(model):
    res = fits.fit(model, y="log wage", x="firm's age", w="hours worked")
    texts = [uif.table(res), res.summary().as_text(), res.summary().as_latex()]
    texts += [text for ax in res.plot().axes for text in (ax.get_xlabel(), ax.get_ylabel())]
    assert not [text for text in texts if "Q(" in text]


@pytest.mark.parametrize("key", ["log wage", "Q('log wage')", 'Q("log wage")'])
def test_a_quoted_name_is_found_in_any_spelling(key):
    data = DATA.assign(**{"log wage": DATA["w1"]})
    results = [
        uif.series('y ~ s(x, nbins=1) + Q("log wage")', data).fit(),
        smf.ols("y ~ Q('log wage')", data).fit(),
    ]
    assert all(by_name(results, rows=[key], rename={key: "Q('W')"})["Q('W')"])


def test_rows_are_chosen_and_dropped(three):
    factor = smf.ols("y ~ x + C(arm)", DATA).fit()
    text = uif.table([*three, factor], info=["N", "Bins"], drop=["C(arm)", "w2"], tablefmt="markdown")
    names = [row[0] for row in cells(text)[0][3:] if row[0]]
    assert sorted(names[:-2]) == ["Intercept", "w1", "x"] and names[-2:] == ["N", "Bins"]
    text = uif.table(three, info=[], tests={"Given": [0.5, None, None]}, tablefmt="markdown")
    assert "Given" in text and "Bins" not in text
    for option in ("info", "drop"):
        with pytest.raises(ValueError, match=f"{option} has 'Bin'.*Did you mean 'Bins'"):
            uif.table(three, **{option: ["Bin"]})


def test_only_what_is_marked_is_markup(three):
    words = {
        "columns": [uif.Raw("$a$"), "$b$", "c"],
        "caption": uif.Raw(r"\emph{T}"),
        "notes": ["$d$", uif.Raw("$e$")],
    }
    rename = {"w1": uif.Raw(r"$\beta$"), "w2": "$f$", "N": uif.Raw("$n$"), "y": uif.Raw("$y$")}
    text = uif.table(three, rename=rename, tests={uif.Raw("$p$"): [0.1] * 3}, **words)
    assert all(part in text for part in ("$a$", r"\emph{T}", "$e$", r"$\beta$", "$n$", "$y$", "$p$"))
    assert all(rf"\${letter}\$" in text for letter in "bdf")
    assert "<b>W</b>" in uif.table(three, rename={"w1": uif.Raw("<b>W</b>")}, tablefmt="html")


def test_fits_bands_and_tables_show_as_html(three):
    fit, table = three[0], uif.table(three, rename={"w1": "<i>"})
    assert isinstance(table, str) and "&lt;i&gt;" in table._repr_html_() and "<table" in table._repr_html_()
    assert fit._repr_html_() == fit.summary().as_html() and "<table" in fit.band()._repr_html_()


def test_a_printed_band_leads_with_the_plotted_line(three):
    band = three[1].band(grid=[0.5])
    center, estimate = (f"{value:.3f}" for value in band.to_frame().iloc[0][["center", "estimate"]])
    assert center != estimate and repr(band).splitlines()[-1].split()[1] == center
    assert f"0.5 & {center} &" in band.to_latex() and estimate not in band.to_latex()


@pytest.mark.filterwarnings("ignore")
def test_pyfixest_and_linearmodels_are_columns(three):
    pf, lm = pytest.importorskip("pyfixest"), pytest.importorskip("linearmodels")
    fixest = pf.feols("y ~ x + w1 | g", DATA, vcov={"CRV1": "g"})
    within = lm.PanelOLS.from_formula("y ~ x + w1 + EntityEffects", DATA.set_index(["g", "t"])).fit()
    _, by_name = cells(uif.table([three[0], fixest, within], tablefmt="markdown"))
    assert by_name["w1"][1:] == [f"{within.params['w1']:.3f}***"] * 2
    assert by_name["Fixed effects"] == ["g", "g", "entity"] and by_name["N"] == ["300"] * 3
    assert by_name["Clusters"][1] == str(DATA["g"].nunique()) and len(set(by_name["R-squared"][1:])) == 1


@pytest.mark.filterwarnings("ignore")
def test_maketables_shows_the_effects_and_not_the_basis(three):
    frame = pytest.importorskip("maketables").ETable([three[0]]).df
    names = list(frame.index.get_level_values(-1))
    assert "g" in names and "w1" in names and not any("[" in name for name in names)
