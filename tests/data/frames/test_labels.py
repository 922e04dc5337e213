"""Labels neither merge nor split by accident, and misread numbers never become dummies."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel
from unifinf.data.frames.text import refuse_disguised_numbers

DATA = panel()
KNOWN = DATA.index % 7 > 0
LINE = "y ~ s(x, degree=1, nbins=1) + w1"
CLUSTERED = smf.ols("y ~ x + w1", DATA[KNOWN]).fit("pinv", "cluster", {"groups": DATA["g"][KNOWN]}).bse["w1"]
ABSORBED = smf.ols("y ~ x + w1 + C(g)", DATA[KNOWN]).fit().params["w1"]


def assert_groups_are_those_of_g(data):
    assert uif.series(LINE, data).fit("cluster", {"groups": "id"}).bse["w1"] == pytest.approx(CLUSTERED)
    for model in (uif.series(LINE, data, absorb="id"), uif.series(LINE + " + C(id)", data)):
        assert model.fit().params["w1"] == pytest.approx(ABSORBED)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("blank", ["", ".", " ", ".a"])
def test_blank_labels_are_missing(blank, dtype):
    data = DATA.assign(id=("firm " + DATA["g"].astype(str)).where(KNOWN, blank).astype(dtype))
    assert_groups_are_those_of_g(data)
    res = uif.series(LINE + " + id", data).fit()
    assert res.params["w1"] == pytest.approx(ABSORBED) and "id (43)" in res.summary().as_text()


def test_labels_that_only_resemble_missing_values_stay():
    def with_label(label, term="arm"):
        return uif.series(f"{LINE} + {term}", DATA.assign(arm=DATA["arm"].replace("a", label))).fit().nobs

    assert with_label("NA") == with_label("None") == with_label("", "C(arm, levels=['', 'b', 'c'])") == 300
    with pytest.warns(uif.DataWarning, match="arm has the text 'nan'"):
        assert with_label("nan") == 300


def large(start, kind=int):
    return [kind(start + g) if known else None for g, known in zip(DATA["g"].tolist(), KNOWN)]


@pytest.mark.parametrize(
    "ids",
    [
        pd.Series(large(10**17), dtype="Int64"),
        pd.Series(large(2**63), dtype="UInt64"),
        pd.Series(large(10**17), dtype=object),
        pd.Series(large(10**25), dtype=object),
        pd.Series(large(10**17, Decimal), dtype=object),
    ],
)
def test_large_identifiers_stay_distinct(ids):
    assert_groups_are_those_of_g(DATA.assign(id=ids))


@pytest.mark.parametrize(("module", "make"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_large_identifiers_survive_the_conversion_to_pandas(module, make):
    columns = DATA[["y", "x", "w1"]].to_dict("list") | {"id": large(10**17)}
    assert_groups_are_those_of_g(getattr(pytest.importorskip(module), make)(columns))


def test_large_identifiers_that_came_as_floats_are_warned_of():
    with pytest.warns(uif.DataWarning, match="id holds floats as large as"):
        uif.series(LINE, DATA.assign(id=1e16 + DATA["g"]), absorb="id")


def test_products_of_large_integers_do_not_wrap_around():
    data = DATA.assign(gdp=(DATA["t"] + 1) * 10**10)
    res = uif.series(LINE + " + I(gdp**2)", data).fit()
    assert res.params["w1"] == pytest.approx(smf.ols("y ~ x + w1 + I((t + 1)**2)", data).fit().params["w1"])


@pytest.mark.parametrize(("one", "other"), [("c1", "c1 "), (1, "1"), ("\xe9", "e\u0301")])
def test_labels_that_look_alike_are_refused(one, other):
    data = DATA.assign(id=pd.Series([one, other, "z"] * 100, dtype=object))
    with pytest.raises(ValueError, match="id has both") as error:
        uif.series(LINE, data).fit("cluster", {"groups": "id"})
    assert ascii(one) in str(error.value) and ascii(other) in str(error.value)


K = pd.Series(1000 + np.arange(300) % 60)
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(K, "D")


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        (K.map("{:,}".format).astype("category"), "1,000"),
        (pd.Categorical(K.astype(object).where(K > 1000, "refused")), "refused"),
        (DAYS.dt.strftime("%m/%d/%Y"), "09/27/2022"),
        (DAYS.dt.strftime("%d%b%Y"), "01Nov2022"),
        ("US$" + K.astype(str), r"US\$1000"),
        (K.astype(str) + " pct", "1000 pct"),
        (K.astype(str).map(str.encode), "b'1000'"),
        (pd.to_timedelta(K, "D"), "1000 days"),
        ([f"{k // 2} bushels" for k in range(300)], "0 bushels"),
    ],
)
def test_misread_numbers_do_not_become_dummies(values, shown):
    data = DATA.assign(v=values)
    with pytest.raises(ValueError, match=f"^v .*{shown}"):
        uif.series(LINE + " + v", data).fit()
    assert len(uif.series(LINE + " + C(v)", data).fit().params) == 2 + data["v"].nunique()


def test_categories_that_were_meant_need_no_wrapping():
    four = DATA["t"] % 4
    declared = pd.Categorical(four), four.astype(str).astype("category")
    for values in (pd.cut(DATA["z"], 4), *declared, four.map("{} mg".format)):
        assert len(uif.series(LINE + " + v", DATA.assign(v=values)).fit().params) == 6


def test_only_a_few_declared_categories_may_look_like_numbers():
    levels = pd.Index([str(k) for k in range(21)])
    refuse_disguised_numbers(levels[:20], "v", pd.CategoricalDtype(levels))
    for used, dtype in ((levels, pd.CategoricalDtype(levels)), (levels[:4], levels.dtype)):
        with pytest.raises(ValueError, match="looks like numbers"):
            refuse_disguised_numbers(used, "v", dtype)


def test_statas_own_missing_values(tmp_path):
    DATA.assign(id=DATA["g"].where(KNOWN), w1=DATA["w1"].where(KNOWN)).to_stata(tmp_path / "data.dta")
    data = pd.read_stata(tmp_path / "data.dta", convert_missing=True)
    assert_groups_are_those_of_g(data)
    assert_allclose(uif.series(LINE, data).fit().params, uif.series(LINE, DATA[KNOWN]).fit().params)


@pytest.mark.parametrize("role", ["term", "by", "absorb", "entity", "cluster"])
@pytest.mark.parametrize(
    ("label", "words"),
    [
        *((twin, "differ only in case") for twin in ("B", "b.", "b ,", "\uff42", "b\u200b")),
        *(
            (sign, "taken as a label")
            for sign in ("-", "\u2014", "?", "Missing", "#DIV/0!", "#VALUE!", "N/a")
        ),
    ],
)
def test_doubtful_labels_are_named_and_not_merged(role, label, words):
    data = DATA.assign(arm=DATA["arm"].replace("a", label))
    formula = {"term": f"{LINE} + arm", "by": "y ~ s(x, nbins=1, by=arm)"}.get(role, LINE)
    options = {role: "arm"} if role in ("absorb", "entity") else {}
    covariance = ("cluster", {"groups": "arm"}) if role == "cluster" else ()
    with pytest.warns(uif.DataWarning, match=words) as caught:
        res = uif.series(formula, data, **options).fit(*covariance)
    assert repr(label) in str(caught[0].message)
    assert res.ssr == pytest.approx(uif.series(formula, DATA, **options).fit(*covariance).ssr)


@pytest.mark.parametrize("labels", [("A", "A+", "A-"), ("A", "A*", "B"), ("+", "-", "o"), ("C", "C#", "C++")])
def test_grades_and_signs_are_labels(labels):
    data = DATA.assign(arm=DATA["arm"].map(dict(zip("abc", labels))))
    assert uif.series(f"{LINE} + arm", data).fit().df_model == 4


def test_labels_that_are_listed_draw_no_warning():
    data = DATA.assign(arm=DATA["arm"].map({"a": "?", "b": "b", "c": "B"}))
    assert uif.series(f"{LINE} + C(arm, levels=['?', 'b', 'B'])", data).fit().df_model == 4


def test_the_advice_for_a_stata_labelled_outcome_works(tmp_path):
    data, path = DATA.assign(y=(DATA["y"] > 1).astype("int8")), tmp_path / "survey.dta"
    data.to_stata(path, value_labels={"y": {0: "No", 1: "Yes"}})
    with pytest.raises(ValueError, match=r"write I\(y == 'Yes'\).*convert_categoricals=False"):
        uif.series(LINE, pd.read_stata(path))
    expected = uif.series(LINE, data).fit().params
    assert_allclose(uif.series("I(y == 'Yes')" + LINE[1:], pd.read_stata(path)).fit().params, expected)
    assert_allclose(uif.series(LINE, pd.read_stata(path, convert_categoricals=False)).fit().params, expected)
