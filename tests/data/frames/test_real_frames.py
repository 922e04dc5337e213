"""Every dtype and file format gives the clean frame's result, or an error that names column and value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import unifinf as uif
from tests.simulated import panel

# Multiples of 1/1024 survive float32 and text alike.
CLEAN = (
    panel()
    .pipe(lambda d: d.assign(**(d[["y", "x", "w1", "wt"]] * 1024).round() / 1024))
    .assign(flag=lambda d: d["z"] > 0.5, w1=lambda d: d["w1"].mask(d.index % 50 == 1))
)[["y", "x", "w1", "wt", "g", "t", "arm", "flag"]]
FORMULA = "y ~ s(x, nbins=3) + w1 + arm + flag + I(t**2)"


def numbers(data, groups="g", weights="wt"):
    res = uif.series(FORMULA, data, weights=weights).fit("cluster", {"groups": groups})
    return np.r_[res.nobs, np.sort(res.params), np.sort(res.bse), res.band(grid=5).to_frame()["upper"]]


EXPECTED = numbers(CLEAN)


def through(write, read):
    def convert(data, folder):
        write(data, folder / "data.xlsx")
        return read(folder / "data.xlsx")

    return convert


VARIANTS = {
    "nullable": lambda d, _: d.convert_dtypes(),
    "arrow": lambda d, _: d.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda d, _: d.astype({"y": "float32", "x": "float32", "w1": "float32", "t": "int8"}),
    "objects": lambda d, _: d.astype(object),
    "unused categories": lambda d, _: d.assign(
        arm=pd.Categorical(d["arm"], ["0", "a", "b", "c"]), g=pd.Categorical(d["g"], range(40))
    ),
    "text clusters": lambda d, _: d.assign(g="firm " + d["g"].astype(str)),
    "duplicated index": lambda d, _: d.set_index(d["t"].to_numpy()),
    "shuffled": lambda d, _: d.sample(frac=1, random_state=0),
    "variables in the index": lambda d, _: d.set_index(["g", "t"]),
    "dict": lambda d, _: {name: values.to_numpy() for name, values in d.items()},
    "polars": lambda d, _: pytest.importorskip("polars").from_pandas(d),
    "pyarrow": lambda d, _: pytest.importorskip("pyarrow").Table.from_pandas(d),
    "csv": through(lambda d, path: d.to_csv(path, index=False), pd.read_csv),
    "excel": through(lambda d, path: d.to_excel(path, index=False), pd.read_excel),
    "parquet": through(lambda d, path: d.to_parquet(path), pd.read_parquet),
    "stata": through(
        lambda d, path: d.astype({"arm": "category", "t": "int8"}).to_stata(path), pd.read_stata
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_gives_the_clean_frames_result(name, tmp_path):
    data = VARIANTS[name](CLEAN, tmp_path)
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    assert_allclose(numbers(data), EXPECTED, rtol=1e-8)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


def test_a_series_is_aligned_by_index_and_an_array_by_position():
    assert_allclose(numbers(CLEAN, CLEAN["g"][::-1], CLEAN["wt"].to_numpy()), EXPECTED)
    with pytest.raises(ValueError, match="lacks the label 0"):
        numbers(CLEAN, CLEAN["g"][1:])
    with pytest.raises(ValueError, match="each of the 300 rows"):
        numbers(CLEAN, CLEAN.dropna()["g"].to_numpy())
    with pytest.raises(ValueError, match="cannot be aligned"):
        numbers(CLEAN.set_index(CLEAN["t"].to_numpy()), CLEAN["g"])


@pytest.mark.parametrize(
    ("column", "value", "words"), [("wt", 0, "9 with zero weight"), ("g", np.nan, "g (9)")]
)
def test_zero_weights_and_missing_clusters_are_dropped_and_counted(column, value, words):
    rows = (CLEAN.index > 2) & (CLEAN.index < 12)
    data = CLEAN.assign(**{column: CLEAN[column].mask(rows, value)})
    assert_allclose(numbers(data), numbers(CLEAN[~rows]))
    assert (
        words in uif.series(FORMULA, data, weights="wt").fit("cluster", {"groups": "g"}).summary().as_text()
    )


@pytest.mark.parametrize("column", ["y", "x", "w1", "wt"])
@pytest.mark.parametrize("text", ["1,234", "3,5", "."])
def test_numbers_held_as_text_are_refused(column, text):
    values = CLEAN[column].fillna(0).astype(str).mask(CLEAN.index == 8, text)
    with pytest.raises(ValueError, match=f"{column} .*the text '{text}'"):
        numbers(CLEAN.assign(**{column: values}))


def test_negative_weights_and_unclear_dates_are_refused():
    with pytest.raises(ValueError, match=r"weights \(wt\).*-2"):
        numbers(CLEAN.assign(wt=CLEAN["wt"].mask(CLEAN.index == 8, -2)))
    days = pd.date_range("2001-01-01", periods=300).strftime("%d/%m/%Y")
    with pytest.raises(ValueError, match="day holds the text '01/01/2001'"):
        uif.series("y ~ s(x)", CLEAN.assign(day=days), time="day").fit("HAC")


def test_too_many_dummies_are_refused_at_once():
    data = pd.DataFrame({"y": np.arange(20_000.0), "x": np.arange(20_000.0), "firm": np.arange(20_000) // 2})
    with pytest.raises(ValueError, match=r"9,999 columns, above the limit of 8,000.*absorb="):
        uif.series("y ~ s(x) + C(firm)", data).fit()
