"""A grid's columns and the keys of at= are read by name, as predict reads them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import survey

DATA = survey().assign(inc=lambda d: np.exp(1 + 2 * d["x"]), z=lambda d: np.exp(d["age"] / 20))


def curve(res, **options):
    return res.band(nsims=200, **options).to_frame()["estimate"].to_numpy()


@pytest.mark.parametrize("kind", [pd.DataFrame, dict, lambda new: pd.DataFrame(new).to_dict("records")])
def test_a_grid_holds_raw_variables_and_controls(kind):
    res = uif.series("y ~ s(np.log(inc)) + s(np.log(z)) + w + g", DATA).fit()
    new = {"w": [2, 2], "g": ["c", "c"], "z": [5, 5], "inc": [2.8, 2.9], "note": ["p", "q"]}
    assert_allclose(curve(res, term=0, grid=kind(new)), res.predict(new))
    at = {"w": 2, "g": "c", "np.log( z )": np.log(5)}
    assert_allclose(curve(res, term=0, grid={"np.log(inc)": np.log([2.8, 2.9])}, at=at), res.predict(new))
    ours, same = (
        res.sup_t_test(term=0, **each) for each in ({"grid": new}, {"grid": np.log([2.8, 2.9]), "at": at})
    )
    assert ours.statistic == pytest.approx(same.statistic)


def test_the_controls_that_a_grid_leaves_out_are_as_at_says():
    res = uif.series("y ~ s(x) + w + z", DATA).fit()
    assert_allclose(
        curve(res, grid={"x": [0.5], "w": [1]}, at="median"),
        res.predict({"x": [0.5], "w": [1], "z": [DATA["z"].median()]}),
    )


def test_a_series_is_raw_or_transformed_as_its_range_says():
    res = uif.series("y ~ s(np.log(inc))", DATA).fit()
    incomes = DATA["inc"][:5].sort_values()
    for grid in (incomes, np.log(incomes)):
        assert_allclose(curve(res, grid=grid), res.fittedvalues[incomes.index])
    with pytest.warns(uif.DataWarning, match="Say which"):
        res.band(grid=pd.Series([2.9], name="inc"))


def test_grids_that_cannot_be_followed():
    res = uif.series("y ~ s(x) + w", DATA).fit()
    with pytest.warns(uif.DataWarning, match="'w' vary over grid"):
        res.band(grid=DATA[:5])
    with pytest.raises(ValueError, match="needs a column called 'x'"):
        res.band(grid=pd.DataFrame({"w": [0.5]}))
    with pytest.raises(ValueError, match="Give it once"):
        res.band(grid={"x": [0.5], "w": [1]}, at={"w": 2})
    assert_allclose(curve(res, grid=pd.DataFrame({"points": [0.5]})), curve(res, grid=[0.5]))


def test_at_sets_a_variable_wherever_it_stands():
    res = uif.series("y ~ s(x) + s(np.log(z), w, nbins=1) + z:d", DATA).fit()
    at = {"z": 5, "w": 0, "d": 1}
    assert_allclose(curve(res, term="x", grid=[0.5], at=at), res.predict(at | {"x": 0.5}))
    with pytest.raises(ValueError, match="also depends on 'w'"):
        res.band("x", at={"z": 5, "d": 1})


@pytest.mark.parametrize("factor", ["g", "C(g, Treatment('c'))", "C(g, Sum)"])
@pytest.mark.parametrize("terms", ["{} + w", "{} * w", "{}:w"])
def test_at_the_median_a_factor_is_at_its_most_common_level(factor, terms):
    res = uif.series(f"y ~ s(x, nbins=2) + {terms.format(factor)}", DATA).fit()
    typical = {"x": [0.5], "g": DATA["g"].mode(), "w": [DATA["w"].median()]}
    assert_allclose(curve(res, grid=[0.5], at="median"), res.predict(typical))


def test_a_trend_says_that_its_grid_holds_times_alone():
    res = uif.trend("y ~ w", DATA.assign(t=DATA.index), time="t").fit()
    with pytest.warns(uif.DataWarning, match="'w' of grid are not read"):
        res.band(grid={"t": [5, 6], "w": [1, 1]})
