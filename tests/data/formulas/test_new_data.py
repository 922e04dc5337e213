"""Prediction and at= read the values that they are given, and no others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel
from unifinf.data.dataset import Dataset
from unifinf.storage.codec import Encoder, decode

DATA = panel()


@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
@pytest.mark.parametrize("term", ["extra", "I(w1 * extra)", "center(extra)"])
def test_the_callers_array_is_needed_in_new_data(term, kind):
    extra = kind(DATA["z"])
    res = uif.series(f"y ~ s(x, nbins=2) + {term}", DATA).fit()
    with pytest.raises(ValueError, match="lack the column 'extra'"):
        res.predict(DATA[::-1])
    assert_allclose(res.predict(DATA.assign(extra=extra)[::-1]), res.fittedvalues[::-1])


@pytest.mark.parametrize("term", ["DATA['z']", "np.arange(300)"])
def test_a_term_that_reads_no_column_is_needed_too(term):
    res = uif.series(f"y ~ s(x, nbins=2) + {term}", DATA).fit()
    with pytest.raises(ValueError, match="lack the column"):
        res.predict(DATA[::-1])
    assert_allclose(res.predict(DATA.assign(**{term: eval(term)})[::-1]), res.fittedvalues[::-1])


def test_at_holds_a_variable_in_every_period_or_one_lag_however_spelt():
    res = uif.series("y ~ s(x, nbins=2) + lag(w1) + lag(w1,2) + diff(w1)", DATA, entity="g", time="t").fit()
    first, second, _ = res.params.iloc[-3:]

    def level(at):
        return res.band(at=at, grid=[0.5]).to_frame()["estimate"].iloc[0]

    assert level({"w1": 2}) - level("zero") == pytest.approx(2 * (first + second))
    assert level({"w1": 0, "lag(w1,2)": 3}) - level("zero") == pytest.approx(3 * second)
    new = {"x": [0.5], "lag( w1 )": [0], "lag(w1,2)": [3], "diff(w1)": [0]}
    assert res.predict(new).iloc[0] == pytest.approx(level("zero") + 3 * second)


def test_the_check_on_the_users_functions_is_saved_under_its_format_1_names():
    def capped(values):
        return np.minimum(values, 1)

    encode = Encoder()
    stored = encode(Dataset("y ~ s(x) + capped(w1)", DATA).sample().recipe)
    fields = decode(stored[2], encode.arrays)
    assert list(fields)[-2:] == ["probe", "checks"]
    recipe = decode(stored, encode.arrays)
    assert_allclose(recipe.check_values["capped(w1)"], capped(recipe.check_rows["w1"]))
