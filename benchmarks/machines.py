"""Large models under a cap of 4 GB, the traffic of a Dask cluster, and one core beside two.

    python benchmarks/machines.py [NAME ...]

It needs Linux. The cap is on the address space, as `ulimit -v` sets it.
"""

import os
import resource
import sys

import numpy as np
import psutil
import pymc as pm
from harness import quiet, record, timed, within
from posteriors.gallery import GALLERY

import pymc_restore as pmr

RUN = dict(random_seed=1, progressbar=False)
CAP = 4 * 2**30


def normals():
    pm.Normal("y", pm.Normal("x", shape=50_000), observed=np.linspace(-1, 1, 50_000))


def mirrored_normals():
    pm.Normal("x", shape=50_000)


def rows_with_a_scalar():
    rng = np.random.default_rng(0)
    t = rng.normal(size=500_000)
    y, mean = rng.normal(0.5 * t), pm.Normal("a") + pm.Normal("b") * t
    pm.Normal("y", mean, 1, observed=y)
    pm.Deterministic("r2", 1 - ((y - mean) ** 2).mean() / y.var())


def capped(build, report):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    with pm.Model():
        build()
        idata, seconds = timed(lambda: pmr.sample(**RUN))
    report(seconds=seconds, resident_gb=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    report(problems=len(pmr.diagnose(idata).problems))


def same_draws(one, other):
    return all(np.array_equal(x, other.posterior[name]) for name, x in one.posterior.items())


def dask_traffic():
    """Count every byte between the client, the scheduler and two workers, on each hop."""
    from distributed import Client

    class Killing(Client):
        countdown = -1

        def submit(self, *task, **options):
            self.countdown -= 1
            if self.countdown == 0:
                os.kill(min(self.run(os.getpid).values()), 9)
            return super().submit(*task, **options)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(625_000, 9))  # 50 MB with y
    with pm.Model(), Killing(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        pm.Normal("y", x @ pm.Normal("b", shape=9), observed=rng.normal(x[:, 0]))
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        whole = pmr.sample(200, executor=client, **RUN)
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
        client.countdown = 20
        again = pmr.sample(200, executor=client, **RUN)
        was_killed = client.countdown < 0
    return dict(sent_mb=sent / 1e6, same_draws=was_killed and same_draws(whole, again))


def on_two_cores(name, report):
    with GALLERY[name]():
        pmr.sample(cores=2, **RUN)
        (one, slow), (two, fast) = (timed(lambda n=n: pmr.sample(cores=n, **RUN)) for n in (1, 2))
    report(seconds=slow, speedup=slow / fast, same_draws=same_draws(one, two))


if __name__ == "__main__":
    quiet()
    builders = normals, mirrored_normals, rows_with_a_scalar
    checks = {f.__name__: lambda f=f: within(400, capped, f) for f in builders}
    checks |= {x: lambda x=x: within(300, on_two_cores, x) for x in ("bym2", "neural_net")}
    checks |= {"dask": dask_traffic}
    for name in sys.argv[1:] or checks:
        record("machines", name, checks[name](), ["distributed"])
