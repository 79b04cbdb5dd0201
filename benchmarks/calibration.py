"""How often is a run wrong without saying so?

    python benchmarks/calibration.py --seeds 20 --posteriordb FOLDER --data FOLDER

Each run has its own search seed and 4 x 1000 draws. It is wrong if a mean or the log evidence
lies more than four reported standard errors from the truth.
"""

import argparse
import logging
import time
import warnings

import pandas as pd
import pymc as pm
from posteriors import builders
from scoring import accuracy, honesty

import pymc_restore as pmr


def run(case, seed, native):
    options = dict(chains=4, cores=2, random_seed=seed, progressbar=False, model=case.model)
    if native:
        return pmr.sample(1000, rng=seed, **options)
    step = pmr.RestoreStep(rng=seed, model=case.model, progressbar=False)
    return pm.sample(1000, step=step, compute_convergence_checks=False, **options)


def score(case, seed, native):
    start = time.perf_counter()
    idata = run(case, seed, native)
    row = dict(seconds=time.perf_counter() - start) | accuracy(case, idata)
    verdict, problems = honesty(case, idata)
    return row | verdict, problems


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--posteriordb", help="folder with the six real-data files")
    parser.add_argument("--data", help="folder with the published data sets")
    parser.add_argument("--native", action="store_true", help="use pymc_restore.sample")
    parser.add_argument("--verbose", action="store_true", help="print every run")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    cases, totals = builders(args.posteriordb, args.data), []
    print("Worst run of each case; `warned` and `silently_wrong` are counts.")
    for name in args.cases or cases:
        case, rows = cases[name](), []
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            row, problems = score(case, seed, args.native)
            rows.append(row)
            if args.verbose and problems:
                print(f"  seed {seed}:", [problem[:110] for problem in problems])
        table = pd.DataFrame(rows)
        counts = table[["warned", "silently_wrong"]].sum()
        worst = {**table.max(), "min_ess": table["min_ess"].min(), **counts}
        print(f"{name:19}", "  ".join(f"{k} {v:<7.4g}" for k, v in worst.items()), flush=True)
        totals.append(table)
    table = pd.concat(totals)
    print(f"{len(table)} runs: {table['silently_wrong'].mean():.2%} wrong without a warning")


if __name__ == "__main__":
    main()
