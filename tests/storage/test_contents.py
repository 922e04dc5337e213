"""A file holds what the fit used and what it found, and no more."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests import fits
from unifinf.storage import files

DATA = fits.data()
EARLY = DATA.index < 120


def holds(content, values):
    return sum(value.tobytes() in content for value in np.asarray(values, dtype=float))


@pytest.mark.parametrize(
    "term", ["center(w)", "bs(w, df=4)", "w.rank()", "I(w - w.mean())", "center(lag(w))", "np.cumsum(w)"]
)
def test_no_row_outside_the_subset(term):
    content = pickle.dumps(uif.series(f"y ~ s(x) + {term}", DATA, subset=EARLY, time="date").fit())
    assert holds(content, DATA["y"][2:120]) == 118
    assert holds(content, DATA.loc[~EARLY, ["y", "x", "w"]].to_numpy().ravel()) == 0


def test_a_causality_test_keeps_only_the_outcomes_that_its_leads_reach():
    model = uif.causality(
        "policy ~ w", DATA, outcome="y", leads=2, time="date", subset=DATA.index // 60 % 2 == 0
    )
    res = model.fit(nsims=99)
    content = pickle.dumps(res)
    assert holds(content, DATA["y"][60:120]) == 2
    loaded = pickle.loads(content)
    pd.testing.assert_frame_equal(loaded.to_frame(), res.to_frame())
    assert loaded.summary().as_text() == res.summary().as_text() and loaded.plot().axes
    with pytest.warns(uif.DataWarning, match="lags of 3 periods reach outside the subset"):
        assert loaded.granger_test(3).nobs == res.granger_test(3).nobs - 3


@pytest.mark.parametrize("index", ["name", ["name", "year"]])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_no_label_of_a_row_that_was_left_out(index, dtype):
    data = DATA.assign(name=pd.Series([f"Person{k}" for k in DATA.index], dtype=dtype)).set_index(index)
    res = uif.series("y ~ s(x)", data[:200], subset=EARLY[:200]).fit()
    assert pickle.dumps(res).count(b"Person") == 120
    assert pickle.loads(pickle.dumps(res)).resid.index.tolist() == data.index[:120].tolist()


def test_a_panel_keeps_no_entity_outside_the_subset():
    data = DATA.assign(unit="Firm" + DATA["unit"].astype(str))
    res = uif.panel("y ~ lag(y) + w", data, entity="unit", time="year", subset=EARLY).fit()
    content = pickle.dumps(res)
    assert b"Firm9" in content and b"Firm15" not in content
    with pytest.warns(uif.DataWarning, match="no effect for unit"):
        assert_allclose(pickle.loads(content).predict(data), res.predict(data))


def test_only_the_entries_that_the_formula_read():
    settings = {"cut": 0.5, "knots": [0.5], "scale": {"y": 2}, "private": "not for others"}  # noqa: F841
    formula = "I(y / settings['scale']['y']) ~ s(x, knots=settings['knots']) + I(w > settings['cut'])"
    res = uif.series(formula, DATA).fit()
    assert b"not for others" not in pickle.dumps(res)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(DATA), res.fittedvalues)


def rewritten(content, change):
    """A file with the text of its document changed."""
    source, stream = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in source.namelist():
            archive.writestr(
                name, change(source.read(name).decode()) if ".json" in name else source.read(name)
            )
    return stream.getvalue()


@pytest.mark.parametrize("model", fits.MODELS)
def test_load_says_if_the_coefficients_have_changed(model, monkeypatch):
    res = fits.fit(model)
    content, coefficients = pickle.dumps(res), type(res)._coefficients
    monkeypatch.setattr(type(res), "_coefficients", lambda self: 1.001 * coefficients(self))
    with pytest.warns(uif.UnifinfWarning, match="differs: the coefficient of .* was .* and is"):
        pickle.loads(content)


def test_load_says_if_the_covariance_or_the_knots_have_changed(monkeypatch):
    res = uif.series("y ~ s(x, nbins=4) + w", DATA).fit()
    content = files.dumps("series", res._state(), res)
    with pytest.warns(uif.UnifinfWarning, match=f"a knot was ({'|'.join(f'{k:.8g}' for k in res.knots)})"):
        files.loads(rewritten(content, lambda text: text.replace('"quantile"', '"uniform"')))
    kind = type(res._fit.dependence)
    published = kind.published
    monkeypatch.setattr(kind, "published", lambda *args: 1.001 * published(*args))
    with pytest.warns(uif.UnifinfWarning, match="differs: the standard error of"):
        files.loads(content)


@pytest.mark.parametrize(
    ("freq", "aliases"),
    [
        (pd.offsets.BusinessHour(), ["BH", "bh"]),
        (pd.offsets.SemiMonthEnd(), ["SM-15", "SME-15"]),
        (pd.offsets.YearEnd(), ["A-DEC", "Y-DEC"]),
        (pd.offsets.Minute(), ["T", "min"]),
    ],
)
def test_frequencies_as_any_pandas_wrote_them(freq, aliases):
    make = pd.period_range if aliases[0] in ("A-DEC", "T") else pd.date_range
    data = DATA.set_axis(make("1900-01-03", periods=240, freq=freq, name="when"))
    res = uif.series("y ~ s(when, nbins=2) + lag(w)", data).fit()
    content = files.dumps("series", res._state(), res)
    (written,) = (json.dumps(alias) for alias in aliases if json.dumps(alias).encode() in content)
    for alias in aliases:
        loaded = files.loads(
            rewritten(content, lambda text, new=alias: text.replace(written, json.dumps(new)))
        )
        assert_allclose(loaded.predict(data)[1:], res.fittedvalues)


def test_a_file_of_format_1_refits_its_transforms_and_says_that_it_lacks_a_statistic():
    """Version 0.1.0 saved y ~ s(x, nbins=2) + bs(w, df=4), and the same with I(w - w.mean())."""
    folder = Path(__file__).parents[1] / "data" / "format1_formulas"
    res = uif.load(folder / "spline.unifinf")
    assert_allclose(res.predict(DATA[:3]), res.fittedvalues[:3])
    with pytest.warns(uif.DataWarning, match=r"w.mean\(\) is taken from the new data"):
        uif.load(folder / "mean.unifinf").predict(DATA[:3])
