"""How `pymc_restore.sample` scales with cores, workers and draws, and the speed of exact draws.

python benchmarks/scaling.py [cores] [draws] [exact] [workers]
"""

import sys
import time
import tracemalloc

import numpy as np
import pymc as pm
from posteriors import simulated

import pymc_restore as pmr

QUIET = dict(random_seed=1, progressbar=False)


def seconds(function, runs=3):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return np.median(times)


def cores():
    def sampling_time(n):
        return pmr.sample(100_000, plan=plan, cores=n, **QUIET).posterior.attrs["sampling_time"]

    with simulated.label_switching().model:
        plan = pmr.RestoreStep().plan
        one, two = np.median([[sampling_time(1), sampling_time(2)] for _ in range(3)], axis=0)
    print(f"label_switching, 4 x 100,000 draws: {one:.2f} s on one core")
    print(f"two cores sample {one / two:.2f} times as fast")


def slow_likelihood(x):
    time.sleep(0.05)
    return np.logaddexp(-2 * ((x - 2) ** 2).sum(), -2 * ((x + 2) ** 2).sum())


def workers(counts=(16, 1)):
    from distributed import Client

    times = []
    with pm.Model():
        pm.Potential("likelihood", pmr.black_box(slow_likelihood, pm.Normal("x", 0, 3, shape=2)))
        for n in counts:
            with Client(
                n_workers=n, threads_per_worker=1, processes=False, dashboard_address=None
            ) as client:
                times.append(seconds(lambda c=client: pmr.sample(executor=c, **QUIET), runs=1))
            print(f"50 ms a call, tuning included: {times[-1]:.1f} s on {n} Dask workers")
    print(f"{times[-1] / times[0]:.1f} times as fast")


def draws():
    with simulated.banana().model:
        plan = pmr.RestoreStep().plan
        short, long = (
            seconds(lambda n=n: pmr.sample(n, plan=plan, **QUIET)) for n in (50_000, 500_000)
        )
        tracemalloc.start()
        idata = pmr.sample(500_000, plan=plan, **QUIET)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    output = idata.posterior.nbytes + idata.sample_stats.nbytes
    print(f"banana, ten times the draws: {long / short:.1f} times the time")
    print(f"peak allocation: {peak / output:.2f} times the output of {output / 1e6:.0f} MB")


def exact():
    options = dict(dynamics="diffusion", drift=1.0, whiten=False, floor=4, **QUIET)
    with simulated.paper_cauchy().model:
        print(
            "30,000 exact draws of the Cauchy example: "
            f"{seconds(lambda: pmr.sample_exact(7500, **options)):.2f} s"
        )


if __name__ == "__main__":
    for benchmark in (cores, draws, exact, workers):
        if benchmark.__name__ in (sys.argv[1:] or [benchmark.__name__]):
            benchmark()
