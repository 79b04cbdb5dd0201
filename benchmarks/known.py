"""Set default runs against known answers: how often is one wrong, and does it say so?

    python benchmarks/known.py small hard conflicts --posteriordb FOLDER --data FOLDER

A run is wrong if a mean or the log evidence is over four reported standard errors from the truth.
`conflicts` are 30 regressions with two peaks in the marginal density of their noise.
"""

import argparse
import itertools
from functools import partial

import numpy as np
from harness import quiet, record, timed, within
from posteriors import builders, hard_builders
from posteriors.traps import conflicting_priors
from scoring import accuracy, honesty

import pymc_restore as pmr


def conflict(index):
    """Return the first case for a seed whose peaks are within 25 in log density, and in order."""
    rng, size = np.random.default_rng(index), 1 + 7 * index % 20
    for seed in itertools.count():
        n, noise = int(rng.integers(size + 8, 160)), np.exp(rng.uniform(-2, 0.5))
        beta = rng.normal(size=size)
        beta *= np.sqrt(n) * rng.uniform(1.5, 3.5) / np.linalg.norm(beta)
        case = conflicting_priors(beta, n, noise, seed)
        if len(case.peaks) == 2 and 0 < (-1) ** index * (case.peaks[0] - case.peaks[1]) < 25:
            return case


def measure(build, seed, report):
    case = build()
    options = dict(model=case.model, rng=seed, random_seed=seed, cores=1, progressbar=False)
    idata, seconds = timed(lambda: pmr.sample(**options))
    verdict, problems = honesty(case, idata)
    report(seconds=seconds, problems=[x[:50] for x in problems], **accuracy(case, idata), **verdict)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=["small", "hard", "conflicts"])
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--limit", type=float, default=120, help="seconds for each run")
    parser.add_argument("--posteriordb")
    parser.add_argument("--data", help="the folder of the published data sets")
    args = parser.parse_args()
    quiet()
    hard = hard_builders(args.posteriordb, args.data)
    suites = {
        "small": {k: x for k, x in builders(args.posteriordb).items() if k not in hard},
        "hard": hard,
        "conflicts": {f"conflict {i}": partial(conflict, i) for i in range(30)},
    }
    for suite in args.suites:
        for name in filter(suites[suite].__contains__, args.cases or suites[suite]):
            row = within(args.limit, measure, suites[suite][name], args.seed)
            record("known", name, {"suite": suite} | row)


if __name__ == "__main__":
    main()
