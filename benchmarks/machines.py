"""Large models in 4 GB, a Dask cluster's traffic, one core beside two, and a first installation.

    python benchmarks/machines.py --posteriordb FOLDER

It needs Linux. The cap is on the address space, as `ulimit -v` sets it.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pymc as pm
from harness import quiet, record, timed, within
from posteriors.gallery import FOLDERS, GALLERY

import pymc_restore as pmr

RUN = dict(random_seed=1, progressbar=False)
CAP = 4 * 2**30
FIRST_RUN = """
import pymc as pm, pymc_restore as pmr
from machines import RUN, timed
from posteriors import builders
with builders({data!r})["ark"]().model:
    print(timed(lambda: {call})[1])
"""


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
    """Time second calls on one core and on two in turn, and take the medians."""
    with GALLERY[name]():
        pmr.sample(cores=2, **RUN)
        runs = [timed(lambda n=n: pmr.sample(cores=n, **RUN)) for n in (1, 2) * 3]
    slow, fast = np.median(np.reshape([seconds for _, seconds in runs], (-1, 2)), axis=0)
    report(seconds=slow, speedup=slow / fast, same_draws=same_draws(runs[0][0], runs[1][0]))


def from_empty_caches(call):
    """Time a call on `ark` in a new interpreter, as the first after installing."""
    with tempfile.TemporaryDirectory() as folder:
        uncompiled = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(pmr.__file__).parent, Path(folder, "pymc_restore"), ignore=uncompiled)
        settings = dict(
            PYTENSOR_FLAGS=f"base_compiledir={folder}",
            NUMBA_CACHE_DIR=folder,
            PYTHONPATH=os.pathsep.join([folder, str(Path(__file__).resolve().parent)]),
        )
        code = FIRST_RUN.format(data=str(FOLDERS["posteriordb"].resolve()), call=call)
        options = dict(cwd=folder, env=os.environ | settings, timeout=300, text=True)
        return float(subprocess.check_output([sys.executable, "-c", code], **options).split()[-1])


def first_install():
    calls = "pmr.sample(**RUN)", "pm.sample(nuts_sampler='nutpie', chains=4, **RUN)"
    return dict(zip(("seconds", "peer_seconds"), map(from_empty_caches, calls)))


def main():
    builders = normals, mirrored_normals, rows_with_a_scalar
    checks = {f.__name__: lambda f=f: within(400, capped, f) for f in builders}
    checks |= {x: lambda x=x: within(400, on_two_cores, x) for x in ("bym2", "neural_net")}
    checks |= {"dask": dask_traffic, "first_install": first_install}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=checks, default=checks)
    parser.add_argument("--posteriordb", type=Path, default=FOLDERS["posteriordb"])
    args = parser.parse_args()
    FOLDERS["posteriordb"] = args.posteriordb
    quiet()
    for name in args.cases:
        record("machines", name, checks[name](), ["distributed"])


if __name__ == "__main__":
    main()
