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
from pymc_restore.tuning.discover.improper import refuse_escape
from pymc_restore.tuning.ensemble import autocorrelation_times, run_chains
from pymc_restore.workers import Workers

LOCAL_ONLY = Rates(-np.inf, 1.0, False)
_WORK = 4e9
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


def walk(
    workers: Workers,
    component: Component,
    starts: Array,
    rng: np.random.Generator,
    hint: Component | None = None,
) -> Walk:
    """Alternate MCMC in the component's latent space with refitting it, in growing windows.

    Each fit is offered the linear structure of `hint`, or else that of the fit before.
    """
    target, layout = workers.target, workers.target.layout
    hamiltonian = can_use_hmc(target, starts)
    kernel = LocalKernel(HAMILTONIAN if hamiltonian else WALK)
    spacing = 1.0 if hamiltonian else float(layout.size - layout.n_tables + 1)
    wanted = np.clip(40 * layout.size, 2500, 4000) if target.native else 60 * (layout.size + 2)
    n, settled = 24, False
    budget = max(_WORK * max(1, layout.size / 200), 8000 * layout.size**0.5 * target.cost)
    for _ in range(_MOST_WINDOWS):
        process = Process(Mixture.of([component], np.ones(1), layout), kernel, LOCAL_ONLY)
        run = run_chains(
            workers, process, starts, rng, n, spacing, gain=min(1.0, 30 / (n * spacing))
        )
        states, logp = run.states[:, n // 4 :], run.draws["logp"][:, n // 4 :]
        starts = states[:, -1]
        refuse_escape(layout, starts)
        # Chains that stay in different regions are weighed later, by importance sampling.
        slowness = np.quantile(
            autocorrelation_times(states - states.mean(axis=1, keepdims=True)), 0.75
        )
        flat = states.reshape(-1, layout.size)
        sample = Sample(flat, np.full(len(flat), 1 / len(flat)), 1 / slowness)
        kernel = replace(kernel, step=float(np.median(run.steps)))
        stuck = (np.ptp(flat, axis=0)[layout.n_discrete :] == 0).any()
        if not stuck:
            old, component = component, fit_component(sample, layout, hint or component)
            settled = not _moved(old, component)
        cost = run.total("calls") * (target.cost + process.mixture.cost) * (1 + 2 * hamiltonian)
        budget -= cost
        if budget < cost or (settled and sample.n_effective > 0.7 * wanted):
            break
        growth = min(3.0, 1.1 * wanted / sample.n_effective, budget / cost) if settled else 1.3
        if n * growth > 700:  # bounds the memory
            spacing *= max(1.0, growth * n / 700)
        n = int(np.clip(n * growth, 24, 700))
    return Walk(sample, logp.ravel(), component, settled)
