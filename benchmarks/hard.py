"""Run Restore, PyMC's default sampler and SMC on the hard posteriors, with 4 x 1000 draws.

    python benchmarks/hard.py results.jsonl --posteriordb FOLDER --data FOLDER

Each run has a process of its own and a time limit. Its figures are added to the file, runs that
are there already are skipped, and a table of them all is printed. A case may be given with
arguments, as in `ising:side=8,seed=1`.
"""

import argparse
import json
import logging
import os
import signal
import time
import warnings
from ast import literal_eval
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from posteriors import hard_builders
from scoring import accuracy, honesty

import pymc_restore as pmr

RUN = dict(chains=4, progressbar=False, compute_convergence_checks=False)
_ROUGHLY_KNOWN = {"pines": 0.2, "eprv3": 0.4}  # log evidences


def restore(seed, cores, draws=1000):
    step = pmr.RestoreStep(rng=seed, progressbar=False)
    return pm.sample(draws, step=step, random_seed=seed, cores=cores, **RUN)


def default(seed, cores, draws=1000):
    return pm.sample(draws, tune=draws, random_seed=seed, cores=cores, **RUN)


def smc(seed, cores, draws=1000):
    return pm.sample_smc(2 * draws, random_seed=seed, cores=cores, **RUN)


SAMPLERS = {f.__name__: f for f in (restore, default, smc)}


def build(args, label):
    name, _, given = label.partition(":")
    pairs = (pair.split("=") for pair in given.split(",") if pair)
    builder = hard_builders(args.posteriordb, args.data)[name]
    return builder(**{key: literal_eval(value) for key, value in pairs})


def measure(case, label, sampler, seed, cores):
    with case.model:
        if sampler != "restore":  # to fill the compiler's caches; for Restore, the first seed does
            SAMPLERS[sampler](seed, 1, draws=1 if sampler == "default" else 10)
        start = time.perf_counter()
        idata = SAMPLERS[sampler](seed, cores)
        row = dict(seconds=time.perf_counter() - start) | accuracy(case, idata)
    if sampler == "restore":
        verdict, problems = honesty(case, idata)
        allowed = 3 * verdict["logz_se"] + 0.05 + _ROUGHLY_KNOWN.get(label, 0)
        good = not (row["error_sd"] > 0.2 or verdict["logz_error"] > allowed or problems)
        good = good and row["min_ess"] >= 400 and verdict["logz_se"] <= 0.1
        row |= verdict | dict(good=good, problems=[problem[:160] for problem in problems])
    elif sampler == "smc" and case.log_evidence is not None:
        stages = np.hstack(list(idata.sample_stats["log_marginal_likelihood"].values.ravel()))
        row["logz_error"] = abs(np.nanmean(stages.astype(float)) - case.log_evidence)
    return row


def write(path, run, row):
    row = dict(zip(("seed", "case", "sampler"), run)) | row
    with path.open("a") as file:
        print(json.dumps(row, default=lambda x: x.item()), file=file)


def run_one(args, case, run):
    seed, label, sampler = run
    os.setsid()  # so that its chains can be killed with it
    try:
        row = measure(case, label, sampler, seed, args.cores)
    except Exception as error:
        row = dict(failed=f"{type(error).__name__}: {error}"[:100])
    write(args.results, run, row)


def run_all(args, runs):
    cases, running = {}, []
    while runs or running:
        if runs and len(running) < args.jobs:
            run = runs.pop(0)
            case = cases[run[1]] = cases.get(run[1]) or build(args, run[1])
            process = get_context("fork").Process(target=run_one, args=(args, case, run))
            process.start()
            running.append((process, run, time.monotonic() + args.limit))
        time.sleep(0.1)
        for process, run, deadline in running:
            if process.is_alive() and time.monotonic() > deadline:
                os.killpg(process.pid, signal.SIGKILL)
                process.join()
                write(args.results, run, dict(failed=f"over {args.limit:g} s"))
        running = [entry for entry in running if entry[0].is_alive()]


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def report(rows):
    """Print medians of time and ESS, the worst errors, and counts of the runs."""
    figures = dict(seconds="median", min_ess="median", error_sd="max", logz_error="max")
    figures |= dict(logz_se="max", good="sum", warned="sum", silently_wrong="sum", seed="count")
    table = pd.DataFrame(rows).reindex(columns=["case", "sampler", "failed", *figures])
    table = table.astype(dict.fromkeys(figures, float))
    summary = table.groupby(["case", "sampler"]).agg(figures | dict(failed="last"))
    print(summary.rename(columns={"seed": "runs"}).round(3).fillna("").to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--posteriordb")
    parser.add_argument("--data")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--limit", type=float, default=600, help="seconds for each run")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    done = {(row["seed"], row["case"], row["sampler"]) for row in read(args.results)}
    runs = product(
        args.seeds, args.cases or hard_builders(args.posteriordb, args.data), args.samplers
    )
    run_all(args, [run for run in runs if run not in done])
    report(read(args.results))


if __name__ == "__main__":
    main()
