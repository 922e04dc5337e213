"""What holds for any data and any formula, on examples that hypothesis draws."""

import pickle

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import unifinf as uif

ROWS = 240
TERMS = [
    *("{g}", "{g}:v", "I(w - w.mean())", "v^2", "np.log(z)", "I(z > z.median())", "z.rank()"),
    *("center(z):w", "lag(w, range(1, 3))", "v.shift()", "I((w > 0) + (v > 0))", "pd.qcut(v, 3)"),
]
# Each follows its variables into any units.
SCALABLE = ["{g}", "{g}:v", "w", "I(z - z.mean())", "lag(w)", "v.rank()", "I(z > z.median())"]
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**16)


@st.composite
def models(draw, terms=TERMS):
    """A function from data and a way to write the factor to a fit; and such data, with missing values."""
    rng = np.random.default_rng(draw(seeds))
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["y", "w", "v"])
    data["unit"], data["t"] = np.divmod(np.arange(ROWS), 12)
    data = data.assign(x=rng.random(ROWS), z=rng.lognormal(size=ROWS), g=rng.choice(list("abc"), ROWS))
    data = data.assign(weight=rng.uniform(1, 2, ROWS), y=data["y"].mask(rng.random(ROWS) < 0.03) + data["x"])
    model = draw(st.sampled_from([uif.series, uif.binscatter]))
    smooth = draw(st.sampled_from(["s(x)", "s(x, nbins=3)", "s(x, degree=1, nbins=2, knots='uniform')"]))
    controls = " + ".join(draw(st.lists(st.sampled_from(terms), min_size=1, max_size=3, unique=True)))
    effects, weights = draw(st.sampled_from(["", "| unit"])), draw(st.sampled_from([None, "weight"]))
    cov_type = draw(st.sampled_from(["HC1", "cluster", "hac-panel"]))

    def fit(frame, factor="g"):
        formula = f"y ~ {smooth} + {controls.format(g=factor)} {effects}"
        return model(formula, frame, entity="unit", time="t", weights=weights).fit(cov_type)

    return fit, data


def band(res, **options):
    return res.band(grid=5, nsims=200, **options).to_frame()[["estimate", "center", "se"]].to_numpy()


@quick
@given(models(), seeds)
def test_the_order_of_the_rows_does_not_matter(model, seed):
    fit, data = model
    res, shuffled = fit(data), fit(data.sample(frac=1, random_state=seed))
    assert_allclose([shuffled.params, shuffled.bse], [res.params, res.bse], rtol=1e-6, atol=1e-9)
    assert_allclose(shuffled.resid.sort_index(), res.resid, atol=1e-8)
    assert_allclose(band(shuffled), band(res), rtol=1e-6, atol=1e-9)


@quick
@given(
    models(SCALABLE),
    st.lists(st.sampled_from([1e-6, 0.3, 7, 1e9]), min_size=6, max_size=6),
    st.integers(-50, 50),
)
def test_units_do_not_matter(model, scales, shift):
    fit, data = model
    scaled = {name: data[name] * scale for name, scale in zip(["y", "x", "w", "v", "z", "weight"], scales)}
    res, other = fit(data), fit(data.assign(**scaled | {"x": scaled["x"] + shift * scales[1]}))
    assert_allclose(other.fittedvalues / scales[0], res.fittedvalues, atol=1e-7)
    assert_allclose(band(other) / scales[0], band(res), rtol=1e-5, atol=1e-7)


@quick
@given(
    models(["{g}", "{g}:v", "{g} * w"]),
    st.sampled_from(["C(g, Treatment('b'))", "C(g, Sum)", "C(g, levels=['c', 'b', 'a'])"]),
    st.sampled_from(["mean", "median"]),
)
def test_the_base_level_does_not_matter(model, factor, at):
    fit, data = model
    assert_allclose(band(fit(data, factor), at=at), band(fit(data), at=at), rtol=1e-6, atol=1e-9)


@quick
@given(models([term for term in TERMS if "lag" not in term and "shift" not in term]), st.data())
def test_any_of_the_fits_rows_get_their_fitted_values(model, choices):
    fit, data = model
    res = fit(data)
    rows = choices.draw(st.lists(st.sampled_from(res.resid.index.tolist()), min_size=1, max_size=6))
    assert_allclose(res.predict(data.loc[rows]), res.fittedvalues[rows], atol=1e-8)


@quick
@given(models())
def test_a_saved_fit_gives_the_same_results(tmp_path_factory, model):
    fit, data = model
    res, path = fit(data), tmp_path_factory.mktemp("saved") / "fit"
    res.save(path)
    new = data.assign(x=data["x"].where(data["y"].notna()))  # a dropped row may lie beyond the curve
    for other in (uif.load(path), pickle.loads(pickle.dumps(res))):
        assert_allclose([other.params, other.bse], [res.params, res.bse], rtol=1e-10)
        assert_allclose(band(other, at="median"), band(res, at="median"), rtol=1e-10)
        assert_allclose(other.predict(new)[res.resid.index], res.fittedvalues, atol=1e-8)
