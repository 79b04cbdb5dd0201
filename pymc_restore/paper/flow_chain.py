"""Drives the loop for flows, and repeats a run whose bounds failed too often."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import RestoreError
from pymc_restore.jit.calling import run_with_density
from pymc_restore.jit.density import CALLS
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.source import GivenMu, open_source
from pymc_restore.paper.flow_loop import MISSED, VIOLATIONS, Audit, advance_flow
from pymc_restore.paper.flow_window import FORCE, PROPOSAL, Flow, Particle
from pymc_restore.paper.general_chain import check_progress
from pymc_restore.process.tallies import new_output, new_state

_CAUTIONS = (1.0, 2.0, 4.0, 8.0)
_HARMLESS = 0.25  # a share of tours that lost an event, in units of the draws' relative error


class FlowProcess(NamedTuple):
    """All but the target that defines Restore over a flow."""

    flow: Flow
    mu: Mixture | GivenMu


class FlowRun(NamedTuple):
    """One chain's draws, and how its bounds held."""

    states: Array
    draws: Array
    audit: Audit


class Thinned(NamedTuple):
    """All chains, the violated bounds in them, and the share of tours that lost an event."""

    runs: list[FlowRun]
    violations: int
    missed_share: float


def run_flow(target: Target, process: FlowProcess, seed: int, n: int, interval: float) -> FlowRun:
    """Run one chain for `n` draws."""
    rng, size = np.random.default_rng(seed), target.layout.size
    density, states, out = target.density(), new_state(), new_output(n, size)
    source, _refill = open_source(process.mu, density, rng)
    x, velocity, direction, point, gradient = np.zeros((5, size))
    nodes = np.zeros((PROPOSAL + 1, FORCE + size))
    particle = Particle(x, velocity, direction, point, gradient, nodes)
    audit = Audit(np.zeros(2), np.zeros(size))
    states["wait"] = interval
    parts = source, process.flow, particle, rng, states, out, audit, float(interval)
    while out.filled[0] < n:
        pause = int(density.counts[CALLS]) + target.calls_per_slice
        run_with_density(target.layout, density, advance_flow, density, *parts, pause)
        check_progress(density.counts[CALLS], out.filled[0])
    return FlowRun(out.states, out.draws, audit)


def _effective_tours(runs: list[FlowRun]) -> float:
    """Count tours by their lengths, or many that end at once would dilute the lost events."""
    ends = np.array([chain.draws[-1] for chain in runs])
    squares = ends["tour_squares"] + (ends["time"] - ends["tour_start"]) ** 2
    return float(ends["time"].sum() ** 2 / squares.sum())


def run_within_bounds(
    run: Callable[[FlowProcess], list[FlowRun]], process: FlowProcess, layout: Layout
) -> Thinned:
    """Run with ever safer bounds, until they lose too few events for the draws to show it."""
    for caution in _CAUTIONS:
        runs = run(process._replace(flow=process.flow._replace(caution=caution)))
        counts = np.sum([chain.audit.counts for chain in runs], axis=0)
        share = -np.expm1(-counts[MISSED] / _effective_tours(runs))
        if share <= _HARMLESS / np.sqrt(sum(len(chain.draws) for chain in runs)):
            return Thinned(runs, int(counts[VIOLATIONS]), float(share))
    worst = max((chain.audit for chain in runs), key=lambda audit: audit.counts[MISSED])
    raise RestoreError(
        f"The event rate broke its numerical bound {counts[VIOLATIONS]:,.0f} times even with the "
        f"shortest windows, as at {layout.describe(worst.place)}, and {share:.2%} of the tours "
        "lost an event. The log density or mu has a step, a spike or a NaN there. Use RestoreStep, "
        "which needs no bound."
    )
