"""A fit on partitions equals the fit on the whole frame."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import unifinf as uif
from unifinf.rows.distributed import sorting as marginal
from unifinf.rows.distributed import tasks

pytestmark = pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")

CONTROLS = "y ~ s(x, nbins=6) + w + kind"
TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}
CASES = {
    "bins chosen": ("y ~ s(x) + w + kind", {}, {}),
    "binsreg's bins": ("y ~ s(x, degree=0, nbins='binsreg') + z", {}, {}),
    "published": (CONTROLS, {}, {"cov_type": "HC3", "small_sample": False, "bias_correction": "plugin"}),
    "nonrobust": (CONTROLS, {"subset": "late"}, {"cov_type": "nonrobust"}),
    "weights and entities": (CONTROLS, {"weights": "weight", "entity": "firm"}, {"cov_type": "cluster"}),
    "two-way": (CONTROLS, {}, TWO_WAY),
    "two-way, published": (CONTROLS, {}, TWO_WAY | {"small_sample": False}),
    "HAC by row": (CONTROLS, {"weights": "weight"}, {"cov_type": "HAC"}),
    "HAC with gaps": (CONTROLS, {"time": "t"}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 40}}),
    "HAC, observed": (
        CONTROLS,
        {"time": "t", "freq": "observed"},
        {"cov_type": "HAC", "small_sample": False},
    ),
    "HAC, Parzen": (CONTROLS, {}, {"cov_type": "HAC", "cov_kwds": {"kernel": "parzen", "time": "t"}}),
    "period sums": ("y ~ s(x, nbins=4) + C(year)", {"time": "year"}, {"cov_type": "hac-groupsum"}),
    "groups": ("y ~ s(tied, by=kind, nbins=3) + w", {}, {}),
    "surface": ("y ~ s(x, z, nbins=2, degree=1) + w", {}, {}),
    "Legendre": ("y ~ s(tied, basis='legendre', transform='normal') + w", {}, {}),
    "expressions": (
        "np.log(y) ~ s(np.sqrt(x), nbins=4) + C(kind, Treatment('c')):I(w - 100) + I(z > 0.5)"
        " + pd.cut(z, [0, 0.3, 1]) + firm.isin([1, 2, 3])",
        {},
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_series(case, frame, partitioned, assert_same):
    formula, model, options = CASES[case]
    frame["late"] = (frame.index > 1000) & (frame["kind"] != "b")
    assert_same(*(uif.series(formula, data, **model).fit(**options) for data in (partitioned(frame), frame)))


@pytest.mark.parametrize("options", [{}, TWO_WAY, {"cov_type": "HAC", "cov_kwds": {"maxlags": 12}}])
def test_calibration_for_large_problems(options, frame, partitioned, assert_same, monkeypatch):
    monkeypatch.setattr("unifinf.covariance.leave_out._EXACT_WORK", 0)
    monkeypatch.setattr("unifinf.covariance.independent._EXACT_ROWS", 0)
    monkeypatch.setattr(tasks, "_LARGE_ARRAY", 1)
    models = [uif.series("y ~ s(x, nbins=30) + w", data) for data in (partitioned(frame), frame)]
    assert_same(*(model.fit(**options) for model in models))


def test_additive_terms_and_options_of_the_band(frame, partitioned, assert_same):
    formula = "y ~ s(x, nbins=4) + s(z, nbins=3, knots='uniform') + w"
    fits = [uif.series(formula, data).fit() for data in (partitioned(frame), frame)]
    assert_same(*fits, term="z", trim=0.1, reference="mean", at={"w": 101})


def test_binscatter_with_its_dots_and_tests(frame, partitioned, assert_same):
    ours, expected = (uif.binscatter("y ~ s(x) + w + kind", d).fit() for d in (partitioned(frame), frame))
    assert_same(ours, expected)
    pd.testing.assert_frame_equal(ours.dots, expected.dots, rtol=1e-8, atol=1e-10)
    assert ours.summary().as_text() == expected.summary().as_text()

    def cube(x):
        return x**3

    for name, null in [("shape_test", "concave"), ("spec_test", "linear"), ("spec_test", "x + cube(x)")]:
        first, second = getattr(ours, name)(null, nsims=500), getattr(expected, name)(null, nsims=500)
        assert (first.statistic, first.pvalue) == pytest.approx((second.statistic, second.pvalue), rel=1e-8)


def test_few_distinct_values(frame, partitioned, assert_same):
    frame["few"] = (frame["x"] * 8).round()
    assert_same(*(uif.binscatter("y ~ s(few) + w", data).fit() for data in (partitioned(frame), frame)))


def test_select_nbins(frame, partitioned):
    ours, expected = (uif.select_nbins("y ~ s(tied) + w", d, deriv=1) for d in (partitioned(frame), frame))
    assert ours.effective_nobs == frame.dropna()["tied"].nunique()
    for name in ("rot", "dpi", "rot_bias", "rot_variance", "dpi_bias", "dpi_variance"):
        assert getattr(ours, name) == pytest.approx(getattr(expected, name), rel=1e-8)


@pytest.mark.parametrize("freq", ["B", "MS", "15min"])
def test_dates_in_the_index_with_partitions_out_of_order(freq, frame, partitioned, assert_same):
    frame.index = pd.date_range("1900-01-01", periods=len(frame) + 9, freq=freq).delete(range(695, 704))
    data = partitioned(frame).partitions[[6, 2, 1, 4, 5]]
    assert_same(*(uif.series(CONTROLS, each).fit("HAC", {"maxlags": 12}) for each in (data, frame)))


@pytest.mark.parametrize("time", ["period", None])
def test_lags_within_entities(time, frame, partitioned, assert_same):
    frame["unit"], frame["period"] = np.divmod(frame.index, 50)
    models = [
        uif.series(CONTROLS, data, entity="unit", time=time)
        for data in (partitioned(frame, [0, 500, 500, 2050, 3000]), frame)
    ]
    assert_same(*(model.fit("hac-panel") for model in models))


def test_dask_series_and_categoricals(frame, partitioned, assert_same):
    frame["kind"] = pd.Categorical(frame["kind"], ["d", "unused", "a", "c", "b"])
    fits = [
        uif.series(CONTROLS, data, weights=data["weight"] + 1, subset=data["z"] < 0.9).fit(
            "cluster", {"groups": data["firm"]}
        )
        for data in (partitioned(frame), frame)
    ]
    assert_same(*fits)


def test_types_that_each_partition_reads_for_itself(frame, assert_same):
    """Nullable integers become floats only beside a gap, and Dask's categories differ by partition."""
    frame["count"] = (frame["firm"] % 3).astype("Int64").mask(frame.index == 2900)
    frame["text"] = frame["kind"].where(frame.index > 1200)
    fits = [
        uif.series("y ~ s(x, nbins=3) + C(count) + kind + text:z", data.astype({"kind": "category"})).fit()
        for data in (dd.from_pandas(frame, npartitions=3), frame)
    ]
    assert_same(*fits)


def test_results_for_each_row_are_lazy(frame, partitioned):
    data = partitioned(frame)
    ours, expected = (uif.binscatter(CONTROLS, each).fit() for each in (data, frame))
    for name in ("resid", "fittedvalues", "bin_index"):
        lazy = getattr(ours, name)
        assert (lazy.npartitions, lazy.dtype) == (data.npartitions, getattr(expected, name).dtype)
        pd.testing.assert_series_equal(lazy.compute(), getattr(expected, name), rtol=1e-8, atol=1e-10)
    new = frame.dropna().head()
    pd.testing.assert_series_equal(ours.predict(new), expected.predict(new), rtol=1e-8)
    new = frame.assign(x=frame["x"].clip(0.1, 0.7))
    pd.testing.assert_series_equal(ours.predict(partitioned(new)).compute(), expected.predict(new), rtol=1e-8)


@pytest.mark.parametrize("variable", ["x", "tied"])
def test_a_sort_in_several_stages_is_exact(variable, frame, partitioned, monkeypatch):
    monkeypatch.setattr(marginal, "ROWS_PER_SHARD", 300)
    monkeypatch.setattr(marginal, "FAN", 3)
    fit = uif.series(f"z ~ s({variable}, by=kind, nbins=1)", partitioned(frame)).fit()
    for (ours,), (_, values) in zip(fit._fit.terms[0].marginals, frame.groupby("kind")[variable]):
        values = np.sort(values)
        assert len(ours._shards.tasks) > marginal.FAN
        assert (ours.size, ours.ndistinct) == (len(values), len(set(values)))
        np.testing.assert_array_equal(ours.order_statistics(np.arange(len(values))), values)
        np.testing.assert_array_equal(ours.count_up_to(values), np.searchsorted(values, values, "right"))
        assert ours.mean_and_sd() == pytest.approx((values.mean(), values.std(ddof=1)), rel=1e-12)


def test_intervals_with_negative_edges_and_the_habits_of_r(frame, partitioned, assert_same):
    data = frame.assign(band=pd.cut(frame["w"] - 101, [-9, -1, 0, 9]), a=frame["z"] > 0.5, b=frame["x"] > 0.3)
    formula = "y ~ s(x, nbins=2) + band + year^2 + I(a + b) + a | b"
    assert_same(*(uif.series(formula, each).fit() for each in (partitioned(data), data)))


def test_labels_that_look_alike_in_different_partitions(frame, partitioned):
    data = frame.assign(kind=np.where(frame.index < 700, "North", "north"))
    with pytest.warns(uif.DataWarning, match="'North' and 'north'"):
        uif.series("y ~ s(x, nbins=2) + kind", partitioned(data)).fit()


@pytest.mark.parametrize("most", [500, 0])
def test_moments_before_the_levels_are_agreed(most, frame, partitioned, assert_same, monkeypatch):
    """Partitions lack levels and groups, and only the whole sample shows that two values of x are one."""
    monkeypatch.setattr("unifinf.rows.distributed.digests.MOST_COLUMNS", most)
    frame["tied"] = np.where(frame.index < 700, (frame["tied"] * 100).round() * 0.01, frame["tied"])
    frame["half"], frame["big"] = frame.index > 1000, frame["z"] > 0.5
    formula = "y ~ s(tied, by=half, nbins=3) + C(kind, Sum):big + w:kind + z:w"
    fits = [uif.series(formula, data, weights="weight").fit() for data in (partitioned(frame), frame)]
    assert_same(*fits)
    ours, expected = (fit._fit.problem for fit in fits)
    np.testing.assert_allclose(ours.scaling.means, expected.scaling.means, 1e-10)
    np.testing.assert_allclose(ours.scaling.whitening, expected.scaling.whitening, 1e-6, 1e-8)
    for (first,), (second,) in zip(ours.terms[0].marginals, expected.terms[0].marginals):
        np.testing.assert_array_equal(first.distinct(), second.distinct())


@pytest.mark.parametrize("formula", ["y ~ s(x, by=kind) + w", "y ~ s(z) + s(x) + w"])
def test_pooled_variances_with_weights(formula, frame, partitioned, assert_same):
    fits = [uif.series(formula, data, weights="weight").fit() for data in (partitioned(frame), frame)]
    assert_same(*fits, term="x")
