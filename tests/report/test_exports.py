"""An export keeps each label in its cell, and a failed one leaves the old file."""

import csv
import io
import os

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape

import unifinf as uif
from tests import fits


def band(label="a"):
    return (
        uif.series("y ~ s(x, nbins=1, by=group)", fits.data(labels=(label, "z")))
        .fit()
        .band(grid=3, nsims=100)
    )


@pytest.mark.parametrize("label", ["a\r=1+1", "a\n=1+1", 'a"\r\n=1+1', "a,\rb"])
def test_a_line_break_stays_in_its_csv_cell(label, tmp_path):
    band(label).to_csv(tmp_path / "band.csv")
    with open(tmp_path / "band.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["group", *[label] * 3, *"zzz"]
    res = uif.series("y ~ s(x) + C(group, Treatment('z'))", fits.data(labels=(label, "z"))).fit()
    cells = [cell for row in csv.reader(io.StringIO(res.summary().as_csv(), newline="")) for cell in row]
    assert any(label in cell for cell in cells) and not any(cell.startswith("=") for cell in cells)


@pytest.mark.filterwarnings("ignore::unifinf.DataWarning")
@pytest.mark.parametrize("label", ["#N/A", "#DIV/0!", "a\x0bb", "a\x1bb", "a\rb", "a\uffffb"])
def test_any_label_is_text_in_excel(label, tmp_path):
    band(label).to_excel(tmp_path / "band.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "band.xlsx").active["A2"]
    assert (cell.data_type, unescape(cell.value)) == ("s", label)
    assert not band(label).to_csv().splitlines()[1].startswith("#")


@pytest.mark.parametrize("method", ["to_csv", "to_excel", "to_latex"])
def test_a_failed_export_leaves_the_old_file(method, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("disk full")

    (path := tmp_path / "band.xlsx").write_text("precious")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        getattr(band(), method)(path)
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]


def test_several_bands_in_one_workbook_and_a_bad_sheet_name(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "bands.xlsx") as writer:
        for name in "ab":
            band(name).to_excel(writer, sheet_name=name)
    with pytest.raises(ValueError, match="sheet_name"):
        band().to_excel(path, sheet_name="a/b")
    assert openpyxl.load_workbook(path).sheetnames == ["a", "b"]
