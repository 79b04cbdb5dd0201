"""Run the default call on posteriors with a hidden mode, and compare with their exact evidence.

    python benchmarks/hidden_modes.py first 100 160

The outcomes are those of survey.py.
"""

import argparse

import pymc as pm
from harness import quiet, record, timed, within
from posteriors import hidden
from survey import RUN, differ, outcome

import pymc_restore as pmr


def sample_case(case, seed):
    options, now = dict(model=case.model, rng=seed), case.model["data"].get_value()
    if case.earlier is not None:
        pm.set_data({"data": case.earlier}, model=case.model)
        options["warm_start"] = pmr.RestoreStep(progressbar=False, **options).plan
        pm.set_data({"data": now}, model=case.model)
    return timed(lambda: pmr.sample(random_seed=seed, **options, **RUN))


def run_ours(case, seed, report):
    idata, seconds = sample_case(case, seed)
    found = pmr.evidence(idata)
    report(
        seconds=seconds,
        ess=float(pmr.ess(idata)["noise"]),
        error=found.log_evidence - case.log_evidence,
        se=found.se,
        wrong=differ(found, case.log_evidence, 0),
        problems=[str(x)[:50] for x in pmr.diagnose(idata).problems],
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("grammar", choices=hidden.GRAMMARS)
    parser.add_argument("seeds", type=int, nargs=2, help="the first, and the one to stop before")
    parser.add_argument("--limit", type=float, default=120, help="seconds for each model")
    args = parser.parse_args()
    quiet()
    for seed in range(*args.seeds):
        case = hidden.generate(seed, args.grammar)
        row = within(args.limit, run_ours, case, seed)
        row |= {"grammar": args.grammar, "outcome": outcome(row)}
        record("hidden_modes", f"{seed}: {case.name}", row)


if __name__ == "__main__":
    main()
