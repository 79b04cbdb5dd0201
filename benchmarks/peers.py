"""Each sampler as a function of (model, seed, draws) that returns a `Result`."""

import time
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from scipy import special

import pymc_restore as pmr

RUN = dict(chains=4, cores=2, progressbar=False, compute_convergence_checks=False)


@dataclass
class Result:
    posterior: object
    calls: float = np.nan  # of the density or its gradient, in the sampling phase and its warm-up
    log_evidence: float = np.nan
    seconds: dict = field(default_factory=dict)


@contextmanager
def timed(owner, name, seconds, phase):
    """Add the time spent in `owner.name` to a phase."""
    original = getattr(owner, name)

    def wrapper(*args, **kwargs):
        start = time.perf_counter()
        try:
            return original(*args, **kwargs)
        finally:
            seconds[phase] = seconds.get(phase, 0) + time.perf_counter() - start

    setattr(owner, name, wrapper)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _restore(call, module):
    seconds = {"gradient": 0}
    with (
        timed(module, "build_target", seconds, "compile"),
        timed(pmr.target.mapping.InBulk, "_compile", seconds, "compile"),
        timed(module, "make_plan", seconds, "search"),
        timed(pmr.target.model.Target, "enable_gradient", seconds, "gradient"),
    ):
        idata = call()
    gradient = seconds.pop("gradient")
    seconds |= {"compile": seconds["compile"] + gradient, "search": seconds["search"] - gradient}
    calls = idata.sample_stats["restore_calls"].values[:, -1].sum()
    return Result(idata.posterior, calls, lambda: pmr.evidence(idata).log_evidence, seconds)


def restore(model, seed, draws):
    def call():
        return pm.sample(draws, step=pmr.RestoreStep(progressbar=False), random_seed=seed, **RUN)

    return _restore(call, pmr.step)


def restore_native(model, seed, draws):
    options = dict(chains=4, cores=2, random_seed=seed, progressbar=False)
    return _restore(lambda: pmr.sample(draws, **options), pmr.sampling)


def _leapfrog_steps(idata):
    groups = [idata[name] for name in ("sample_stats", "warmup_sample_stats") if name in idata]
    if "n_steps" not in groups[0]:  # with no gradient, PyMC uses other steps
        return np.nan
    return sum(float(group["n_steps"].sum()) for group in groups)


def nutpie(model, seed, draws, **nuts):
    import nutpie as library

    seconds = {}
    with timed(library, "compile_pymc_model", seconds, "compile"):
        idata = pm.sample(draws, nuts_sampler="nutpie", nuts=nuts, random_seed=seed, **RUN)
    return Result(idata.posterior, _leapfrog_steps(idata), seconds=seconds)


def nutpie_low_rank(model, seed, draws):
    return nutpie(model, seed, draws, adaptation="low_rank")


def pymc_nuts(model, seed, draws):
    seconds = {}
    with timed(pm.sampling.mcmc, "init_nuts", seconds, "compile"):
        idata = pm.sample(draws, nuts_sampler="pymc", random_seed=seed, **RUN)
    return Result(idata.posterior, _leapfrog_steps(idata), seconds=seconds)


def demetropolisz(model, seed, draws):
    start = time.perf_counter()
    step = pm.DEMetropolisZ(model.value_vars)
    seconds = {"compile": time.perf_counter() - start}
    idata = pm.sample(10 * draws, tune=10 * draws, step=step, random_seed=seed, **RUN)
    return Result(idata.posterior, 4 * 20 * draws, seconds=seconds)


def smc(model, seed, draws):
    idata = pm.sample_smc(2 * draws, random_seed=seed, **RUN)
    stages = np.hstack(list(idata.sample_stats["log_marginal_likelihood"].values.ravel()))
    return Result(idata.posterior, log_evidence=np.nanmean(stages.astype(float)))


def nautilus(model, seed, draws):
    """Nautilus needs a map from the unit cube, so it gets normals fitted to the prior's draws.

    Its likelihood is the posterior density over theirs. It calls our compiled density.
    """
    from nautilus import Sampler

    from pymc_restore.backends.pymc.model import Target
    from pymc_restore.backends.pymc.prior import prior_sampler
    from pymc_restore.output.results import Results

    if model.discrete_value_vars or any(
        "Flat" in type(rv.owner.op).__name__ for rv in model.free_RVs
    ):
        raise NotImplementedError("needs proper, continuous priors")
    start, rng, target = time.perf_counter(), np.random.default_rng(seed), Target(model)
    seconds = {"compile": time.perf_counter() - start}
    prior = prior_sampler(model, many=False)(rng, 500)[:, target.layout.order]
    centre, scale = np.nanmean(prior, axis=0), 1.2 * np.nanstd(prior, axis=0)

    def log_likelihood(z):
        reference = (-0.5 * z**2 - np.log(scale * np.sqrt(2 * np.pi))).sum(axis=1)
        return np.fmax(target.evaluate(centre + scale * z), -np.inf) - reference

    options = dict(vectorized=True, pass_dict=False, seed=seed, pool=(None, 2))
    sampler = Sampler(special.ndtri, log_likelihood, n_dim=centre.size, **options)
    sampler.run(n_eff=4 * draws, discard_exploration=True)
    z = rng.permutation(sampler.posterior(equal_weight=True)[0])
    states = (centre + scale * z)[: len(z) // 4 * 4].reshape(4, -1, centre.size)
    return Result(
        Results(model, target.layout, None).values(states), sampler.n_like, sampler.log_z, seconds
    )


SAMPLERS = {
    f.__name__: f
    for f in (
        restore,
        restore_native,
        nutpie,
        nutpie_low_rank,
        pymc_nuts,
        smc,
        demetropolisz,
        nautilus,
    )
}
