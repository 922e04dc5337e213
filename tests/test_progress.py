import numpy as np
import pytest

import unifinf as uif
from unifinf import _progress

X, NOISE = np.random.default_rng(0).random((2, 300))
DATA = {"x": X, "y": X + NOISE, "event": NOISE < X}
MODELS = {
    "series": lambda: uif.series("y ~ s(x)", DATA),
    "quantreg": lambda: uif.quantreg("y ~ s(x)", DATA),
    "glm": lambda: uif.glm("event ~ s(x, nbins=1)", DATA, family="logit"),
}


@pytest.mark.parametrize("name", MODELS)
def test_only_slow_work_shows_its_progress(name, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 600)
    MODELS[name]().fit().band(nsims=100)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    MODELS[name]().fit().band(nsims=100)
    out, err = capsys.readouterr()
    assert out == "" and "unifinf: fit, step 1 after" in err and "unifinf: band" in err


def test_an_error_ends_the_work(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    with pytest.raises(ValueError, match="too extreme"):
        MODELS["quantreg"]().fit(q=0.999)
    capsys.readouterr()
    _progress.step()
    assert capsys.readouterr() == ("", "")
