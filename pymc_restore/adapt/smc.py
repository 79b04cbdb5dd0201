"""A population tempered from a reference distribution to the target. It follows mass."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_restore.adapt.budget import Budget, Cooling
from pymc_restore.adapt.warmup import Stroll, move_walkers
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import Component, gaussian
from pymc_restore.mu.triangular.fit import Sample, blank_component

_REFERENCE_DRAWS = 256
_REFERENCE_WIDENING = 1.3
_STRIDE = 0.8  # the sd of the log weights that a stage adds, if the stages suffice
_COLDEST = 1e-12
_DEPTH = 3
_MAD_TO_SD = 1.48


@dataclass(frozen=True)
class Population:
    """Particles, and the way that they came.

    Each particle's `log_mass` is its share of the evidence, which is unbiased but in many
    dimensions mostly too low. `log_z` and `steps` go with the `betas`, from zero to one.
    """

    states: Array
    logp: Array
    log_mass: Array
    islands: Array
    widths: Array  # of the last moves
    betas: Array
    log_z: Array
    steps: Array


def prior_reference(starts: Starts, rng: np.random.Generator) -> Component:
    """Return independent coordinates that are spread like the prior, or a little wider."""
    states = starts.draw(rng, _REFERENCE_DRAWS)
    sample = Sample(states, np.full(len(states), 1 / len(states)))
    tables = blank_component(sample, starts.layout)[0].tables
    return gaussian(
        np.median(states, axis=0), _REFERENCE_WIDENING * _spread(states, 0.5), None, tables
    )


def _spread(values: Array, otherwise: Array | float) -> Array:
    """Return a standard deviation that a few far values cannot move."""
    low, high = np.quantile(values, [0.16, 0.84], axis=0)
    return np.where(high > low, (high - low) / 2, otherwise)


def _first_draws(
    workers: Workers,
    budget: Budget,
    reference: Mixture,
    kind: int,
    n: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, float]:
    """Return up to `n` draws of positive density, and the log of their share of all draws."""
    states, logp, tried = np.empty((0, budget.layout.size)), np.empty(0), 0
    while len(states) < n and tried < max(budget.feasible_starts, n):
        more = reference.draw(rng, max(n, min(tried, budget.most_states())))
        values, tried = workers.evaluate(more), tried + len(more)
        kept = np.isfinite(values)
        if kind == HAMILTONIAN and kept.any():  # without a gradient it could never move
            kept[kept] = np.isfinite(workers.gradients(more[kept])).all(axis=1)
        states, logp = np.vstack([states, more[kept]]), np.append(logp, values[kept])
    return states[:n], logp[:n], np.log(max(len(states), 1) / tried)


def _resample(log_mass: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Resample each row whose weights are uneven. Return flat indices, and the new log masses."""
    each, totals = log_mass.shape[1], log_sum(log_mass)[:, None]
    weights = np.exp(log_mass - totals)
    levels = (np.arange(each) + rng.random(totals.shape)) / each
    chosen = np.minimum((np.cumsum(weights, axis=1)[:, None] < levels[..., None]).sum(-1), each - 1)
    uneven = (weights**2).sum(axis=1, keepdims=True) * each > 2
    chosen = np.where(uneven, chosen, np.arange(each)) + each * np.arange(len(totals))[:, None]
    return chosen.ravel(), np.where(uneven, totals - np.log(each), log_mass)


def _scales(workers: Workers, shape: Component, stroll: Stroll, states: Array) -> Array:
    """Return the population's widths, in units of a reference with independent coordinates."""
    z = (states - shape.loc) / shape.scale
    old = np.ones(z.shape[1]) if stroll.scales is None else stroll.scales
    scales = _spread(z, old)
    if stroll.kernel.kind == HAMILTONIAN:
        some = slice(None, None, len(z) // 32 + 1)
        force = stroll.beta * workers.gradients(states[some]) * shape.scale
        force = np.abs(np.nan_to_num(force) - (1 - stroll.beta) * z[some])
        conditional = 1 / (_MAD_TO_SD * np.median(force, axis=0) + 1e-3 / scales)
        # The spread between modes says nothing about the steps within one.
        scales = np.minimum(np.sqrt(scales * conditional), 2 * conditional)
    # Few particles give noisy widths, and the worst of many would set the step for all.
    change = np.log(scales / old)
    common = np.median(change)
    return old * np.exp(common + min(1.0, 0.3 + len(z) / 100) * (change - common))


def temper(
    workers: Workers,
    budget: Budget,
    reference: Mixture | Component,
    kind: int,
    cooling: Cooling,
    rng: np.random.Generator,
    stage: str = "tempering",
    stiffness: Array | None = None,
) -> Population | None:
    """Move particles along reference^(1 - beta) p^beta. None if none starts where p is positive.

    A mixture shapes the moves as it is, with any `stiffness` of the target. A component's
    independent coordinates are rescaled to the population at each stage.
    """
    shape = reference if isinstance(reference, Component) else None
    mixture = Mixture.of([shape], np.ones(1), budget.layout) if shape else reference
    assert isinstance(mixture, Mixture)
    n = cooling.islands * cooling.each
    states, logp, log_share = _first_draws(workers, budget, mixture, kind, n, rng)
    if not len(states):
        return None
    states, logp = states[np.arange(n) % len(states)], np.resize(logp, n)
    log_mass = np.full((cooling.islands, cooling.each), log_share - np.log(n))
    kernel = LocalKernel(kind, LocalKernel(kind).first_step(budget.layout.size), depth=_DEPTH)
    kernel = kernel if stiffness is None else replace(kernel, stiffness=stiffness)
    stroll = Stroll(mixture, kernel, spacing=cooling.moves, gain=2 / cooling.moves, beta=0.0)
    history = [(0.0, 0.0, kernel.step)]
    while stroll.beta < 1:
        log_ratios = np.maximum(logp - mixture.logpdf(states), -1e30)
        beta = max(stroll.beta + _STRIDE / float(_spread(log_ratios, 1e-9)), _COLDEST)
        left = cooling.stages + 1 - len(history)
        beta = min(max(beta, stroll.beta ** (1 - 1 / left) if left > 1 else 1.0), 1.0)
        log_mass = log_mass + (beta - stroll.beta) * log_ratios.reshape(log_mass.shape)
        chosen, log_mass = _resample(log_mass, rng)
        stroll = stroll._replace(beta=beta)
        if shape:
            stroll = stroll._replace(scales=_scales(workers, shape, stroll, states))
        lanes = 2 if budget.cheap else None
        trail = move_walkers(workers, stroll, states[chosen], logp[chosen], rng, lanes=lanes)
        states, logp = trail.states[:, 0], trail.logp[:, 0]
        step = float(np.exp(np.log(trail.steps).mean()))
        stroll = stroll._replace(kernel=replace(kernel, step=step))
        history.append((beta, float(log_sum(log_mass.ravel())), step))
        if len(history) % 4 == 0:
            budget.report(stage, len(history) / cooling.stages, f"{n} particles at {beta:.2g}")
    widths = _spread(states, 1.0) if shape is None else shape.scale * stroll.scales
    islands = np.arange(n) // cooling.each
    return Population(states, logp, log_mass.ravel(), islands, widths, *np.array(history).T)
