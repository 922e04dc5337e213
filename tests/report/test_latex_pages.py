"""What pdflatex makes of the tables, with booktabs as the only package."""

import shutil
import subprocess

import numpy as np
import pytest

import unifinf as uif
from tests import fits
from unifinf.report.tex import latex

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")

LETTERS = "ą Ę ð þ đ ơ ư ệ ả ǐ ș ő ά ΐ ϵ ς Α Ω µ e\u0301 x\u0304 β\u0302"  # noqa: RUF001
SYMBOLS = '₂ ⁻¹ ⅓ ≈ ≠ √ ′ « » „ " ₹ € ° ± → … ✓ 𝛽 a\u2009b\u202fc\u200bd\te\x00'  # noqa: RUF001


def compiled(body, folder):
    """The log."""
    text = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (folder / "paper.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-1500:]
    return (folder / "paper.log").read_text(errors="replace")


@pytest.fixture(scope="module")
def yearly():
    return uif.trend("y ~ 1", fits.data().assign(year=1700 + np.arange(240)), time="year").fit()


@needs_latex
def test_letters_and_symbols(yearly, tmp_path):
    table = uif.table(yearly, tests={}, columns=[LETTERS], caption=LETTERS + SYMBOLS, notes=SYMBOLS)
    assert "Missing character" not in compiled(table, tmp_path)


def test_other_scripts_are_left_to_other_engines():
    assert latex("Киев й 東京 e\u0301") == "Киев й 東京 é"


@needs_latex
def test_bands_and_summaries_fit_the_page(yearly, tmp_path):
    data = fits.data(x="medianHouseholdIncome").eval("y = 1e4 * y")
    curves = uif.series("y ~ s(medianHouseholdIncome, by=group)", data).fit()
    surface = uif.series("y ~ s(medianHouseholdIncome, weight, degree=1, nbins=1) + C(unit % 50)", data).fit()
    bands = [yearly.band(), yearly.band(grid=100), curves.band(), surface.band(), fits.fit("trend").band()]
    parts = [band.to_latex() for band in bands] + [res.summary().as_latex() for res in (curves, surface)]
    assert "Overfull" not in compiled("\n\n".join(parts), tmp_path)


@needs_latex
@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not installed")
def test_a_title_stays_with_its_summary(yearly, tmp_path):
    compiled(r"\rule{1pt}{0.85\textheight}" + yearly.summary().as_latex(), tmp_path)
    text = subprocess.run(
        ["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, check=True
    ).stdout
    assert b"Local Linear Trend" in text.split(b"\f")[1]


def test_only_the_default_grid_is_thinned(yearly):
    text = yearly.band().to_latex()
    assert "\n1700 & " in text and "\n1939 & " in text and "21 of the band's 240 points" in text
    text = yearly.band(grid=np.arange(1700, 1800)).to_latex()
    assert all(f"\n{year} & " in text for year in range(1700, 1800)) and "points" not in text


@needs_latex
@pytest.mark.parametrize("x", ["x", "medianHouseholdIncome"])
def test_six_columns_fit_the_page(x, tmp_path):
    data = fits.data(x=x)
    series = uif.series(f"np.exp(y) ~ s({x}) + weight", data, absorb="unit").fit(
        "cluster", {"groups": "unit"}
    )
    table = uif.table([series, *map(fits.fit, fits.MODELS)])
    assert "Overfull" not in compiled(table + uif.table([series] * 6), tmp_path)
