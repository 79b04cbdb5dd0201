"""Patch mu where a rehearsal of the process lingers.

Draws from mu cannot show what it misses. The process visits each pocket in proportion to its
mass, and a tour that strays into one is long.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans2

from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.mu.mixture import TAIL_SHARE, Mixture
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.fit import Sample, fit_normal
from pymc_restore.tuning.bridge.pilot import UNCOVERED, Pilot, hastened
from pymc_restore.tuning.bridge.trial import Trial, try_process
from pymc_restore.tuning.ensemble import run_each
from pymc_restore.tuning.fit.gradients import match_gradients

_SLOWEST_SHARES = 0.12, 0.04, 0.01, 0.01, 0.005, 0.005  # of the draws, in each rehearsal
_USUAL_REHEARSALS, _LONG_TOUR = 3, 0.004  # more follow while one tour is such a share of the last
_DRAWS = 1500  # of each chain
_LARGE_SHARES, _LARGE_DRAWS = (0.12, 0.06), 500
_FEWEST_GRADIENTS = 100
_CALLS_PER_DRAW = 2  # at least, since each draw is weighed again after every patch
_PATCHES, _PATCH_WEIGHT = 5, 0.13  # for each rehearsal
_FEWEST_STATES = 6
_DOF, _RADIUS = 6.0, 1.15  # a pocket reaches further than the states that were seen in it


def _by_clusters(
    workers: Workers, states: Array, rng: np.random.Generator
) -> tuple[list[Component], Array]:
    """Cover some states with a few wide components. Return those, and their shares."""
    layout = workers.target.layout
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


def _by_gradients(
    workers: Workers, states: Array, rng: np.random.Generator
) -> tuple[list[Component], Array]:
    """Fit one component, in too many dimensions for states alone to show its shape."""
    states = rng.permutation(np.unique(states, axis=0))
    n, match = len(states), None
    if n >= _FEWEST_GRADIENTS:
        match = match_gradients(workers, Sample(states, np.full(n, 1 / n), 0.3), None, rng)
    return ([match.component], np.ones(1)) if match else ([], np.empty(0))


def patched(
    pilot: Pilot, direct: Trial, components: list[Component], weights: Array, even: bool
) -> Trial:
    """Rehearse a direct process a few times, and after each add to the components of its mu.

    Patches make every later call dearer. So a mu whose weights were `even` is left as it is,
    unless the first rehearsal meets a state that it does not cover.
    """
    workers, budget, rng, starts = pilot.workers, pilot.budget, pilot.rng, pilot.starts[:LANES]
    fit, slowest_shares, n = (
        (_by_clusters, _SLOWEST_SHARES, _DRAWS)
        if budget.patches_from_states
        else (_by_gradients, _LARGE_SHARES, min(_LARGE_DRAWS, budget.most_states() // LANES))
    )
    process, calls = direct.process, direct.calls
    allowed = budget.run_calls(direct.work).free // 2
    n = min(n, allowed // (_CALLS_PER_DRAW * LANES))
    seen, logp = starts, workers.evaluate(starts)
    for done, share in enumerate(slowest_shares, 1):
        interval = allowed / (LANES * n * calls)
        checking = even and done == 1
        if checking:  # independent draws are all that this needs
            interval = min(interval, direct.mixing)
        chains = run_each(workers, process, starts, rng, n, interval, 3 * allowed // LANES)
        seen = np.vstack([seen, *(states for states, _ in chains)])
        logp = np.concatenate([logp, *(draws["logp"] for _, draws in chains)])
        log_ratios = logp - process.mixture.logpdf(seen)
        if checking and log_ratios.max() < pilot.log_z + UNCOVERED:
            break
        patches, shares = fit(workers, seen[log_ratios > np.quantile(log_ratios, 1 - share)], rng)
        news = f"{len(patches)} patches, log(p / mu) up to {log_ratios.max() - pilot.log_z:.1f}"
        budget.report("patching", done / len(slowest_shares), news)
        if not patches:
            break
        components, weights = components + patches, np.append(weights, _PATCH_WEIGHT * shares)
        mixture = Mixture.of(components, weights, budget.layout, 3 * TAIL_SHARE)
        some = slice(None, None, 2 * done)
        process = hastened(replace(process, mixture=mixture), seen[some], logp[some])
        longest = max(np.unique(x["tour"], return_counts=True)[1].max(initial=0) for _, x in chains)
        if done >= _USUAL_REHEARSALS and longest < _LONG_TOUR * LANES * n:
            break
    if process is direct.process:
        return direct
    trial = try_process(
        workers, budget, process, starts, rng, calls, direct.tour_rate, allowed, allowed / 4
    )
    return trial if np.isfinite(trial.touring) else direct
