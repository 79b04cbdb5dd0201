"""How often does estimate +- 1.96 se cover the truth, under pm.sample and under target_ess?

    python benchmarks/intervals.py --seeds 200
    python benchmarks/intervals.py --seeds 100 --cases centred non_centred
    python benchmarks/intervals.py --seeds 100 --cases many_wells ising rival_predictors

The plan is learned anew for every tenth seed. The last three cases need a bridge. Like the two
hierarchies, they are run under pm.sample alone.
"""

import argparse
import logging
import warnings

import numpy as np
import pymc as pm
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
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument(
        "--cases", nargs="+", choices=[*DIRECT, *BRIDGED, *HIERARCHIES], default=list(DIRECT)
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for name in args.cases:
        (case, watched), results, rungs = read_case(name), {}, []
        for seed in range(args.seeds):
            options = dict(chains=4, cores=1, random_seed=seed, progressbar=False, model=case.model)
            if seed % 10 == 0:
                step = pmr.RestoreStep(rng=seed, model=case.model, progressbar=False)
                rungs.append(step.plan.rungs)
            idata = pm.sample(1000, step=step, compute_convergence_checks=False, **options)
            results.setdefault("pm.sample", []).append(covered(case, idata, watched))
            if name in DIRECT:
                idata = pmr.sample(100, target_ess=2000, plan=step.plan, **options)
                results.setdefault("target_ess", []).append(covered(case, idata, watched))
        for driver, rows in results.items():
            mean, means, evidence = np.mean(rows, axis=0)
            figures = f"mean {mean:.1%}  all means {means:.1%}  log evidence {evidence:.1%}"
            print(f"{name:16} {driver:11} {figures}  rungs {rungs}", flush=True)


if __name__ == "__main__":
    main()
