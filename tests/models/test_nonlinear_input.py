"""Input that a quantile regression or a likelihood cannot take at face value."""

import numpy as np
import pandas as pd
import pytest

import unifinf as uif
from unifinf.estimators import interior_point, likelihood


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(1000), "w": rng.normal(size=1000), "g": np.arange(1000) // 10})
    frame["y"] = frame["x"] + rng.normal(size=1000)
    return frame.assign(event=1.0 * (frame["y"] > 0.5), count=rng.poisson(2, 1000))


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_a_control_that_separates_is_named(family, data):
    data["never"] = (data["event"] == 0) & (data["w"] > 1)
    with pytest.warns(uif.InferenceWarning, match="Separation: event is predicted perfectly.*never"):
        res = uif.glm("event ~ s(x) + never + w", data, family=family).fit()
    assert np.isfinite(res.params).all() and -10 < res.params.filter(like="never").item() < -2


@pytest.mark.parametrize("model", [uif.glm, uif.binscatter])
def test_a_bin_without_events_is_placed(model, data):
    data.loc[data["x"] < 0.3, "event"] = 0
    with pytest.warns(uif.InferenceWarning, match="no events in 1 bin of s.x.*at x from 0.0"):
        res = model("event ~ s(x, degree=0, nbins=4)", data, family="logit").fit()
    band = res.band(nsims=200).to_frame()
    assert (band["lower"] >= 0).all() and (band["upper"] <= 1).all() and band["upper"].iloc[0] > 0


@pytest.mark.parametrize(
    ("outcome", "family", "message"),
    [
        ("count", "logit", r"must lie in \[0, 1\], but count runs from 0"),
        ("y", "probit", r"must lie in \[0, 1\]"),
        ("y", "poisson", "must not be negative"),
        ("I(0 * event)", "logit", "is 0 in every row"),
    ],
)
def test_an_outcome_outside_the_range_is_refused(outcome, family, message, data):
    with pytest.raises(ValueError, match=message):
        uif.glm(f"{outcome} ~ s(x)", data, family=family).fit()


def test_an_extreme_quantile_is_refused_or_doubted(data):
    model = uif.quantreg("y ~ s(x, nbins=4)", data)
    with pytest.raises(ValueError, match="too extreme for the 1,000 rows: only about 2 lie beyond"):
        model.fit(q=0.998)
    with pytest.warns(uif.InferenceWarning, match="about 10 rows lie beyond it, for 7 coefficients"):
        model.fit(q=0.01)
    with pytest.raises(ValueError, match=r"not a percentage\. Write q=0\.9"):
        model.fit(q=90)


def test_a_heap_matters_only_at_the_quantile_that_it_holds(data):
    model = uif.quantreg("I(y.clip(lower=0.5)) ~ s(x, nbins=2)", data)
    with pytest.warns(uif.InferenceWarning, match=r"heaped at its 0\.2 quantile"):
        model.fit(q=0.2)
    assert "heaped" not in str(model.fit(q=0.9).summary())


def test_a_fit_that_runs_out_of_steps_is_an_error(data, monkeypatch):
    monkeypatch.setattr(interior_point, "_MAX_STEPS", 2)
    monkeypatch.setattr(likelihood, "_MAX_STEPS", 2)
    for model in (uif.quantreg("y ~ s(x)", data), uif.glm("event ~ s(x)", data, family="probit")):
        with pytest.raises(ValueError, match="did not converge"):
            model.fit()


def test_effects_that_would_bias_the_curve_are_refused(data):
    for call in (
        lambda: uif.quantreg("y ~ s(x) | g", data).fit(),
        lambda: uif.binscatter("y ~ s(x)", data, q=0.5, absorb="g").fit(),
        lambda: uif.glm("event ~ s(x)", data, family="probit", absorb="g").fit(),
        lambda: uif.binscatter("event ~ s(x) | g", data, family="logit").fit(),
    ):
        with pytest.raises(ValueError, match="incidental parameters"):
            call()
