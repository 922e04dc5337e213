import copy
import datetime
import json
import multiprocessing
import os
import pickle
import uuid
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import unifinf as uif
from tests import fits
from tests.fits import figures
from tests.simulated import panel
from tests.storage import unfitted
from unifinf.storage import files

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1"


@pytest.fixture(scope="module", params=fits.MODELS)
def res(request):
    return fits.fit(request.param)


def test_save_pickle_and_copy_give_the_same_results(res, tmp_path):
    res.save(tmp_path / "fit")
    for other in (uif.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert type(other) is type(res) and other.summary().as_text() == res.summary().as_text()
        assert_allclose(figures(other), figures(res), rtol=1e-10)
    assert other.plot().axes
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


@pytest.mark.parametrize("model", fits.MODELS)
def test_format_1_still_opens(model):
    """These files are never written again: every release must give what was published from them."""
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[model]
    res = uif.load(FORMAT_1 / f"{model}.unifinf")
    assert_allclose(figures(res), expected, rtol=1e-6)
    assert res.summary().as_text() and res.plot().axes


@pytest.mark.parametrize("name", fits.STORED)
def test_format_2_opens_with_its_numbers_and_no_warning(name):
    folder = FORMAT_1.with_name("format2")
    expected = json.loads((folder / "expected.json").read_text())[name]
    assert_allclose(figures(uif.load(folder / f"{name}.unifinf")), expected, rtol=1e-6)


def test_pickles_of_the_first_release_still_open():
    """Version 0.1.0 pickled the fits of format 1, a summary and a test."""
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    found = pickle.loads((FORMAT_1.parent / "pickles" / "version-0.1.0.pickle").read_bytes())
    for model in fits.MODELS:
        assert_allclose(figures(found[model]), expected[model], rtol=1e-6)
    assert "Series Regression Results" in found["summary"].as_text()
    assert isinstance(found["linearity"], uif.LinearityTest) and "is linear" in repr(found["linearity"])


@pytest.mark.filterwarnings("ignore::unifinf.UnifinfWarning")
def test_unfitted_models_of_the_first_release_still_fit():
    found = pickle.loads((FORMAT_1.parent / "pickles" / "unfitted-0.1.0.pickle").read_bytes())
    for name, model in unfitted.models().items():
        old, new = found[name].fit(), model.fit()
        assert old.summary().as_text() == new.summary().as_text()
        assert_allclose(pickle.loads(pickle.dumps(old)).params, new.params)
    assert_allclose(found["propensity"].predict(unfitted.data()), new.predict(unfitted.data()))
    assert old.granger_test(controls="x").pvalue == pytest.approx(new.granger_test(controls="x").pvalue)


def test_results_cross_processes(monkeypatch, request):
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))
    fitted = joblib.Parallel(2)(joblib.delayed(fits.fit)(model) for model in fits.MODELS)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        returned = pool.map(copy.copy, fitted)
    for model, res in zip(fits.MODELS, returned):
        assert_allclose(figures(res), figures(fits.fit(model)), rtol=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.set_index(["g", pd.date_range("2000-01-01", periods=300)], drop=False),
        lambda d: d.assign(arm=d["arm"].map(str.encode)).set_axis([uuid.UUID(int=k) for k in d.index]),
        lambda d: d.assign(arm=[uuid.UUID(int=k % 3) for k in d.index]),
        lambda d: d.assign(arm=(d["g"] % 3 + 10**17).astype("Int64")),
        lambda d: d.set_index(pd.period_range("1700", periods=300, freq="Y")),
        lambda d: d.set_index(pd.date_range("2000-01-01", periods=300, tz="Asia/Tokyo")),
        lambda d: d.assign(arm=pd.cut(d["z"], 3)).set_index(d["arm"].astype("string")),
        lambda d: d.assign(arm=pd.to_datetime(d["g"] % 2, unit="D")),
    ],
)
def test_indexes_labels_and_learned_transforms_are_kept(change):
    data, scale = change(panel()), 3  # noqa: F841 (the formula reads it)
    model = uif.series("y ~ s(x, knots=[0.5]) + C(arm) + bs(w1, df=3) + I(scale * w2)", data)
    res = pickle.loads(pickle.dumps(model)).fit("HAC", {"kernel": lambda lags: 0.5 ** np.arange(lags + 1)})
    other = pickle.loads(pickle.dumps(res))
    assert other.resid.index.tolist() == data.index.tolist()
    assert_allclose([*other.bse, *other.predict(data[:5])], [*res.bse, *res.fittedvalues[:5]])


def test_a_local_function_is_needed_only_to_predict():
    def fitted():
        def squash(values):
            return np.tanh(values)

        return uif.series("y ~ s(x) + squash(w1)", panel()).fit()

    res = pickle.loads(pickle.dumps(fitted()))
    assert res.band().critical_value == fitted().band().critical_value
    with pytest.raises(ValueError, match="uses 'squash', which could not be stored"):
        res.predict(panel())


def test_another_function_of_the_same_name_is_noticed():
    def capped(values):
        return np.minimum(values, 1)

    res = uif.series("y ~ s(x) + lag(capped(w1))", panel()).fit()
    other = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
    assert_allclose(other.predict(panel())[1:], res.fittedvalues)

    def capped(values):  # noqa: F811
        return np.minimum(values, 1.5)

    with pytest.raises(ValueError, match="'capped' means something else"):
        other.predict(panel())


def test_constants_are_stored():
    data = fits.data()

    def fitted():
        cut, chosen = pd.Timestamp("2000-01-01"), {"a"}  # noqa: F841 (the formula reads them)
        return uif.series("y ~ s(x) + I(date > cut) + group.isin(chosen)", data).fit()

    assert_allclose(pickle.loads(pickle.dumps(fitted())).predict(data), fitted().fittedvalues)


@pytest.mark.parametrize(
    "zone",
    [
        tz.gettz("Europe/Paris"),
        tz.tzutc(),
        tz.tzoffset(None, -12_600),
        datetime.timezone(datetime.timedelta(hours=1), "winter"),
    ],
)
def test_time_zones_of_every_make(zone):
    try:
        data = fits.data().assign(date=lambda d: d["date"].dt.tz_localize(zone))
    except AttributeError:
        pytest.skip("this pandas cannot use dateutil's zone files")
    for model in (uif.trend("y ~ w", data, time="date"), uif.series("y ~ s(date)", data, time="date")):
        res = model.fit()
        other = pickle.loads(pickle.dumps(res))
        assert other.summary().as_text() == res.summary().as_text()
        assert other.band().to_frame().index[0].isoformat() == data["date"][0].isoformat()
        assert other.predict({"date": ["1990-07-01"], "w": data["w"][6]}).iloc[0] == pytest.approx(
            res.fittedvalues[6]
        )


@pytest.mark.skipif(os.name != "posix", reason="file modes are POSIX")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(tmp_path, mode):
    (path := tmp_path / "fit").touch()
    path.chmod(mode)
    fits.fit("series").save(path)
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize(
    ("model", "words"), [("quantile", "'quantile' model.*Upgrade"), ("series", "is damaged")]
)
def test_an_unknown_model_is_newer_and_an_incomplete_state_damaged(tmp_path, model, words):
    files.save(tmp_path / "fit", model, {})
    with pytest.raises(ValueError, match=words):
        uif.load(tmp_path / "fit")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, res = tmp_path / "fit", fits.fit("series")
    path.write_text("precious")

    def disk_full(*args, **options):
        raise OSError("disk full")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="disk full"):
        res.save(path)
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]


def test_damaged_foreign_and_newer_files(tmp_path, monkeypatch):
    path, res = tmp_path / "fit", fits.fit("series")
    res.save(path)
    good = path.read_bytes()
    middle = good.index(res.model.endog[100].tobytes())
    for content in (b"", good[:-200], good[:middle] + b"\0\0\0\0" + good[middle + 4 :], pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged, or is not a fit"):
            uif.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT", files.FORMAT + 1)
        res.save(path)
    with pytest.raises(ValueError, match="from the newer unifinf"):
        uif.load(path)
    assert all(name.endswith((".npy", ".json")) for name in zipfile.ZipFile(path).namelist())
