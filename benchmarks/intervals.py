"""How often does estimate +- 1.96 se cover the truth, under pm.sample and under target_ess?

    python benchmarks/intervals.py
    python benchmarks/intervals.py --cases many_wells ising rival_predictors

The plan is learned anew for every tenth seed. The last three cases need a bridge. Like the two
hierarchies, they are run under pm.sample alone.
"""

import argparse

import numpy as np
import pymc as pm
from harness import quiet, record
from posteriors import builders
from scoring import series_errors

import pymc_restore as pmr

# The quantity to watch in each case, and for those with a bridge, the size.
DIRECT = {"paper_mixture": "x", "change_point": "k", "banana": "b[0]"}
BRIDGED = {
    "many_wells": ("right[0]", dict(wells=12)),
    "ising": ("up[-1, 0]", dict(side=8)),
    "rival_predictors": ("keep[0]", dict(pairs=14)),
}
HIERARCHIES = {"centred": dict(centred=True), "non_centred": dict(centred=False)}


def read_case(name):
    """Return a case, and the quantity to watch."""
    if name in HIERARCHIES:
        return builders()["centred_funnel"](**HIERARCHIES[name]), "log tau"
    watched, size = BRIDGED.get(name) or (DIRECT[name], {})
    return builders()[name](**size), watched


def covered(case, idata, watched):
    """Whether the watched mean is covered, the share of all means that are, and the evidence."""
    series = {name: q.of(idata.posterior) * 1.0 for name, q in case.quantities.items()}
    errors, evidence = series_errors(series, idata), pmr.evidence(idata)
    hits = {
        k: abs(series[k].mean() - q.mean) < 1.96 * errors[k] for k, q in case.quantities.items()
    }
    evidence_hit = abs(evidence.log_evidence - case.log_evidence) < 1.96 * evidence.se
    return hits[watched], np.mean(list(hits.values())), evidence_hit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    usual = [*DIRECT, *HIERARCHIES]
    parser.add_argument("--cases", nargs="+", choices=[*usual, *BRIDGED], default=usual)
    args = parser.parse_args()
    quiet()
    for name in args.cases:
        (case, watched), results = read_case(name), {}
        for seed in range(args.seeds):
            options = dict(chains=4, cores=1, random_seed=seed, progressbar=False, model=case.model)
            if seed % 10 == 0:
                step = pmr.RestoreStep(rng=seed, model=case.model, progressbar=False)
            idata = pm.sample(1000, step=step, compute_convergence_checks=False, **options)
            results.setdefault("pm.sample", []).append(covered(case, idata, watched))
            if name in DIRECT:
                idata = pmr.sample(100, target_ess=2000, plan=step.plan, **options)
                results.setdefault("target_ess", []).append(covered(case, idata, watched))
        for driver, rows in results.items():
            shares = zip(("mean", "all_means", "log_evidence"), 100 * np.mean(rows, axis=0))
            record("intervals", f"{name}, {driver}", {"runs": len(rows), **dict(shares)})


if __name__ == "__main__":
    main()
