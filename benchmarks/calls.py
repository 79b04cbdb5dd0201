"""Count the likelihood calls that samplers need for a plain function, tuning included.

    python benchmarks/calls.py --posteriordb FOLDER

Each sampler gets the same two functions.

Restore and nautilus run to at least --ess, and dynesty's static sampler to its own end. The ESS
is the worst variable's for Restore, and Kish's for the weighted draws of the others.
"""

import argparse

import numpy as np
from harness import quiet, record
from posteriors.plain import CASES
from scipy import special

import pymc_restore as pmr


def kish(log_weights):
    return 1 / (special.softmax(log_weights) ** 2).sum()


def restore(case, function, seed, ess):
    options = dict(cores=1, rng=seed, random_seed=seed, progressbar=False)
    model = pmr.model_from_functions(function, case.from_cube, [f"x{i}" for i in range(case.size)])
    idata = pmr.sample(target_ess=ess, model=model, **options)
    ess = min(x.values.min() for x in pmr.ess(idata).values())
    return ess, pmr.evidence(idata).log_evidence


def nautilus(case, function, seed, ess):
    from nautilus import Sampler

    sampler = Sampler(case.from_cube, function, n_dim=case.size, seed=seed)
    sampler.run(n_eff=ess)
    return kish(sampler.posterior()[1]), sampler.log_z


def dynesty(case, function, seed, _):
    from dynesty import NestedSampler

    def finite(x):
        return max(function(x), -1e300)

    # With its default of uniform draws, it was far from done on lynx_and_hare after 930,000 calls.
    options = dict(rstate=np.random.default_rng(seed), sample="rwalk" if case.size > 5 else "auto")
    sampler = NestedSampler(finite, case.from_cube, case.size, **options)
    sampler.run_nested(print_progress=False)
    return kish(sampler.results.logwt), sampler.results.logz[-1]


def measure(sampler, case, seed, wanted):
    calls = 0

    def counted(x):
        nonlocal calls
        calls += 1
        return case.log_like(x)

    ess, log_evidence = sampler(case, counted, seed, wanted)
    return calls, ess, abs(log_evidence - case.log_evidence), log_evidence


def main():
    samplers = {f.__name__: f for f in (restore, nautilus, dynesty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", choices=samplers, default=list(samplers))
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--ess", type=int, default=4000)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--posteriordb", help="folder with the data of lynx_and_hare")
    args = parser.parse_args()
    quiet()
    for name in args.cases or list(CASES)[: 2 + bool(args.posteriordb)]:
        case = CASES[name](args.posteriordb)
        for sampler in args.samplers:
            runs = np.array(
                [measure(samplers[sampler], case, s + 1, args.ess) for s in range(args.seeds)]
            )
            calls, ess, _, log_evidence = np.median(runs, axis=0)
            row = dict(calls=calls, ess=ess, log_evidence=log_evidence, error=runs[:, 2].max())
            record("calls", f"{name}, {sampler}", row, ["dynesty", "nautilus-sampler"])


if __name__ == "__main__":
    main()
