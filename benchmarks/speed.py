"""Time and peak memory from a DataFrame to finished output, beside the peers.

    python benchmarks/speed.py [peers] [nonlinear] [effects] [scaling] [--repeats 3] [--only JOB ...] [--cpu]

Each side of each job runs in its own process, on the same data: x ~ Beta(2, 4), Feng's quartic and three
normal controls. Imports and making the data are not timed. After a warm-up on 2,000 rows, the time is the
best of the repeats, or of as many as fit in 8 s if those are more; a peer's run of over 20 s is not repeated.
Memory is the process's peak over the first run, the data included. With --cpu the clock is the process's
CPU time, which a busy machine disturbs less; give each library one thread then.

binsreg runs with its defaults, so it draws a figure, and ours then draws one too. With --no-figures
neither does. pyfixest draws none, and nor does R, and in those jobs nor do we.
"""

import argparse
import contextlib
import io
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from r_peers import BAM, BAM_LOGIT, RQ, InR
from tabulate import tabulate

CONTROLS = ["w1", "w2", "w3"]
NSIMS = 5000
FIGURES = "--no-figures" not in sys.argv
CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter


def simulate(n: int, labels: dict[str, int]) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = {"x": rng.beta(2, 4, n)} | {name: rng.standard_normal(n) for name in CONTROLS}
    data["y"] = np.polyval([24, -98.8, 112.4, -44.4, 3.6], data["x"]) + 0.5 * rng.standard_normal(n)
    data["y"] += data["w1"] + data["w2"] + data["w3"]
    return pd.DataFrame(data | {name: rng.integers(count, size=n) for name, count in labels.items()})


def workers_and_firms(n: int, labels: dict[str, int]) -> pd.DataFrame:
    """Workers `a` for ten periods, in firms `b` on a ring. Each period 5% move, by at most 50 places."""
    rng, shape = np.random.default_rng(1), (n // 10, 10)
    moves = rng.integers(-50, 51, shape) * (rng.random(shape) < 0.05)
    moves[:, 0] = rng.integers(labels["b"], size=len(moves))
    return simulate(n, {}).assign(a=np.arange(n) // 10, b=moves.cumsum(axis=1).ravel() % labels["b"])


def events(n: int, labels: dict[str, int]) -> pd.DataFrame:
    data = simulate(n, labels)
    return data.assign(y=1.0 * (data["y"] + np.random.default_rng(1).logistic(size=n) > 0))


def counts(n: int, labels: dict[str, int]) -> pd.DataFrame:
    data = simulate(n, labels)
    return data.assign(y=np.random.default_rng(1).poisson(np.exp(data["y"] / 4)))


def instrumented(n: int, labels: dict[str, int]) -> pd.DataFrame:
    data = simulate(n, labels)
    return data.assign(z=data["x"] + 0.05 * np.random.default_rng(1).standard_normal(n))


def formula(options: str = "") -> str:
    return f"y ~ s(x{options}) + {' + '.join(CONTROLS)}"


def our_binscatter(data: pd.DataFrame, bins: str = "", **model: Any) -> int:
    import unifinf as uif

    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}} if "g" in data else {}
    res = uif.binscatter(formula(bins), data, **model).fit(**clusters)
    if FIGURES:
        res.plot(nsims=NSIMS)
        return res.nbins
    res.band(nsims=NSIMS).to_frame()
    return len(res.dots)


def binsreg(data: pd.DataFrame, nbins: int | None = None) -> int:
    import binsreg

    options = {"line": (3, 3), "cb": (3, 3), "nsims": NSIMS, "noplot": not FIGURES}
    fit = binsreg.binsreg(data["y"], data["x"], data[CONTROLS], nbins=nbins, cluster=data.get("g"), **options)
    return len(fit.data_plot[0].dots)


def our_intervals(data: pd.DataFrame) -> int:
    import unifinf as uif

    return len(uif.binscatter(formula(", nbins=50"), data, curve=(1, 1)).fit().dots)


def binscatter_intervals(data: Any) -> int:
    from binscatter import binscatter

    return len(binscatter(data, "x", "y", controls=CONTROLS, num_bins=50, ci="rbc", return_type="native"))


def our_hac(data: pd.DataFrame) -> int:
    import unifinf as uif

    return len(uif.series(formula(", nbins=20"), data).fit("HAC", {"maxlags": 20}).bse) - 6


def statsmodels_hac(data: pd.DataFrame) -> int:
    import statsmodels.formula.api as smf

    model = smf.ols(f"y ~ bs(x, df=22) + {' + '.join(CONTROLS)}", data)
    return len(model.fit(cov_type="HAC", cov_kwds={"maxlags": 20}).bse) - 6


def our_band(data: pd.DataFrame, name: str, q: float | None = None, **model: Any) -> int:
    """One of our models by name, and its band. `q` is for quantreg, which takes it in fit."""
    import unifinf as uif

    res = getattr(uif, name)(formula(), data, **model).fit(**({} if q is None else {"q": q}))
    res.band(nsims=NSIMS).to_frame()
    return res.nbins


def our_varying_effect(data: pd.DataFrame) -> int:
    import unifinf as uif

    res = uif.series("y ~ s(x) + s(x):w1 + w2 + w3", data).fit()
    res.band(term="s(x):w1", nsims=NSIMS).to_frame()
    return len(res.params)


def our_summaries(data: pd.DataFrame) -> int:
    """The average slope and the turning point."""
    import unifinf as uif

    res = uif.series(formula(), data).fit()
    res.get_margeff(), res.turning_point("min")
    return res.nbins


def our_nonlinear(data: pd.DataFrame, **model: Any) -> int:
    import unifinf as uif

    res = uif.binscatter(formula(", nbins=20"), data, **model).fit()
    res.band(nsims=NSIMS).to_frame()
    return res.nbins


def binsreg_nonlinear(data: pd.DataFrame, name: str, **model: Any) -> int:
    import binsreg

    options = {"nbins": 20, "line": (3, 3), "cb": (3, 3), "nsims": NSIMS, "noplot": True}
    fit = getattr(binsreg, name)(data["y"], data["x"], data[CONTROLS], **options, **model)
    return len(fit.data_plot[0].dots)


def our_effects(data: pd.DataFrame, clusters: list[str], bins: str = "") -> int:
    import unifinf as uif

    res = uif.binscatter(formula(bins), data, absorb=["a", "b"]).fit("cluster", {"groups": clusters})
    res.band(nsims=NSIMS).to_frame()
    return len(res.bse) - len(CONTROLS)


def pyfixest(data: pd.DataFrame, clusters: list[str], lsmr: bool = False) -> int:
    import pyfixest as pf

    fit = pf.feols(
        f"y ~ C(bin) + {' + '.join(CONTROLS)} | a + b",
        data.assign(bin=pd.qcut(data["x"], 20, labels=False)),
        vcov={"CRV1": "+".join(clusters)},
        **({"demeaner": pf.LsmrDemeaner()} if lsmr else {}),
    )
    return len(fit.se()) + 1 - len(CONTROLS)


class Job(NamedTuple):
    rows: int
    ours: Callable[[Any], int]
    peer: Callable[[Any], int] | InR | None = None
    labels: dict[str, int] | None = None
    design: Callable[[int, dict[str, int]], pd.DataFrame] = simulate


FIFTY = partial(our_binscatter, bins=", nbins=50"), partial(binsreg, nbins=50)
PEERS = {
    "1M, bins chosen": Job(10**6, our_binscatter, binsreg),
    "100k, bins chosen": Job(10**5, our_binscatter, binsreg),
    "1,000, bins chosen": Job(1000, our_binscatter, binsreg),
    "1M, 50 bins, robust": Job(10**6, *FIFTY),
    "1M, 50 bins, 1,000 clusters": Job(10**6, *FIFTY, {"g": 1000}),
    "1M, 50 bins, intervals at the dots": Job(10**6, our_intervals, binscatter_intervals),
    "1M, spline, HAC": Job(10**6, our_hac, statsmodels_hac),
    "1M, series": Job(10**6, partial(our_band, name="series"), BAM),
}
QUANTILE, LOGIT = partial(our_nonlinear, q=0.9), partial(our_nonlinear, family="logit")
BINSGLM = partial(binsreg_nonlinear, name="binsglm", dist="Binomial", link="Logit")
NONLINEAR = {
    "100k, quantile": Job(10**5, QUANTILE, partial(binsreg_nonlinear, name="binsqreg", quantile=0.9)),
    "1M, quantile": Job(10**6, QUANTILE, RQ),
    "1M, logit, binsglm": Job(10**6, LOGIT, BINSGLM, design=events),
    "1M, logit, bam": Job(10**6, LOGIT, BAM_LOGIT, design=events),
}


def twenty_bins(*clusters: str, lsmr: bool = False) -> tuple[Callable[[Any], int], Callable[[Any], int]]:
    ours = partial(our_effects, clusters=list(clusters), bins=", nbins=20")
    return ours, partial(pyfixest, clusters=list(clusters), lsmr=lsmr)


CROSSED, FEWER, FIRMS = {"a": 50_000, "b": 500}, {"a": 10_000, "b": 500}, {"b": 10_000}
BY_A, BY_BOTH = partial(our_effects, clusters=["a"]), partial(our_effects, clusters=["a", "b"])
ABSORBED = {
    "1M, crossed effects, 20 bins": Job(10**6, *twenty_bins("a"), CROSSED),
    "1M, workers and firms, 20 bins": Job(10**6, *twenty_bins("a", lsmr=True), FIRMS, workers_and_firms),
    "200k, two-way clusters, 20 bins": Job(200_000, *twenty_bins("a", "b"), FEWER),
    "1M, crossed effects, bins chosen": Job(10**6, BY_A, labels=CROSSED),
    "1M, workers and firms, bins chosen": Job(10**6, BY_A, labels=FIRMS, design=workers_and_firms),
    "200k, two-way clusters, bins chosen": Job(200_000, BY_BOTH, labels=FEWER),
}
GROWING = {
    "binscatter": (our_binscatter, simulate),
    "quantreg": (partial(our_band, name="quantreg", q=0.9), simulate),
    "logit": (partial(our_band, name="glm", family="logit"), events),
    "poisson": (partial(our_band, name="glm", family="poisson"), counts),
    "instruments": (partial(our_band, name="series", endogenous="x", instruments="z"), instrumented),
    "varying effect": (our_varying_effect, simulate),
    "slope and turning point": (our_summaries, simulate),
}
SCALING = {
    f"{rows:,} rows, {name}": Job(rows, ours, design=design)
    for name, (ours, design) in GROWING.items()
    for rows in (10**5, 10**6, 10**7)
}
PARTS = {"peers": PEERS, "nonlinear": NONLINEAR, "effects": ABSORBED, "scaling": SCALING}


def measure(job: Job, side: str, repeats: int) -> dict[str, float]:
    os.environ["MPLBACKEND"] = "Agg"
    if isinstance(run := getattr(job, side), InR):
        return run.measure(job.design(job.rows, {}), repeats, CLOCK is time.process_time)

    def table(rows: int, labels: dict[str, int]) -> Any:
        data = job.design(rows, labels)
        return __import__("polars").from_pandas(data) if run is binscatter_intervals else data

    times: list[float] = []
    peaks: list[float] = []
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        run(table(2000, dict.fromkeys(job.labels or {}, 200)))
        data = table(job.rows, job.labels or {})
        while (len(times) < repeats or sum(times) < 8) and (side == "ours" or max(times, default=0) < 20):
            start = CLOCK()
            bins = run(data)
            times.append(CLOCK() - start)
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
            if pyplot := sys.modules.get("matplotlib.pyplot"):
                pyplot.close("all")
    return {"s": min(times), "MB": peaks[0], "bins": bins}


def in_own_process(name: str, side: str, repeats: int) -> dict[str, float]:
    command = [sys.executable, __file__, "--measure", name, side, "--repeats", str(repeats)]
    command += [] if FIGURES else ["--no-figures"]
    command += ["--cpu"] * (CLOCK is time.process_time)
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        print(f"{name}, {side}: failed with status {done.returncode}\n{done.stderr[-500:]}", file=sys.stderr)
        return dict.fromkeys(("s", "MB", "bins"), np.nan)
    return json.loads(done.stdout)


def row(name: str, job: Job, repeats: int, with_peer: bool) -> dict[str, Any]:
    ours = in_own_process(name, "ours", repeats)
    result = {"job": name} | ours
    if job.peer is not None and with_peer:
        peer = in_own_process(name, "peer", repeats)
        result |= {f"peer {key}": value for key, value in peer.items()} | {
            "times faster": peer["s"] / ours["s"]
        }
    print(result, file=sys.stderr, flush=True)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="*", help="jobs whose names hold one of these")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--no-figures", action="store_true")
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        (job,) = (jobs[args.measure[0]] for jobs in PARTS.values() if args.measure[0] in jobs)
        print(json.dumps(measure(job, args.measure[1], args.repeats)))
        return
    for part in args.parts:
        jobs = PARTS[part]
        chosen = [name for name in jobs if not args.only or any(text in name for text in args.only)]
        rows = [row(name, jobs[name], args.repeats, not args.no_peers) for name in chosen]
        print(tabulate(rows, "keys", "rst", floatfmt=".5g"))


if __name__ == "__main__":
    main()
