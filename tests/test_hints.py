import pickle
import pydoc

import pytest

import unifinf as uif
from tests.simulated import panel

DATA = panel()
MODEL = uif.series("y ~ s(x)", DATA)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: uif.binscatter("y ~ s(x)", DATA, nbins=20), r"binscatter\(\).*s\(x, nbins="),
        (lambda: MODEL.fit(cluster="g"), "cov_kwds={'groups'"),
        (lambda: MODEL.fit(vcov="hetero"), r"fit\('HC1'\)"),
        (lambda: MODEL.fit().band(level=0.9), "alpha=0.05"),
        (lambda: MODEL.fit().plot(level=0.9), "alpha=0.05"),
        (lambda: MODEL.fit().band().plot(colour="r"), "Did you mean 'color'"),
        (lambda: MODEL.fit(qqq=1), "It takes 'cov_type'"),
    ],
)
def test_habits_from_other_packages_get_a_hint(call, hint):
    with pytest.raises(TypeError, match=hint):
        call()


@pytest.mark.parametrize("name", ["series", "binscatter", "panel", "trend", "causality"])
def test_functions_go_by_their_own_names(name):
    function = getattr(uif, name)
    assert f"{name}(formula" in pydoc.plain(pydoc.render_doc(function))
    assert pickle.loads(pickle.dumps(function)) is function
