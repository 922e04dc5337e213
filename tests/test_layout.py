import ast
import collections
import importlib
from pathlib import Path

import pytest

import unifinf as uif

MODULES = sorted(Path(uif.__file__).parent.rglob("*.py"))


def repeated(names):
    return [name for name, count in collections.Counter(names).items() if count > 1]


def test_no_name_means_two_things():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in MODULES]
    classes = [
        node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)
    ]
    assert repeated(classes) == []
    assert sorted(repeated(path.stem for path in MODULES)) == ["__init__", "model", "results"]


@pytest.mark.parametrize(
    "path",
    [
        "unifinf.models.series_results.SeriesResults",
        "unifinf.models.binscatter_results.BinscatterResults",
        "unifinf.models.panel_results.PanelResults",
        "unifinf.models.trend_results.TrendResults",
        "unifinf.models.causality_results.CausalityResults",
        "unifinf.models.panel_linearity.LinearityTest",
        "unifinf.models.causality_granger.GrangerTest",
        "unifinf.models.selection.BinSelection",
        "unifinf.report.summary.Summary",
    ],
)
def test_the_paths_of_the_first_release_still_import(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(module), name) is getattr(uif, name)


def test_a_panels_results_still_count_as_those_of_a_series():
    assert issubclass(uif.PanelResults, uif.SeriesResults)
    assert [
        name for name in dir(uif.SeriesResults) if name[0] != "_" and not hasattr(uif.PanelResults, name)
    ] == []
