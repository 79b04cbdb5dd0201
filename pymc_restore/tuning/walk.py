"""Learn a mode's shape by adaptive MCMC, where importance sampling cannot."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.local.kernel import HAMILTONIAN, WALK, LocalKernel
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.regeneration.component import Component
from pymc_restore.regeneration.fit import Sample, fit_component
from pymc_restore.regeneration.mixture import Mixture
from pymc_restore.target.model import Target
from pymc_restore.tuning.ensemble import Run, autocorrelation_times, run_chains
from pymc_restore.tuning.improper import refuse_escape
from pymc_restore.workers import Workers

LOCAL_ONLY = Rates(-np.inf, 1.0, False)
_WORK = 3e9
_MOST_WINDOWS = 24


class Walk(NamedTuple):
    """The last window's draws with their log densities, and the component fitted to them."""

    sample: Sample
    logp: Array
    component: Component
    settled: bool


def can_use_hmc(target: Target, states: Array) -> bool:
    """Whether HMC is worth compiling, and has a finite gradient at some states."""
    if target.layout.size - target.layout.n_discrete < 2 or not target.enable_gradient():
        return False
    gradients = np.empty(states.shape)
    target.evaluate(states, gradients)
    return bool(np.isfinite(gradients).all(axis=1).mean() > 0.5)


def _moved(old: Component, new: Component) -> bool:
    shift = np.abs(new.loc - old.loc) / np.minimum(old.scale, new.scale)
    return bool(shift.max() > 0.7 or np.abs(np.log(new.scale / old.scale)).max() > 0.6)


def _without_stragglers(run: Run) -> Array:
    """Index the chains, with those stuck far below the others replaced by the best."""
    logp = run.draws["logp"][:, run.draws.shape[1] // 2 :]
    levels = logp.mean(axis=1)
    stuck = levels < np.median(levels) - 10 - 6 * np.median(logp.std(axis=1))
    return np.where(stuck, levels.argmax(), np.arange(len(levels)))


def walk(workers: Workers, component: Component, starts: Array, rng: np.random.Generator) -> Walk:
    """Alternate MCMC in the component's latent space with refitting it, in growing windows."""
    target, layout = workers.target, workers.target.layout
    hamiltonian = can_use_hmc(target, starts)
    kernel = LocalKernel(HAMILTONIAN if hamiltonian else WALK)
    spacing = 1.0 if hamiltonian else float(layout.size - layout.n_tables + 1)
    wanted = np.clip(40 * layout.size, 2500, 4000) if target.native else 60 * (layout.size + 2)
    n, work, settled = 24, 0.0, False
    for _ in range(_MOST_WINDOWS):
        process = Process(Mixture.of([component], np.ones(1), layout), kernel, LOCAL_ONLY)
        run = run_chains(
            workers, process, starts, rng, n, spacing, gain=min(1.0, 30 / (n * spacing))
        )
        chains = _without_stragglers(run)
        states, logp = run.states[chains, n // 4 :], run.draws["logp"][chains, n // 4 :]
        starts = states[:, -1]
        refuse_escape(layout, starts)
        slowness = np.quantile(autocorrelation_times(states), 0.75)
        flat = states.reshape(-1, layout.size)
        sample = Sample(flat, np.full(len(flat), 1 / len(flat)), 1 / slowness)
        kernel = replace(kernel, step=float(np.median(run.steps)))
        stuck = (np.ptp(flat, axis=0)[layout.n_discrete :] == 0).any()
        if not stuck:
            old, component = component, fit_component(sample, layout, component)
            settled = not _moved(old, component)
        cost = run.total("calls") * (target.cost + process.mixture.cost)
        work += cost
        if work > max(_WORK, 2000 * layout.size**0.5 * target.cost * 2):
            break
        if settled and sample.n_effective > 0.7 * wanted:
            break
        growth = min(3.0, 1.1 * wanted / sample.n_effective) if settled else 1.3
        if n * growth > 700:  # bounds the memory
            spacing *= max(1.0, growth * n / 700)
        n = int(np.clip(n * growth, 24, 700))
    return Walk(sample, logp.ravel(), component, settled)
