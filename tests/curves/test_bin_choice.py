"""nbins="auto" and "adaptive": on rough curves, heaped x and far values."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

import unifinf as uif

RNG = np.random.default_rng


def noisy(truth, n=2000, sd=1.0, seed=0):
    rng = RNG(seed)
    x = rng.random(n)
    return pd.DataFrame({"x": x, "y": truth(x) + (sd(x) if callable(sd) else sd) * rng.normal(size=n)})


def kink(x):
    return 4 * np.abs(x - 0.3)


def hits(formula, draw, truth, samples=8, model=uif.series):
    return sum(model(formula, draw(seed)).fit().band(nsims=500).covers(truth) for seed in range(samples))


def test_a_smooth_curve_with_even_noise_gets_the_floor():
    found = [uif.series("y ~ s(x)", noisy(np.square, seed=seed)).fit().nbins for seed in range(9)]
    assert np.median(found) == math.ceil(1.15 * (8 * 2000) ** (1 / 9))


def test_uneven_noise_raises_the_floor_by_the_cube_root_of_its_spread():
    """The variances 1 and 25, half each, have an arithmetic mean of 13 and a harmonic one of 25 / 13."""
    data = noisy(np.zeros_like, 20_000, lambda x: np.where(x < 0.5, 1, 5))
    floor = 1.15 * (8 * 20_000) ** (1 / 9) * (13 * (1 + 1 / 25) / 2) ** (1 / 3)
    assert uif.series("y ~ s(x)", data).fit().nbins == math.ceil(floor)


@pytest.mark.parametrize(
    ("truth", "sd"),
    [
        (kink, 0.5),
        (lambda x: np.sin(150 * x), 0.5),
        (lambda x: 0.03 * np.sin(40 * x), lambda x: np.where(x < 0.5, 0.02, 2)),
    ],
)
def test_the_band_follows_curves_that_the_plug_in_misses(truth, sd):
    def draw(seed):
        return noisy(truth, 8000, sd, seed)

    assert hits("y ~ s(x)", draw, truth) >= 6 > hits("y ~ s(x, nbins='dpi')", draw, truth)


@pytest.mark.parametrize("heap", [0.0, 1.0, 3.0])
def test_knots_stay_off_a_heap(heap):
    def draw(seed):
        rng = RNG(seed)
        x = np.where(rng.random(4000) < 0.85, heap, rng.uniform(0, 3, 4000))
        return {"x": x, "y": np.sin(3 * x) + 0.3 * rng.normal(size=4000)}

    res = uif.series("y ~ s(x)", draw(0)).fit()
    assert res.nbins >= 4 and np.diff(np.r_[0, res.knots, 3]).max() < 1.5 * 3 / res.nbins
    assert hits("y ~ s(x)", draw, lambda x: np.sin(3 * x), model=uif.binscatter) >= 7


@pytest.mark.parametrize("model", [uif.series, uif.binscatter])
@pytest.mark.parametrize("far", [[1e8], [-9999999], [9999999] * 40])
def test_far_values_leave_the_bins_and_are_told_once(model, far):
    rng = RNG(0)
    x, y = rng.lognormal(10.5, 0.7, 2000), rng.normal(size=2000)
    usual, res = (model("y ~ s(x)", {"x": v, "y": y}).fit() for v in (x, np.r_[far, x[len(far) :]]))
    assert res.nbins <= 1.5 * usual.nbins
    with pytest.warns(uif.InferenceWarning, match="x jumps from .* code for missing") as caught:
        res.summary()
    assert len(caught) == 1
    assert res.band(trim=0.05).covers(0)


def test_a_shock_to_each_cluster_is_not_taken_for_misfit():
    rng, g = RNG(0), np.repeat(np.arange(150), 30)
    x = rng.random(150)[g]
    model = uif.series("y ~ s(x)", {"x": x, "y": x + rng.normal(size=150)[g] + rng.normal(size=4500), "g": g})
    assert model.fit("cluster", {"groups": "g"}).nbins <= 5
    with pytest.warns(uif.InferenceWarning, match="turns more sharply.*degree=0"):
        assert model.fit().nbins > 20


def test_each_term_and_group_gets_its_own_bins():
    data = noisy(lambda x: np.sin(25 * x), 4000, 0.3).assign(z=RNG(1).random(4000), k=np.arange(4000) % 2)
    additive = uif.series("y ~ s(z) + s(x)", data).fit().nbins
    assert additive["s(x)"] > 3 * additive["s(z)"]
    data["y"] -= np.sin(25 * data["x"]) * data["k"]
    by_group = uif.series("y ~ s(x, by=k)", data).fit().nbins
    assert by_group[0] > 3 * by_group[1]


def test_the_choice_ignores_units_and_the_order_of_rows():
    data = noisy(kink, sd=0.3)
    moved = data.assign(x=1e6 + 1e3 * data["x"], y=-1e-7 * data["y"]).sample(frac=1, random_state=0)
    assert_allclose(
        *(uif.series("y ~ s(x)", d).fit().resid.sort_index() * f for d, f in ((data, 1), (moved, -1e7))),
        atol=1e-6,
    )


@pytest.mark.parametrize("model", [uif.series, uif.binscatter])
def test_the_published_procedure_takes_the_plug_in(model):
    data = noisy(kink)
    auto, dpi = (model(f"y ~ s(x{bins})", data).fit(small_sample=False) for bins in ("", ", nbins='dpi'"))
    assert_array_equal(auto.band().to_frame(), dpi.band().to_frame())


@pytest.mark.parametrize("bins", ["", ", nbins='adaptive'"])
@pytest.mark.parametrize("cov_type", ["HC1", "HAC"])
def test_a_binscatter_has_the_plug_ins_dots_and_the_line_of_series(bins, cov_type, tmp_path):
    data = noisy(kink).assign(w=RNG(1).normal(size=2000))
    dots, line = (model(f"y ~ s(x{bins}) + w", data).fit(cov_type) for model in (uif.binscatter, uif.series))
    plug_in = uif.binscatter("y ~ s(x, nbins='dpi') + w", data).fit(cov_type)
    assert_array_equal(dots.dots[["x", "estimate", "center"]], plug_in.dots[["x", "estimate", "center"]])
    dots.save(tmp_path / "dots")
    for res in (dots, uif.load(tmp_path / "dots")):
        assert_allclose(res.band().to_frame(), line.band().to_frame(), rtol=1e-12)
        assert res.shape_test("convex").pvalue == pytest.approx(line.shape_test("convex").pvalue)
        assert res.nbins == plug_in.nbins > res.spec_test().nbins == line.nbins


def test_a_given_curve_shares_the_dots_bins():
    res = uif.binscatter("y ~ s(x)", noisy(kink), curve=(3, 3)).fit()
    assert res.sup_t_test().nbins == res.nbins


def lepski(data, ladder, rng):
    """Procedures 1 and 2 of Chen, Christensen and Kankanala: separate fits, and a multiplier bootstrap."""
    x, y, grid = (
        data["x"].to_numpy(),
        data["y"].to_numpy(),
        np.linspace(data["x"].min(), data["x"].max(), 600),
    )
    fits, terms, multipliers = [], [], rng.normal(size=(len(x), 1000))
    for nbins in ladder:
        knots = np.r_[[x.min()] * 3, np.quantile(x, np.linspace(0, 1, nbins + 1)), [x.max()] * 3]
        design, at = (BSpline.design_matrix(v, knots, 3).toarray() for v in (x, grid))
        a, hat = at @ np.linalg.pinv(design), design @ np.linalg.pinv(design)
        fits.append(a @ y)
        terms.append(a * (y - hat @ y) / np.sqrt(1 - np.diag(hat)))

    def largest(values, term):
        return (np.abs(values).T / np.linalg.norm(term, axis=1)).max(axis=-1)

    pairs = [(j, k) for k in range(len(ladder)) for j in range(k)]
    noise = np.max(
        [largest((terms[j] - terms[k]) @ multipliers, terms[j] - terms[k]) for j, k in pairs], axis=0
    )
    theta = np.quantile(noise, 1 - np.sqrt(np.log(ladder[-1] + 3) / (ladder[-1] + 3)))
    failed = {j for j, k in pairs if largest(fits[j] - fits[k], terms[j] - terms[k]) > 1.1 * theta}
    chosen = min(set(range(len(ladder))) - failed)
    z = np.quantile(np.max([largest(term @ multipliers, term) for term in terms[:-2]], axis=0), 0.95)
    return ladder[chosen], z + theta * np.log(np.log(ladder[chosen] + 3))


def test_adaptive_bins_and_critical_value_equal_a_transcription():
    """With 900 rows the last K with K sqrt(log K) <= 300 is 131."""
    data = noisy(lambda x: np.sin(14 * x), 900, 0.5)
    nbins, critical_value = lepski(data, [2**k for k in range(8)], RNG(0))
    res = uif.series("y ~ s(x, nbins='adaptive')", data).fit(small_sample=False)
    band = res.band()
    assert res.nbins == nbins == 8
    assert band.critical_value == pytest.approx(critical_value, rel=0.03)  # two simulations of 1,000 draws
    frame = band.to_frame()
    assert_array_equal(frame["center"], frame["estimate"])
    assert_allclose(frame["upper"] - frame["center"], band.critical_value * frame["se"])


def test_an_adaptive_test_rejects_at_the_edges_of_its_band():
    res = uif.series("y ~ s(x, nbins='adaptive')", noisy(kink)).fit()
    assert res.band().covers(kink)
    assert res.sup_t_test(res.band().to_frame()["upper"].to_numpy()).pvalue == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: uif.series("y ~ s(x, z, nbins='adaptive')", d).fit(), "splines in one variable"),
        (lambda d: uif.binscatter("y ~ s(x, nbins='adaptive')", d, curve=(2, 2)), "curve= cannot apply"),
        (lambda d: uif.binscatter("y ~ s(x, nbins='adaptive')", d).fit(bias_correction=None), "omits"),
        (lambda d: uif.panel("y ~ s(x, nbins='adaptive')", d, entity="id", time="t").fit(), "not available"),
        (lambda d: uif.series("y ~ s(x)", d).fit("nonrobust", {"pool": True}), "pool"),
    ],
)
def test_options_that_cannot_apply_are_refused(call, message):
    data = noisy(kink, 300).assign(z=RNG(1).random(300), id=np.arange(300) // 10, t=np.arange(300) % 10)
    with pytest.raises((ValueError, TypeError), match=message):
        call(data)


def test_a_hint_of_misfit_on_few_values_draws_no_warning():
    """Seven values allow no more bins. The test that adds bins rejects here, but weakly."""
    women = sm.datasets.fair.load_pandas().data
    res = uif.glm("I(affairs > 0) ~ s(yrs_married) + religious", women, family="logit").fit()
    assert "turns more sharply" not in str(res.summary())
