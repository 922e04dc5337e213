"""Every example runs from an empty folder, prints something and saves a figure."""

import runpy
import sys
import warnings
from pathlib import Path

import pytest

import unifinf as uif
from tests.conftest import REAL_DATA

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    takes_folder = "argparse" in path.read_text() or "sys.argv" in path.read_text()
    if takes_folder and not REAL_DATA.is_dir():
        pytest.skip("the real data sets are not beside this checkout")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), *[str(REAL_DATA)] * takes_folder])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", uif.UnifinfWarning)  # some examples are there to show one
        runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out and list(tmp_path.glob("*.png"))
