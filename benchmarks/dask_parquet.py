"""A fit on Parquet files that are larger than the cluster's memory.

    python benchmarks/dask_parquet.py [--nobs 100000000] [--jobs 2] [--memory 2GB] [--check]

The files go in a temporary folder, which is removed. The cluster listens on the loopback address only.
With --check the same rows are also fitted in pandas, so use it at a size that fits in memory.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from tabulate import tabulate

import unifinf as uif

CASES = {
    "series": (uif.series, "y ~ s(x) + w1 + w2 + w3"),
    "binscatter": (uif.binscatter, "y ~ s(x) + w1 + w2 + w3"),
}

# Dask has glibc give back every freed array at once, and faulting the pages in again costs more than the fit.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**22}


def quartic(x):
    """Feng's (2019) simulated curve."""
    return 24 * x**4 - 98.8 * x**3 + 112.4 * x**2 - 44.4 * x + 3.6


def write_file(path, nobs, seed):
    rng = np.random.default_rng(seed)
    x, w = rng.beta(2, 4, nobs), rng.standard_normal((3, nobs))
    y = quartic(x) + w.sum(axis=0) + 0.5 * rng.standard_normal(nobs)
    pd.DataFrame({"y": y, "x": x, "w1": w[0], "w2": w[1], "w3": w[2]}).to_parquet(path, use_dictionary=False)


def peak_gb():
    """Of this process. Unlike getrusage, Linux's high-water mark does not inherit the parent's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9


def count_read(frame, log):
    with open(log, "a") as file:
        file.write(".")
    return frame


def run(case, data):
    model, formula = CASES[case]
    fit = model(formula, data).fit()
    return fit, fit.band(at="zero")


def measure(case, folder, options):
    log = folder / f"{case}.reads"
    data = dd.read_parquet(folder / "data")
    data = data.map_partitions(count_read, log, meta=dd.utils.make_meta(data))
    cluster = LocalCluster(
        host="127.0.0.1",
        n_workers=options.jobs,
        threads_per_worker=1,
        memory_limit=options.memory,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=folder / "spill",
    )
    with cluster, Client(cluster) as client:
        workers, start = client.run(os.getpid), time.perf_counter()
        fit, band = run(case, data)
        row = {"model": case, "bins": fit.nbins, "seconds": time.perf_counter() - start}
        row["worker CPU s"] = sum(client.run(time.process_time).values())
        row["passes"] = log.stat().st_size / data.npartitions
        row["worker GB"], row["client GB"] = max(client.run(peak_gb).values()), peak_gb()
        row["restarts"] = len(set(workers.values()) - set(client.run(os.getpid).values()))
    row["covers"] = band.covers(quartic)
    if options.check:
        ours, expected = band.to_frame(), run(case, pd.read_parquet(folder / "data"))[1].to_frame()
        row["largest gap to pandas"] = (abs(ours - expected) / np.maximum(abs(expected), 1)).to_numpy().max()
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nobs", type=int, default=100_000_000)
    parser.add_argument("--rows-per-file", type=int, default=2_000_000)
    parser.add_argument("--jobs", type=int, default=2, help="worker processes")
    parser.add_argument("--memory", default="2GB", help="of each worker")
    parser.add_argument("--reps", type=int, default=1)
    parser.add_argument("--models", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--default-allocator", action="store_true", help="leave Dask's malloc settings")
    options = parser.parse_args()
    if not options.default_allocator:
        dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in ALLOCATOR.items()})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data").mkdir()
        sizes = np.diff([*range(0, options.nobs, options.rows_per_file), options.nobs])
        write = dask.delayed(write_file)
        files = [write(folder / "data" / f"{k:05}.parquet", size, k) for k, size in enumerate(sizes)]
        dask.compute(files, scheduler="processes", num_workers=options.jobs)
        size = sum(path.stat().st_size for path in (folder / "data").iterdir()) / 1e9
        print(f"{options.nobs:,} rows in {len(sizes)} files ({size:.1f} GB)", flush=True)
        for case in options.models:
            rows = [measure(case, folder, options) for _ in range(options.reps)]
            print(tabulate(rows, "keys", floatfmt=".3g"), flush=True)


if __name__ == "__main__":
    main()
