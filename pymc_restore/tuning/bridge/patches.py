"""Patch mu where a rehearsal of the process lingers.

Draws from mu cannot show what it misses. The process visits each pocket in proportion to its
mass, and a tour that strays into one is long.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans2

from pymc_restore._jit import Array
from pymc_restore.regeneration.component import Component
from pymc_restore.regeneration.fit import fit_normal
from pymc_restore.regeneration.mixture import TAIL_SHARE, Mixture
from pymc_restore.target.layout import Layout
from pymc_restore.tuning.bridge.pilot import Pilot
from pymc_restore.tuning.bridge.trial import Trial, try_process
from pymc_restore.tuning.ensemble import run_chains
from pymc_restore.tuning.fit.explore import Exploration
from pymc_restore.workers import LANES

_SLOWEST_SHARES = 0.12, 0.04, 0.01  # of the draws, in each rehearsal
_DRAWS = 1500  # of each chain
_PATCHES, _PATCH_WEIGHT = 5, 0.13  # for each rehearsal
_FEWEST_STATES = 6
_DOF, _RADIUS = 6.0, 1.15  # a pocket reaches further than the states that were seen in it


def fit_patches(
    states: Array, layout: Layout, rng: np.random.Generator
) -> tuple[list[Component], Array]:
    """Cover some states with a few wide components. Return those, and their shares."""
    spread = states.std(axis=0)
    scaled = (states - states.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    if len(np.unique(scaled, axis=0)) < _PATCHES * _FEWEST_STATES:
        return [], np.empty(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of empty clusters
        labels = kmeans2(scaled, _PATCHES, minit="++", seed=rng)[1]
    patches, counts = [], []
    for label in range(_PATCHES):
        own = states[labels == label]
        varied = [len(np.unique(x)) for x in own[:, layout.n_discrete :].T]
        if min([len(own), *varied]) >= _FEWEST_STATES:
            patches.append(replace(fit_normal(own, layout, 0.1), dof=_DOF, radius=_RADIUS))
            counts.append(len(own))
    return patches, np.sqrt(counts) / np.sqrt(counts).sum()


def patched(pilot: Pilot, direct: Trial, exploration: Exploration) -> Trial:
    """Rehearse a direct process a few times, and add patches to its mu after each."""
    workers, budget, rng, starts = pilot.workers, pilot.budget, pilot.rng, pilot.starts[:LANES]
    components, weights = list(exploration.components), exploration.weights
    process, calls = direct.process, direct.calls
    allowed = budget.run_calls(direct.work).free / 2
    seen, logp = np.empty((0, budget.layout.size)), np.empty(0)
    for done, share in enumerate(_SLOWEST_SHARES):
        interval = allowed / (LANES * _DRAWS * calls)
        run = run_chains(workers, process, starts, rng, _DRAWS, interval, int(3 * allowed / LANES))
        if not run.draws.size:
            break
        calls = run.total("calls") / (interval * run.draws.size)
        seen = np.vstack([seen, *run.states])
        logp = np.append(logp, run.draws["logp"])
        log_ratios = logp - process.mixture.logpdf(seen)
        slowest = seen[log_ratios > np.quantile(log_ratios, 1 - share)]
        patches, shares = fit_patches(slowest, budget.layout, rng)
        components += patches
        weights = np.append(weights, _PATCH_WEIGHT * shares)
        mixture = Mixture.of(components, weights, budget.layout, 3 * TAIL_SHARE)
        process = (
            replace(pilot, draft=replace(process, mixture=mixture), starts=seen).hastened().draft
        )
        news = (
            f"{len(patches)} patches where p / mu is up to e^{log_ratios.max() - pilot.log_z:.1f}"
        )
        budget.report("patching", (done + 1) / len(_SLOWEST_SHARES), news)
    trial = try_process(
        workers, budget, process, starts, rng, calls, direct.tour_rate, allowed, allowed / 4
    )
    return trial if np.isfinite(trial.touring) else direct
