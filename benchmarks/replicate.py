"""Seeded replications in parallel, with a progress bar."""

import argparse
import multiprocessing
import os
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate
from tqdm import tqdm


def options(description: str | None, reps: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--reps", type=int, default=reps, help="replications of each design")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    return parser


def _one(trial: Callable[..., dict[str, float]], task: tuple[tuple[Any, ...], int]) -> dict[str, float]:
    cell, rep = task
    # The seed comes from the cell's first entry alone, so estimators are compared on the same samples.
    return trial(*cell, np.random.default_rng([zlib.crc32(str(cell[0]).encode()), rep]))


def replicate(
    trial: Callable[..., dict[str, float]], cells: Sequence[tuple[Any, ...]], reps: int, jobs: int, label: str
) -> pd.DataFrame:
    """One row for each replication of `trial(*cell, rng)`, indexed by its cell."""
    tasks = [(cell, rep) for cell in cells for rep in range(reps)]
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # read by the new processes
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        rows = list(tqdm(pool.imap(partial(_one, trial), tasks, 20), label, len(tasks), mininterval=1))
    return pd.DataFrame(rows, index=pd.MultiIndex.from_tuples([cell for cell, _ in tasks]))


def show(title: str, table: pd.DataFrame) -> None:
    table = table.rename_axis([""] * table.index.nlevels).reset_index(allow_duplicates=True)
    print(f"\n{title}\n{tabulate(table.to_numpy(), list(table.columns), 'rst', floatfmt='.4g')}", flush=True)
