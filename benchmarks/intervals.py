"""How often does estimate +- 1.96 se cover the truth, under pm.sample and under target_ess?

    python benchmarks/intervals.py --seeds 200

The plan is learned anew for every tenth seed.
"""

import argparse
import logging
import warnings

import numpy as np
import pymc as pm
from posteriors import builders

import pymc_restore as pmr

# A variable of each case, with the index and name of its quantity.
CASES = {
    "paper_mixture": ("x", (), "x"),
    "change_point": ("k", (), "k"),
    "banana": ("b", (0,), "b[0]"),
}


def covered(case, idata, variable, index, name):
    quantity, evidence = case.quantities[name], pmr.evidence(idata)
    error = abs(quantity.of(idata.posterior).mean() - quantity.mean)
    mean_covered = error < 1.96 * pmr.mcse(idata)[variable].values[index]
    return mean_covered, abs(evidence.log_evidence - case.log_evidence) < 1.96 * evidence.se


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for name, where in CASES.items():
        case, results = builders()[name](), {"pm.sample": [], "target_ess": []}
        for seed in range(args.seeds):
            options = dict(chains=4, cores=1, random_seed=seed, progressbar=False, model=case.model)
            if seed % 10 == 0:
                step = pmr.RestoreStep(rng=seed, model=case.model, progressbar=False)
            idata = pm.sample(1000, step=step, compute_convergence_checks=False, **options)
            results["pm.sample"].append(covered(case, idata, *where))
            idata = pmr.sample(100, target_ess=2000, plan=step.plan, **options)
            results["target_ess"].append(covered(case, idata, *where))
        for driver, rows in results.items():
            mean, evidence = np.mean(rows, axis=0)
            print(f"{name:14} {driver:11} mean {mean:.1%}  log evidence {evidence:.1%}", flush=True)


if __name__ == "__main__":
    main()
