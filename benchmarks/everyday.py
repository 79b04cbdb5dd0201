"""Run Restore and nutpie on large everyday models, with defaults and 4 x 1000 draws.

    python benchmarks/everyday.py --posteriordb FOLDER --reference MOMENTS.json

A time is that of the whole call, after one that fills the compiler's caches. Errors
are in posterior sds: against the reference, a JSON map from a model to [mean, sd] pairs for its
`watch`, or else against nutpie's runs.
"""

import argparse
import json
import logging
import multiprocessing
import resource
import time
import warnings
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from posteriors.everyday import MODELS, load

import pymc_restore as pmr

RUN = dict(chains=4, cores=2, progressbar=False, compute_convergence_checks=False)


def restore(seed, draws=1000):
    step = pmr.RestoreStep(rng=seed, progressbar=False)
    return pm.sample(draws, step=step, random_seed=seed, **RUN)


def restore_native(seed, draws=1000):
    return pmr.sample(draws, chains=4, cores=2, rng=seed, random_seed=seed, progressbar=False)


def nutpie(seed, draws=1000, **nuts):
    return pm.sample(draws, tune=draws, nuts_sampler="nutpie", nuts=nuts, random_seed=seed, **RUN)


def low_rank(seed, draws=1000):
    return nutpie(seed, draws, adaptation="low_rank")


def measure(sampler, seed):
    start = time.perf_counter()
    idata = sampler(seed)
    seconds = time.perf_counter() - start
    watched, verdict = idata.posterior["watch"].values, ""
    ess = min(float(az.ess(x)) for x in np.moveaxis(watched, -1, 0))
    if sampler in (restore, restore_native):
        verdict = f"{pmr.evidence(idata)} {[p[:50] for p in pmr.diagnose(idata).problems]}"
    return watched, f"{seconds:6.1f} s  ESS {ess:5.0f}  {ess / seconds:6.1f} a second  {verdict}"


def measure_within(limit, sampler, seed):
    """Measure in a process of its own, since nutpie cannot be stopped in the middle of a draw."""
    if limit is None or sampler not in (nutpie, low_rank):
        return measure(sampler, seed)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(measure, (sampler, seed)).get(limit)
        except multiprocessing.TimeoutError:
            return None, f"over {limit:g} s"


def main():
    models = {f.__name__: f for f in MODELS}
    samplers = {f.__name__: f for f in (nutpie, low_rank, restore, restore_native)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=models, default=list(models))
    parser.add_argument("--samplers", nargs="+", choices=samplers, default=list(samplers))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--groups", type=int, help="the size of wide_hierarchy")
    parser.add_argument("--posteriordb")
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--warm", action="store_true", help="the caches are full already")
    parser.add_argument("--limit", type=float, help="seconds for each of nutpie's runs")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    references = json.loads(args.reference.read_text()) if args.reference else {}
    for name in args.models:
        size = {"groups": args.groups} if args.groups and name == "wide_hierarchy" else {}
        moments, by_nutpie = references.get(name), []
        with models[name](partial(load, args.posteriordb), **size):
            for sampler in (samplers[s] for s in samplers if s in args.samplers):
                if sampler in (nutpie, low_rank) and name == "lynx_and_hare":  # it has no gradient
                    continue
                if not args.warm:
                    sampler(0, draws=10)
                if by_nutpie and not moments:
                    pooled = np.concatenate(by_nutpie)
                    moments = list(zip(pooled.mean(axis=(0, 1)), pooled.std(axis=(0, 1))))
                for seed in args.seeds:
                    watched, figures = measure_within(args.limit, sampler, seed)
                    label = f"{name:16} {sampler.__name__:14} seed {seed}"
                    if watched is None:
                        print(f"{label}  {figures}", flush=True)
                        continue
                    by_nutpie.append(watched)
                    means, sds = np.transpose(moments or [[np.nan] * 2])
                    error = np.abs((watched.mean(axis=(0, 1)) - means) / sds).max()
                    print(f"{label}  error {error:.3f}  {figures}", flush=True)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
