"""What would need the rows in one place is refused by name."""

import pickle
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import unifinf as uif
from unifinf.rows.distributed import levels

FORMULA = "y ~ s(x, nbins=3) + w"
OUTSIDE = np.arange(3000.0)


def demeaned(values):
    return values - values.mean()


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("lag(w)", "lag() reads other rows"),
        ("np.abs(diff(w))", "diff() reads other rows"),
        ("center(w)", "center() learns from the whole column"),
        ("bs(z, df=4)", "bs() learns from the whole column"),
        ("I(w - w.mean())", "w.mean is not known to work row by row"),
        ("I(w / np.std(w))", "np.std(w) is not known"),
        ("I(w - w[0])", "w[0] is not known"),
        ("I(w @ w + w)", "w @ w is not known"),
        ("np.add.accumulate(w)", "np.add.accumulate(w) is not known"),
        ("w.clip(upper=w.quantile(0.9))", "w.quantile is not known"),
        ("w.where(demeaned)", "w.where(demeaned) is not known"),
        ("firm.isin(year)", "firm.isin(year) is not known"),
        ("pd.cut(w, 3)", "pd.cut(w, 3) is not known"),
        ("C(firm, levels=firm.unique())", "C(firm, levels=firm.unique()) is not known"),
        ("kind.astype('category').cat.codes", "codes is not known"),
        ("demeaned(w)", "demeaned(w) is not known"),
        ("OUTSIDE", "OUTSIDE is neither a column"),
        ("I(w * OUTSIDE[:3000])", "OUTSIDE[:3000] is neither a column"),
        ("s(z, basis='legendre')", "transform='rank'"),
        ("s(z, knots=np.quantile(z, [0.5]))", "reads z, which would differ"),
        ("wieght", "Did you mean 'weight'?"),
        ("np.log(wieght)", "Did you mean 'weight'?"),
    ],
)
def test_expressions(term, reason, frame, partitioned):
    with pytest.raises(ValueError, match=re.escape(reason)):
        uif.series(f"y ~ s(x) + {term}", partitioned(frame))


def test_options(frame, partitioned):
    data = partitioned(frame)
    with pytest.raises(ValueError, match="absorb= needs all rows"):
        uif.series(FORMULA, data, absorb="firm")
    for weights in (frame["weight"], frame["weight"].to_numpy(), data["weight"].repartition(npartitions=2)):
        with pytest.raises(TypeError, match="weights must be a column name"):
            uif.series(FORMULA, data, weights=weights)
    with pytest.raises(TypeError, match="not a Dask Series"):
        uif.series(FORMULA, data["x"])
    with pytest.raises(ValueError, match="needs cov_kwds"):
        uif.series(FORMULA, data).fit("cluster")


def test_results(frame, partitioned, tmp_path):
    fit = uif.series(FORMULA, partitioned(frame)).fit()
    for name, call in [
        ("Saving", lambda: fit.save(tmp_path / "fit")),
        ("Saving", lambda: pickle.dumps(fit)),
        ("exog", lambda: fit.model.exog),
        ("endog", lambda: fit.model.endog),
        ("get_prediction", fit.get_prediction),
        ("at='median'", lambda: fit.band(at="median")),
        ("depends on the whole column", lambda: fit.spec_test("x + I((x - x.mean()) ** 2)")),
    ]:
        with pytest.raises(ValueError, match=name):
            call()


def test_lags_that_would_cross_partitions(frame, partitioned):
    with pytest.raises(ValueError, match="needs time-ordered partitions"):
        uif.series(FORMULA, partitioned(frame.sample(frac=1, random_state=0)), time="t").fit("HAC")
    with pytest.raises(ValueError, match="the rows of each must lie in one partition"):
        uif.series(FORMULA, partitioned(frame), entity="firm", time="t").fit("hac-panel")
    frame.loc[11, "t"] = frame.loc[10, "t"]
    with pytest.raises(ValueError, match="Duplicate rows"):
        uif.series(FORMULA, partitioned(frame), time="t").fit("HAC")


def test_a_step_that_the_first_look_misses(frame, partitioned, assert_same):
    frame["t"] = 2 * frame.index + 1 * (frame.index >= 1000) + 1 * (frame.index >= 1001)
    data = partitioned(frame)
    with pytest.raises(ValueError, match="Pass freq="):
        uif.series(FORMULA, data, time="t").fit("HAC")
    assert "Time Step" not in dict(uif.series(FORMULA, data, time="t").fit()._facts())
    assert_same(*(uif.series(FORMULA, each, time="t", freq=1).fit("HAC") for each in (data, frame)))


def test_sparse_time_codes_warn(frame, partitioned):
    frame["t"] = 100 * (frame.index // 12) + frame.index % 12
    with pytest.warns(uif.DataWarning, match="88% of the periods empty"):
        uif.series(FORMULA, partitioned(frame), time="t").fit("HAC", {"maxlags": 2})


def test_too_many_clusters(frame, partitioned, monkeypatch):
    monkeypatch.setattr(levels, "MAX_LEVELS", 1000)
    with pytest.raises(ValueError, match="The pair of firm and year has more than 1,000"):
        uif.series(FORMULA, partitioned(frame)).fit("cluster", {"groups": ["firm", "year"]})


def test_bad_values(frame, partitioned):
    with pytest.raises(ValueError, match="In partition 1: w is missing"):
        uif.series(FORMULA, partitioned(frame).partitions[:2], missing="raise").fit()
    with pytest.raises(ValueError, match=r"No rows are left to fit \(3,000 with missing values\)"):
        uif.series(FORMULA, partitioned(frame.assign(y=np.nan))).fit()
    with pytest.raises(ValueError, match="The data have no rows"):
        uif.series(FORMULA, partitioned(frame.iloc[:0])).fit()
    with pytest.raises(ValueError, match="The control w is constant"):
        uif.series(FORMULA, partitioned(frame.assign(w=0.1))).fit()
    frame.loc[2500, ["x", "w"]] = np.inf, 0
    with pytest.raises(ValueError, match=r"In partition 6: x is infinite .* index 2500"):
        uif.series(FORMULA, partitioned(frame)).fit()


def test_types_that_differ_between_partitions(frame):
    parts = [dask.delayed(part) for part in (frame, frame.assign(w=frame["kind"]))]
    with pytest.raises(ValueError, match="w has different types"):
        uif.series(FORMULA, dd.from_delayed(parts, meta=frame.iloc[:0], verify_meta=False)).fit()


def test_data_that_change_between_passes(frame, tmp_path):
    frame.to_parquet(tmp_path / "data.parquet")
    data = dd.from_map(pd.read_parquet, [tmp_path / "data.parquet"])
    fit = uif.series(FORMULA, data).fit()
    frame.assign(y=frame["y"] + 1e-6).to_parquet(tmp_path / "data.parquet")
    with pytest.raises(ValueError, match="Partition 0 has changed"):
        fit.band()


def test_a_legacy_frame_is_named(frame, partitioned, monkeypatch):
    data = partitioned(frame)
    monkeypatch.delattr(next(kind for kind in type(data).__mro__ if "simplify" in vars(kind)), "simplify")
    with pytest.raises(TypeError, match="legacy DataFrames"):
        uif.series(FORMULA, data)


def test_effects_after_the_bar_need_all_rows(frame, partitioned):
    with pytest.raises(ValueError, match="needs all rows"):
        uif.series(f"{FORMULA} | firm", partitioned(frame))
