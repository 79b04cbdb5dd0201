"""Run the quickstart and a black box on two processes, started as on Windows and macOS."""

import multiprocessing
import runpy
from pathlib import Path

import pymc as pm

import pymc_restore as pmr

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    sample = pm.sample
    pm.sample = lambda **options: sample(**options | {"mp_ctx": "spawn", "cores": 2})
    runpy.run_path(Path(__file__).parents[1] / "examples" / "quickstart.py", run_name="__main__")
    with pm.Model():
        pm.Potential("likelihood", pmr.black_box(lambda x: -0.5 * (x - 2) ** 2, pm.Normal("x")))
        idata = pmr.sample(300, cores=2, random_seed=1, progressbar=False)
    assert abs(idata.posterior["x"].mean() - 1) < 4 * pmr.mcse(idata)["x"]
