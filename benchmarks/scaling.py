"""How `pymc_restore.sample` scales with cores, workers and draws, and the speed of exact draws.

python benchmarks/scaling.py
"""

import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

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
    time.sleep(0.02)
    return np.logaddexp(-2 * ((x - 2) ** 2).sum(), -2 * ((x + 2) ** 2).sum())


def workers():
    with pm.Model():
        pm.Potential(
            "likelihood", simulated.BlackBox(slow_likelihood)(pm.Normal("x", 0, 3, shape=2))
        )
        one = seconds(lambda: pmr.sample(cores=1, **QUIET), runs=1)
        with ProcessPoolExecutor(8) as executor:
            eight = seconds(lambda: pmr.sample(executor=executor, **QUIET), runs=1)
    print(
        f"20 ms a call, search included: {one:.0f} s on one worker, {one / eight:.2f} times as "
        "fast on eight"
    )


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
        benchmark()
