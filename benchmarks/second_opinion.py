"""Check nutpie's fits, and reweight our own to other priors.

python benchmarks/second_opinion.py fits FOLDER/models/*.py   # fits that mixed should pass
python benchmarks/second_opinion.py traps 200 230             # what they miss should be found
python benchmarks/second_opinion.py priors 100                # intervals should cover
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from harness import quiet, record, timed, within
from posteriors import hidden
from posteriors.sensitive import MODELS, WIDTHS
from survey import RUN, catalogue_model

import pymc_restore as pmr


def nuts(model, seed):
    sampler = "pymc" if model.discrete_value_vars else "nutpie"
    options = dict(nuts_sampler=sampler, compute_convergence_checks=False)
    return pm.sample(model=model, random_seed=seed, **options, **RUN)


def calls(idata):
    return sum(idata.posterior.attrs[f"restore_{x}_calls"] for x in ("tuning", "sampling"))


def fit(path, report):
    model = catalogue_model(path)
    theirs = nuts(model, 1)
    r_hat = az.rhat(theirs, var_names=[x.name for x in model.free_RVs])
    if max(float(x.max()) for x in r_hat.data_vars.values()) > 1.02:
        return
    cold = pmr.sample(model=model, random_seed=1, **RUN)
    warm = pmr.second_opinion.run_from(theirs, model, brief=True, random_seed=0, progressbar=False)
    one, other = pmr.evidence(cold), pmr.evidence(warm)
    report(
        distance=abs(one.log_evidence - other.log_evidence) / np.hypot(one.se, other.se),
        call_share=calls(warm) / calls(cold),
        passed=pmr.diagnose(theirs, model=model, progressbar=False).ok,
    )


def trap(seed, report):
    """The true shortfall is taken from a long run whose evidence is right, on one variable."""
    case = hidden.generate(seed, "first")
    theirs = nuts(case.model, seed)
    found = pmr.diagnose(theirs, model=case.model, progressbar=False)
    long = pmr.sample(5000, model=case.model, rng=seed, random_seed=seed + 1, **RUN)
    if abs(pmr.evidence(long).log_evidence - case.log_evidence) > 0.05:
        return
    shares = []
    for name in {"noise", "mu", "place"} & set(long.posterior):
        ours, others = (x.posterior[name].values.ravel() for x in (long, theirs))
        ends = np.quantile(np.append(ours, others), np.linspace(0, 1, 2000))
        gaps = [np.sort(x).searchsorted(ends) / x.size for x in (ours, others)]
        shares.append(np.ptp(gaps[0] - gaps[1]))
    flagged = found.verdicts["draws"] == "doubtful"
    report(truth=max(shares), share=found.missed_mass, se=found.missed_mass_se, flagged=flagged)


def coverage(build, seeds):
    """Count the 95% intervals that cover, over all the widths. Each seed fits and refits anew."""
    model, truth, name = build()
    truths, errors, times = np.array(list(map(truth, WIDTHS))), [], []
    for seed in range(seeds):
        idata = pmr.sample(model=model, rng=seed, random_seed=seed, **RUN)
        options = dict(model=model, var_names=name, random_seed=1000 + seed)
        table, seconds = timed(
            lambda x=idata, y=options: pmr.sensitivity(x, {"width": WIDTHS}, **y)
        )
        gaps = table[["log_evidence", name]].values - truths
        errors.append(np.abs(gaps) / table[["se", f"{name}_se"]].values)
        times.append(seconds)
    log_evidence, mean = 100 * np.mean(np.array(errors) < 1.96, axis=(0, 1))
    return dict(
        runs=seeds,
        log_evidence=log_evidence,
        mean=mean,
        worst=np.max(errors),
        seconds=np.median(times),
    )


if __name__ == "__main__":
    quiet()
    kind, *arguments = sys.argv[1:]
    if kind == "priors":
        for name, build in MODELS.items():
            record("sensitivity", name, coverage(build, int(arguments[0])))
    else:
        task, cases = (
            (fit, map(Path, arguments)) if kind == "fits" else (trap, range(*map(int, arguments)))
        )
        for case in cases:
            if row := within(120, task, case):
                record(f"checked_{kind}", getattr(case, "stem", str(case)), row)
