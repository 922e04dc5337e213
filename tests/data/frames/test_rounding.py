"""Floats that differ only by rounding are one value of x, and no others are."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import survey
from unifinf.data.frames.rounding import few_values, twins

DATA = survey()
pytestmark = pytest.mark.filterwarnings("ignore:x has only 10 distinct values")


@pytest.mark.parametrize("model", [uif.binscatter, uif.series])
@pytest.mark.parametrize("levels", [10, 40])
@pytest.mark.parametrize(
    "other", [lambda k: k * 0.1, lambda k: (k / 10).astype("float32"), lambda k: (k + 3) * 0.1 - 0.3]
)
def test_the_fit_is_that_of_the_clean_values(model, levels, other):
    k = DATA["age"] % levels
    data = DATA.assign(x=np.where(DATA["a"], other(k), k / 10))
    res, clean = (model("y ~ s(x)", each).fit() for each in (data, DATA.assign(x=k / 10)))
    assert_allclose(res.band(nsims=200).to_frame(), clean.band(nsims=200).to_frame(), rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), clean.fittedvalues, atol=1e-9)


def test_twins_in_different_dask_partitions():
    dd = pytest.importorskip("dask.dataframe")
    k = DATA["age"] % 10
    data = dd.from_pandas(DATA.assign(x=np.where(DATA.index < 300, k * 0.1, k / 10)), npartitions=2)
    assert_allclose(
        *(uif.binscatter("y ~ s(x)", each).fit().params for each in (data, DATA.assign(x=k / 10)))
    )


@pytest.mark.parametrize(
    "values",
    [
        10.0 ** -np.arange(40),
        np.r_[1.7e15 + np.arange(5), 1.8e15],
        1e9 + np.arange(50) / 1e5,
        np.array([0, 1e-20, 2e-20]),
    ],
)
def test_values_that_are_merely_close_stay_apart(values):
    assert twins(few_values(values)).size == 0


def test_twins_among_labels_are_named():
    with pytest.warns(uif.DataWarning, match="0.30000000000000004 and 0.3, which differ only by rounding"):
        uif.series("y ~ s(x) + C(k)", DATA.assign(k=DATA["g"].map({"a": 0.1, "b": 0.3, "c": 0.1 * 3})))
