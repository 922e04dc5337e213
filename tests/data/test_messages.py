"""An error's advice, if followed, works."""

import re

import pytest

import unifinf as uif
from tests.simulated import panel

DATA = panel()


@pytest.mark.parametrize("name", ["log wage", "w1.pc", "w1.size", "\xb5g", "n\xba", "sala\u0301rio", "class"])
@pytest.mark.parametrize("template", ["y ~ s({}, nbins=2)", "y ~ s(x) + {}"])
def test_the_error_for_a_name_that_needs_quotes_shows_them(template, name):
    data = DATA.assign(**{name: DATA["z"], "no": DATA["w2"]})
    with pytest.raises(ValueError, match=re.escape(f"Q({name!r})")):
        uif.series(template.format(name), data)
    assert uif.series(template.format(f"Q({name!r})"), data).fit().nobs == 300


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: uif.series("y ~ s(x) + inf", DATA.assign(inf=DATA["z"])), r"Q\('inf'\)"),
        (lambda: uif.series("y ~ s(d)", DATA.assign(d="2001-01-31")), "pd.to_datetime"),
        (lambda: uif.series("y ~ s(x) + lag(y)", DATA.assign(y=DATA["y"].astype(str))), "^y must be numeric"),
        (lambda: uif.series("y ~ s(x)", DATA).fit().band(grid=10**9), " is 1,000,000,000, above the limit"),
        (lambda: uif.series("y ~ s(x)", DATA).fit("Driscoll-Kraay"), "cov_type='hac-groupsum'"),
        (lambda: uif.series("y ~ s(x)", pytest.importorskip("polars").LazyFrame()), r"data.collect\(\)"),
    ],
)
def test_the_remedy_fits_the_fault(attempt, words):
    with pytest.raises((ValueError, TypeError), match=words):
        attempt()


@pytest.mark.parametrize("use_t", [False, True])
def test_tests_of_coefficients_have_a_summary_in_every_format(use_t):
    res = uif.series("y ~ s(x) + w1 + w2", DATA).fit(use_t=use_t)
    for test in (res.t_test("w1 - 2 * w2 = 1"), res.wald_test("w1 - 2 * w2 = 1, w2", scalar=False)):
        summary = test.summary()
        for text in (str(test), summary.as_latex(), summary.as_html(), summary.as_csv()):
            assert "2 w2 = 1" in text and f"{test.statistic.item():.3f}" in text
