import doctest
import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest

import unifinf as uif

MODULES = [
    module.name
    for module in pkgutil.walk_packages(uif.__path__, "unifinf.")
    if not module.ispkg
    and ">>>" in (Path(module.module_finder.path) / f"{module.name.split('.')[-1]}.py").read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert doctest.testmod(importlib.import_module(name), optionflags=flags).failed == 0


@pytest.mark.parametrize("name", ["s", "lag", "lead", "diff"])
def test_the_functions_of_formulas_have_help_and_hide_no_name(name):
    function = getattr(uif, name)
    assert "Parameters" in function.__doc__ and name not in uif.__all__
    with pytest.raises(TypeError, match="only inside the text of a formula"):
        function([1, 2])


@pytest.mark.parametrize("name", [name for name in uif.__all__ if callable(getattr(uif, name))])
def test_every_public_function_and_method_has_an_example(name):
    public = getattr(uif, name)
    members = inspect.getmembers(public, inspect.isroutine) if inspect.isclass(public) else [(name, public)]
    ours = {k: v for k, v in members if k[0] != "_" and "unifinf" in (getattr(v, "__module__", "") or "")}
    assert [k for k, v in ours.items() if ">>>" not in (inspect.getdoc(v) or "")] == []
