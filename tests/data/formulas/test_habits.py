"""Formulas written with the habits of R, Stata and fixest mean what their writers meant."""

import pickle
import random

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import survey
from unifinf.data.dataset import Dataset
from unifinf.data.formulas.parsing import parse_formula

DATA = survey()
CUBIC, POLY = "s(x, nbins=1)", "x + I(x**2) + I(x**3)"


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("w | firm + year", "w + C(firm) + C(year)"),
        ("age|firm", "age + C(firm)"),
        ("w + a | C(firm)", "w + a + C(firm)"),
        ("(w > 0) | firm", "I(w > 0) + C(firm)"),
        ("w | g^year", "w + C(g):C(year)"),
        ("w | g:year + Q('firm')", "w + C(g):C(year) + C(firm)"),
        ("w | I(age // 10)", "w + C(age // 10)"),
        ("w | 0", "w"),
        ("w + a | b", "w + I(a | b)"),
        ("I(a ^ b)", "I(a != b)"),
        ("I((w > 0) ^ (age > 30))", "I((w > 0) != (age > 30))"),
        ("age + age^2", "age + I(age**2)"),
        ("w + w**2 + w ** 3", "w + I(w**2) + I(w**3)"),
        ("I(2 * age^2 + 1)", "I(age**2)"),
        ("I(-age^-1)", "I(1 / age)"),
        ("I((age - 40)^power)", "I((age - 40)**2)"),
        ("np.log(age)^2 + (w - 1)**2 + age**0.5", "I(np.log(age)**2) + I((w - 1)**2) + np.sqrt(age)"),
        ("g:w^2", "g:I(w**2)"),
        ("(w + age + g)^2", "(w + age + g)**2"),
        ("I(a + b)", "I(1 * a + 1 * b)"),
        ("a.add(b)", "I(1 * a + 1 * b)"),
        ("I(a - b)", "I(1 * a - 1 * b)"),
        ("I((w > 0) + (age > 30) + b)", "I(1 * (w > 0) + 1 * (age > 30) + 1 * b)"),
        ("I(age > 30 & a)", "I((age > 30) & a)"),
        ("I(age > 30 & w < 0 | d == 1)", "I(((age > 30) & (w < 0)) | (d == 1))"),
        ("I(w * ~d)", "I(w * (1 - d))"),
        ("I(age & 4 == 4)", "I(age // 4 % 2)"),
    ],
)
def test_a_right_hand_side_means_what_it_would_in_r(ours, theirs):
    power = 2  # noqa: F841 (the formula reads it)
    res = uif.series(f"y ~ {CUBIC} + {ours}", DATA).fit()
    expected = smf.ols(f"y ~ {POLY} + {theirs}", DATA).fit().fittedvalues
    assert_allclose(res.fittedvalues, expected, atol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(DATA[7:12]), expected[7:12], atol=1e-8)


def test_effects_after_the_bar_are_those_of_absorb():
    ours = uif.binscatter("y ~ s(x) | firm", DATA, absorb="year").fit()
    same = uif.binscatter("y ~ s(x)", DATA, absorb=["year", "firm"]).fit()
    assert ours.summary().as_text() == same.summary().as_text()


@pytest.mark.parametrize(
    "left", ["y - w", "y / age", "100 * y", "y - 1", "y + 1", "-y", "y**2", "(y - w) / age"]
)
def test_arithmetic_on_the_left_is_arithmetic(left):
    assert_allclose(Dataset(f"{left} ~ s(x)", DATA).sample().y, DATA.eval(left))


def test_a_power_in_the_outcome_a_smooth_term_and_a_null():
    sample = Dataset("age^2 ~ s((firm + 1)^2)", DATA).sample()
    assert_allclose([sample.y, sample.smooths[0].x[0]], [DATA["age"] ** 2, (DATA["firm"] + 1) ** 2])
    res = uif.series("y ~ s(x)", DATA).fit()
    for null in ("x + x**2", "x + x^2", "x + I(x^2)"):
        assert res.spec_test(null).statistic == pytest.approx(res.spec_test("quadratic").statistic)


def test_a_sum_of_conditions_is_missing_where_one_is():
    data = DATA.assign(a=DATA["a"].astype("boolean").mask(DATA.index < 5))
    for term, values in (("I(a + b)", 1 * DATA["a"] + DATA["b"]), ("I(a | b)", DATA["a"] | DATA["b"])):
        assert_allclose(Dataset(f"y ~ s(x) + {term}", data).sample().controls[0], values[5:])


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("w - age", "finds none to remove"),
        ("w / age", r"I\(w / age\)"),
        ("d | I(1 * b)", "dummy for either"),
    ],
)
def test_what_could_mean_two_things_draws_a_warning(terms, words):
    with pytest.warns(uif.DataWarning, match=words):
        uif.series(f"y ~ s(x) + {terms}", DATA)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ s(x) + (1 | firm)", "fixed effects last"),
        ("y ~ s(x) + I(age | firm)", "binary digits"),
        ("y ~ s(x) | firm | w ~ age", "fixed effects alone"),
        ("y ~ s(x) | firm[w]", r"C\(firm\):w"),
        ("y ~ s(x) | frim", "Did you mean 'firm'"),
        ("y ~ s(x) + g:(w - 1)", r"inside I\(\)"),
        ("y + w ~ s(x)", "exactly one outcome"),
        ("y ~ s(x) + lag(w, range(1, 1))", "lists no period"),
    ],
)
def test_what_has_no_meaning_here_is_refused(formula, words):
    with pytest.raises(ValueError, match=words):
        uif.series(formula, DATA)


def test_an_outcome_whose_name_looks_like_arithmetic():
    with pytest.raises(ValueError, match=r"Q\('y-2020'\)"):
        uif.series("y-2020 ~ s(x)", DATA.assign(**{"y-2020": DATA["w"]}))


def test_hundreds_of_controls_as_an_array():
    controls = np.random.default_rng(0).normal(size=(600, 500))
    res = uif.SeriesOLS(DATA["y"], DATA["x"], controls, nbins=1).fit()
    design = np.c_[np.vander(DATA["x"], 4), controls]
    assert_allclose(res.params[4:], np.linalg.lstsq(design, DATA["y"], rcond=None)[0][4:], atol=1e-8)


def test_models_that_absorb_nothing_say_so():
    with pytest.raises(ValueError, match=r"absorbs no fixed effects after \|"):
        uif.trend("y ~ w | firm", DATA)


def test_terms_equal_patsys_on_random_formulas():
    rng = random.Random(0)

    def terms(depth):
        if depth == 0 or rng.random() < 0.3:
            return rng.choice("abcde")
        return rng.choice(["{} + {}", "({} + {})", "({}) - {}", "{}:{}", "{} * {}", "({}) / ({})"]).format(
            terms(depth - 1), terms(depth - 1)
        )

    for _ in range(300):
        text = (
            rng.choice(["", "0 + ", "-1 + ", "(a + b + c)**2 + "])
            + terms(3)
            + rng.choice(["", " - 1", " + 1"])
        )
        theirs = [
            tuple(f.code for f in term.factors) for term in patsy.ModelDesc.from_formula(text).rhs_termlist
        ]
        ours = parse_formula(text, outcome=False)
        assert [()] * ours.intercept + list(ours.linear) == theirs, text


def test_long_formulas_are_read():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 1500))).add_prefix("w").assign(y=1.0, x=1.0)
    total = " + ".join(wide.columns[:1500])
    assert_allclose(Dataset(f"y ~ s(x) + {total}", wide).sample().controls, wide.iloc[:, :1500].T)
    sample = Dataset(f"y ~ s(x) + I({total})", wide).sample()
    assert_allclose(sample.controls[0], wide.iloc[:, :1500].sum(axis=1))


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (" * ".join(f"w{k}" for k in range(40)), "more than 8,000 terms"),
        (f"({' + '.join(f'w{k}' for k in range(60))})**30", "more than 8,000 terms"),
        ("lag(w, range(10**12))", "more than 8,000 terms"),
        ("w + " * 200_000 + "w", "800,012 characters, above the limit of 500,000"),
        (f"I({' * '.join(['w'] * 400)})", "nests more than 150 operations"),
        ("C(age):C(firm):C(year):g", "17,999 columns, above the limit of 8,000"),
    ],
    ids=range(6),
)
def test_limits_come_first_and_quote_true_figures(terms, words):
    with pytest.raises(ValueError, match=words):
        uif.series(f"y ~ s(x) + {terms}", DATA).fit()
