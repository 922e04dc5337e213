"""Names, labels and notes with every special character, through every format."""

import csv
import html
import io
import re
import shutil
import subprocess

import openpyxl
import pytest

import unifinf as uif
from tests import fits

SPECIAL = r"_ % & # $ ^ ~ \ < > { } $x^2$ [1] <b>"
NAMES = {"y": "=1+1", "x": f"@x {SPECIAL}", "w": f"-w {SPECIAL} coût β", "labels": ("+a_$", "=b&$")}


@pytest.fixture(scope="module")
def results():
    return {model: fits.fit(model, **NAMES) for model in fits.MODELS}


@pytest.fixture(scope="module")
def summaries(results):
    tests = [results["series"].compare_groups(), results["trend"].spec_test("constant")]
    return [each.summary() for each in (*results.values(), *tests)]


def side_by_side(results, tablefmt):
    options = {"caption": f"Caption {SPECIAL}", "label": f"tab:{SPECIAL}", "notes": f"Note {SPECIAL}"}
    return uif.table({f"[{name}_%]": res for name, res in results.items()}, tablefmt=tablefmt, **options)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(results, summaries, tmp_path):
    parts = [s.as_latex() for s in summaries] + [
        side_by_side(results, "latex"),
        results["series"].band(grid=3).to_latex(),
    ]
    preamble = r"\documentclass{article}\usepackage{booktabs}\pagestyle{empty}\begin{document}"
    (tmp_path / "paper.tex").write_text(
        "\n".join([preamble, "\\clearpage\n".join(parts), r"\end{document}"]), "utf-8"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False
    )
    assert done.returncode == 0, done.stdout[-1500:]
    if shutil.which("pdftotext"):
        text = subprocess.run(
            ["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True, check=True
        )
        assert re.search(r"Note\W+% & # \$ . . \\ < > \{ \} \$x.2\$ \[1\] <b>", text.stdout)


def test_html_shows_text_literally(results, summaries):
    for page in [s.as_html() for s in summaries[:2]] + [side_by_side(results, "html")]:
        assert "<b>" not in page
        assert SPECIAL in html.unescape(re.sub(r"<[^>]*>", "", page))
    assert all("<b>" not in s._repr_html_() for s in summaries)


def test_markdown_escapes(results):
    assert r"Note \_ % \& \# \$ ^ \~ \\ \< \>" in side_by_side(results, "markdown")


def is_formula(cell):
    return re.match(r"\s*[=+@]|\s*-(?![\d.]|inf)", cell) is not None


def test_no_cell_is_a_spreadsheet_formula(results, summaries, tmp_path):
    band = results["series"].band(grid=3)
    for text in [s.as_csv() for s in summaries] + [band.to_csv()]:
        assert not [cell for row in csv.reader(io.StringIO(text)) for cell in row if is_formula(cell)]
    assert "'=1+1" in summaries[0].as_csv()
    band.to_excel(tmp_path / "band.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "band.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"} and "'=b&$" in [cell.value for cell in cells]


@pytest.mark.parametrize("model", fits.MODELS)
def test_plots_hold_no_mathematics(results, model):
    from matplotlib import cbook
    from matplotlib.text import Text

    figure = results[model].plot()
    figure.canvas.draw()
    ours = [text.get_text() for text in figure.findobj(Text) if "mathdefault" not in text.get_text()]
    assert not [text for text in ours if cbook.is_math_text(text)]
    if model in ("series", "binscatter", "panel"):
        assert figure.axes[0].get_xlabel().replace(r"\$", "$") == NAMES["x"]
