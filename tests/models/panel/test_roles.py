"""Which regressors are instrumented, and by what."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.models.panel.panels import panel, simulate

each_estimator = pytest.mark.parametrize(
    "options", [{"method": "iv"}, {"bias_correction": "analytic"}], ids=str
)


@pytest.fixture(scope="module")
def endogenous():
    """y = lag(y) / 2 + x + 5 + u, where x holds u and the instruments z and v."""
    rng = np.random.default_rng(0)
    u, z, v = rng.standard_normal((3, 1000, 28))
    x, y = z + v / 2 + u, np.zeros_like(u)
    for t in range(1, 28):
        y[:, t] = y[:, t - 1] / 2 + x[:, t] + 5 + u[:, t]
    columns = {name: values[:, 20:].ravel() for name, values in {"y": y, "x": x, "z": z, "v": v}.items()}
    return pd.DataFrame({"id": np.repeat(range(1000), 8), "t": np.tile(range(8), 1000), **columns})


@pytest.fixture(scope="module")
def data():
    data = simulate(300, 8, curve=lambda y: 0.4 * y)
    return data.assign(second=data.groupby("id")["y"].shift(2))


def iv(formula, data, instruments="z", endogenous="x"):
    return panel(formula, data, endogenous=endogenous, instruments=instruments).fit(method="iv")


@pytest.mark.parametrize("product", ["lag(y):x", "I(lag(y) * x)", "past:x"])
def test_a_lag_times_an_endogenous_variable(endogenous, product):
    res = iv(f"y ~ lag(y) + x + {product}", endogenous.assign(past=endogenous.groupby("id")["y"].shift()))
    assert (np.abs(res.params - [0.5, 1, 0]) < 3 * res.bse).all() and res.bse["x"] < 0.1


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_surface_in_a_lag_and_an_endogenous_variable(endogenous):
    res = iv("y ~ s(lag(y), x, nbins=1, degree=1)", endogenous)
    values = res.predict(pd.DataFrame({"lag(y)": [10, 10, 11], "x": [0, 1, 0]}))
    assert_allclose(values[1:] - values[0], [1, 0.5], atol=0.1)


def test_a_difference_is_the_same_however_it_is_written(endogenous):
    first, second = (iv(f"y ~ lag(y) + {x} + lag(x)", endogenous) for x in ("diff(x)", "I(x - lag(x))"))
    assert_allclose(first.params, second.params)
    assert (np.abs(second.params - [0.5, 1, 1]) < 3 * second.bse).all()


def test_a_plus_separates_instruments(endogenous):
    both, listed, summed = (iv("y ~ lag(y) + x", endogenous, z) for z in ("z + v", ["z", "v"], "I(z + v)"))
    assert_allclose(both.params, listed.params)
    assert not np.allclose(both.params, summed.params, rtol=1e-5)


@pytest.mark.parametrize("instrument", ["x", "I(x**2)", "lag(x)", "lag(y)", "copy"])
def test_an_instrument_that_holds_the_error_is_refused(endogenous, instrument):
    with pytest.raises(ValueError, match="is the endogenous"):
        iv("y ~ lag(y) + x", endogenous.assign(copy=2 * endogenous["x"]), instrument)


def test_a_lead_of_an_endogenous_variable_needs_outside_instruments(endogenous):
    with pytest.raises(ValueError, match="lead of the endogenous x"):
        iv("y ~ lag(y) + lead(x)", endogenous, None)


def test_instruments_without_an_endogenous_regressor_get_a_warning(endogenous):
    with pytest.warns(uif.InferenceWarning, match="name it in endogenous="):
        iv("y ~ lag(y) + x", endogenous, endogenous=None)


@each_estimator
@pytest.mark.parametrize(
    ("by_hand", "written"),
    [
        ("y ~ past + past:g + x", "y ~ lag(y) + lag(y):g + x"),
        ("y ~ past + second + x", "y ~ lag(y) + lag(y, 2) + x"),
        ("y ~ np.tanh(past) + x", "y ~ np.tanh(lag(y)) + x"),
        ("lead(y) ~ y + y:g + lead(x)", "y ~ lag(y) + lag(y):g + x"),
        ("np.expm1(diff(y) / 9) ~ past + lag(x)", "np.expm1(diff(y) / 9) ~ lag(y) + lag(x)"),
    ],
)
def test_every_term_that_reads_a_handmade_lag_is_a_lag(data, by_hand, written, options):
    first, second = (panel(formula, data).fit(**options) for formula in (by_hand, written))
    # The analytic correction lacks a handmade lag's value after each entity's last row.
    assert_allclose(first.params, second.params, atol=1e-9 if "method" in options else 0.03)
    assert first._panel.dynamic == second._panel.dynamic


@each_estimator
def test_a_lag_that_is_not_recognised_gets_a_warning(data, options):
    with pytest.warns(uif.InferenceWarning, match="'rounded' is taken as strictly exogenous"):
        panel("y ~ rounded + lag(x)", data.assign(rounded=data["past"].round())).fit(**options)


@each_estimator
def test_the_summary_names_the_strictly_exogenous(data, options):
    text = panel("y ~ lag(y) + x + C(t)", data).fit(**options).summary().as_text()
    assert "Taken as strictly exogenous: C(t), x." in text


@pytest.fixture(scope="module")
def handmade(endogenous):
    made = {f"{name}{k}": endogenous.groupby("id")[name].shift(k) for name in "xyz" for k in (1, 2)}
    return endogenous.assign(**made).eval("dx = x - x1").eval("dy1 = y1 - y2").eval("late = y1 * (t > 3)")


@pytest.mark.parametrize("instrument", ["x1", "y1", "dx", "dy1", "late", "I(x1 * z)", "lead(x2)"])
def test_a_handmade_instrument_that_holds_the_error_is_refused(handmade, instrument):
    with pytest.raises(ValueError, match="is the endogenous"):
        iv("y ~ lag(y) + x", handmade.sample(frac=0.9, random_state=0), instrument)


def test_so_is_one_that_is_given_as_an_array(handmade):
    with pytest.raises(ValueError, match="is the endogenous y"):
        iv("y ~ lag(y) + x", handmade, [handmade["y1"].to_numpy()])


@pytest.mark.parametrize(
    ("by_hand", "written"), [("x2", "lag(x, 2)"), ("lag(y1)", "lag(y, 2)"), ("z1", "lag(z)")]
)
def test_a_valid_handmade_instrument_is_kept(handmade, by_hand, written):
    first, second = (iv("y ~ lag(y) + x", handmade, ["z", each]) for each in (by_hand, written))
    assert_allclose(first.params, second.params)


@pytest.mark.parametrize(
    ("by_hand", "written"),
    [
        ("x + x1", "x + lag(x)"),
        ("x + dx", "x + diff(x)"),
        ("x + x1:v", "x + lag(x):v"),
        ("x + dy1", "x + lag(diff(y))"),
        ("x + late", "x + I(lag(y) * (t > 3))"),
    ],
)
def test_a_handmade_regressor_has_the_role_of_its_formula(handmade, by_hand, written):
    first, second = (iv(f"y ~ lag(y) + {terms}", handmade) for terms in (by_hand, written))
    assert_allclose(first.params, second.params)
    assert abs(first.params["lag(y)"] - 0.5) < 3 * first.bse["lag(y)"]
