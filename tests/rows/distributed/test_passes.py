"""How often the data are read, and what travels."""

import pickle
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import unifinf as uif
from unifinf.inference.evaluation import Request
from unifinf.rows.distributed import tasks

pytestmark = pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")


@pytest.fixture
def counted(frame):
    """The frame in some partitions, and a function that gives the passes since it was last called."""

    def make(npartitions):
        reads = []

        def read(number):
            reads.append(number)
            return frame.iloc[np.array_split(np.arange(len(frame)), npartitions)[number]]

        def passes():
            count = len(reads) / npartitions
            reads.clear()
            return count

        return dd.from_map(read, range(npartitions), meta=frame.iloc[:0]), passes

    return make


@pytest.mark.parametrize("npartitions", [1, 4])
def test_passes_of_a_default_binscatter(npartitions, counted):
    data, passes = counted(npartitions)
    model = uif.binscatter("y ~ s(x) + w + kind", data)
    assert passes() == 0
    fit = model.fit()
    assert passes() == 5
    assert isinstance(fit.resid, dd.Series) and isinstance(fit.bin_index, dd.Series)
    fit.band(nsims=100)
    fit._dots(Request(), "mean", 0.05, intervals=False)  # as a plot does
    assert passes() == 0
    fit.band(deriv=1, trim=0.1, nsims=100)
    fit.sup_t_test(reference="mean", nsims=100)
    fit.shape_test("increasing", nsims=100)
    assert passes() == 0
    assert len(fit.dots) == fit.nbins
    assert passes() == 1
    fit.summary()
    assert passes() == 6  # three of them for the average slope


@pytest.mark.parametrize(
    ("nbins", "model", "options", "expected"),
    [
        (5, {}, {}, (2, 1)),
        ("auto", {}, {}, (4, 1)),
        ("auto", {"weights": "weight"}, {}, (4, 1)),
        (5, {"weights": "weight"}, {}, (2, 1)),
        (5, {}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}, (2, 2)),
        (5, {}, {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}, (2, 6)),
        (5, {}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 5}}, (3, 1)),
        (5, {}, {"cov_type": "HAC"}, (4, 1)),
        ("dpi", {}, {"cov_type": "HAC"}, (8, 1)),
    ],
)
def test_passes_of_the_fit_and_the_first_band(nbins, model, options, expected, counted):
    data, passes = counted(2)
    fit = uif.series(f"y ~ s(x, nbins={nbins!r}) + w", data, **model).fit(**options)
    fitting = passes()
    fit.band(nsims=100)
    assert (fitting, passes()) == expected
    fit.spec_test("linear", nsims=100)
    assert passes() == 1


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, {"cov_type": "HAC"}]
)
def test_no_rows_travel(options, monkeypatch):
    """A column is 1,920 kB. All that a fit sends, and all that it gets back, is a small part of that."""
    rng, nobs, sent, received = np.random.default_rng(0), 240_000, [], []
    frame = pd.DataFrame({"x": rng.random(nobs), "y": rng.random(nobs), "g": rng.integers(0, 20, nobs)})
    data = dd.from_pandas(frame.assign(t=frame.index), npartitions=3)
    in_process, work = tasks._in_process, tasks._work

    def receiving(*arguments):
        results = in_process(*arguments)
        received.append(len(pickle.dumps(results[0])))
        return results

    def sending(function, *arguments):
        sent.append(len(function.payload))
        return work(function, *arguments)

    monkeypatch.setattr(tasks, "_in_process", receiving)
    monkeypatch.setattr(tasks, "_work", sending)
    fit = uif.series("y ~ s(x)", data, time="t").fit(**options)
    fit.band(nsims=100)
    fit.spec_test("linear", nsims=100)
    assert sum(received) < 400_000 and max(sent) < 100_000


def test_progress_shows_only_for_slow_passes(frame, partitioned, capsys, monkeypatch):
    model = uif.series("y ~ s(x, nbins=2)", partitioned(frame))
    monkeypatch.setattr(tasks, "QUIET_SECONDS", 600)
    model.fit()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(tasks, "QUIET_SECONDS", 0)
    model.fit()
    out, err = capsys.readouterr()
    assert out == "" and "unifinf:" in err and "/8" in err


def test_pandas_data_do_not_load_dask():
    code = (
        "import sys, unifinf; unifinf.series('y ~ s(x, nbins=1)', dict(x=range(9), y=[0, 1, 3] * 3))"
        ".fit(); sys.exit('dask' in sys.modules or 'unifinf.distributed' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_mostly_empty_matrix_travels_by_its_entries():
    matrix = np.diag(np.arange(1000.0))
    task = tasks.remote(lambda vector: matrix @ vector)(np.ones(1000))
    assert len(pickle.dumps(task)) < matrix.nbytes / 100
    np.testing.assert_array_equal(task.compute(scheduler="synchronous"), np.arange(1000.0))
