"""On a real cluster: two worker processes, on the loopback address."""

import itertools
import logging
import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import unifinf as uif
from unifinf.estimators import gathered_optimum
from unifinf.rows.distributed import sorting as marginal
from unifinf.rows.distributed import source, tasks

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::unifinf.InferenceWarning")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    environment = dict(os.environ)
    cluster = distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path_factory.mktemp("workers"),
        silence_logs=logging.CRITICAL,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client
    os.environ.clear()  # starting workers sets variables that later subprocesses would inherit
    os.environ.update(environment)


@pytest.fixture
def client(running, in_this_process):
    with dask.config.set(scheduler=running), running.as_current():
        yield running


def test_binscatter_from_parquet(client, frame, partitioned, assert_same, tmp_path):
    """The files include empty ones, and only one has the base level of kind."""
    partitioned(frame).to_parquet(tmp_path)
    data = dd.read_parquet(tmp_path)
    ours, expected = (
        uif.binscatter("y ~ s(x, nbins=9) + w + kind", d, weights="weight").fit() for d in (data, frame)
    )
    assert_same(ours, expected)
    pd.testing.assert_frame_equal(ours.dots, expected.dots, rtol=1e-8, atol=1e-10)
    pd.testing.assert_series_equal(ours.resid.compute(), expected.resid, rtol=1e-8, atol=1e-10)
    assert ours.resid.npartitions == data.npartitions
    first, second = (fit.spec_test("quadratic", nsims=100).statistic for fit in (ours, expected))
    assert first == pytest.approx(second, rel=1e-8)


@pytest.mark.parametrize(
    "options", [{"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}, {"cov_type": "HAC"}]
)
def test_dependent_errors(options, client, frame, partitioned, assert_same):
    ours, expected = (
        uif.series("y ~ s(x, nbins=5) + w + kind", data, time="t").fit(**options)
        for data in (partitioned(frame), frame)
    )
    assert_same(ours, expected)


def test_the_remedies_for_unordered_rows(client, frame):
    frame["unit"], frame["period"] = np.divmod(frame.index, 50)
    data = dd.from_pandas(frame.sample(frac=1, random_state=0).reset_index(drop=True), npartitions=2)
    for arranged, model in [
        (data.sort_values("t"), {"time": "t"}),
        (data.shuffle("unit"), {"entity": "unit", "time": "period"}),
    ]:
        models = [uif.series("y ~ s(x, nbins=3)", each, **model) for each in (arranged, frame)]
        ours, expected = (each.fit("HAC", {"maxlags": 4}, bias_correction=None) for each in models)
        pd.testing.assert_series_equal(ours.bse, expected.bse, rtol=1e-8)
        assert ours.resid.abs().sum().compute() == pytest.approx(expected.resid.abs().sum(), rel=1e-8)


def test_a_workers_error_reaches_the_caller(client, frame, partitioned):
    frame.loc[2500, "weight"] = -1
    with pytest.raises(ValueError, match=r"In partition 6: The weights \(weight\) must not be negative"):
        uif.series("y ~ s(x)", partitioned(frame), weights="weight").fit()


FITS = {
    "binscatter": lambda data: uif.binscatter("y ~ s(x) + w + kind", data).fit(),
    "glm": lambda data: uif.glm("I(1.0 * (z + x > 0.8)) ~ s(x, nbins=3) + w", data, family="logit").fit(),
    "quantreg": lambda data: uif.quantreg("y ~ s(x, nbins=3) + w + kind", data).fit(q=0.8),
}


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
@pytest.mark.parametrize("model", FITS)
def test_a_worker_lost_in_mid_fit(model, client, frame, partitioned, assert_same, monkeypatch):
    """The worker that holds sorted values of x is killed in the middle of a later pass."""
    monkeypatch.setattr(marginal, "ROWS_PER_SHARD", 1000)
    monkeypatch.setattr(gathered_optimum, "FEWEST_ROWS", 0)
    data = partitioned(frame, [0, 1000, 1000, 2000, 3000])
    with dask.config.set(scheduler="synchronous"):
        undisturbed = FITS[model](data)
    before, passes, on_cluster, answers = (
        client.run(os.getpid),
        itertools.count(1),
        tasks._on_cluster,
        source._answers,
    )

    class Killing:
        def __init__(self):
            self.updates = itertools.count()

        def update(self):
            if next(self.updates) == 0:
                holders = [who for key, who in client.who_has().items() if "merge" in str(key) and who]
                os.kill(before[holders[0][0]], getattr(signal, "SIGKILL", signal.SIGTERM))

    def interrupted(requests):
        with monkeypatch.context() as patch:
            if next(passes) == 3:
                patch.setattr(tasks, "_on_cluster", lambda *given: on_cluster(*given[:-1], Killing()))
            return answers(requests)

    monkeypatch.setattr(source, "_answers", interrupted)
    ours, expected = FITS[model](data), FITS[model](frame)
    pd.testing.assert_series_equal(ours.params, expected.params, rtol=1e-8, atol=1e-8)
    assert_same(ours, undisturbed if model == "quantreg" else expected)
    client.wait_for_workers(2)
    assert len(set(before.values()) - set(client.run(os.getpid).values())) == 1
