"""Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), from a reference to the target."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.warmup import Moves, move_states
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.core.workers import Workers
from pymc_restore.flags import Flag
from pymc_restore.kernels.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.model.prior import Starts
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import Component, gaussian
from pymc_restore.mu.triangular.fit import Sample, blank_component

_MAD_TO_SD = 1.48


class Schedule(NamedTuple):
    """The size of a population. Particles are resampled only within their island."""

    islands: int
    each: int
    stages: int
    moves: int


@dataclass(frozen=True)
class Particles:
    """One state from each island that may stand for mass, the heaviest first.

    `log_mass` is each island's share of the evidence, which is unbiased but in many dimensions
    mostly too low. `path` has rows for the betas, their log evidences and their step sizes.
    """

    states: Array
    logp: Array
    log_mass: Array
    widths: Array  # of the last moves
    path: Array = field(default_factory=lambda: np.empty((3, 0)))

    @classmethod
    def of(cls, states: Array, logp: Array, spread: Array) -> "Particles":
        """Make do with the highest of some states, which have no weights."""
        rows = np.argsort(-logp, kind="stable")[: c.CHAINS]
        return cls(states[rows], logp[rows], np.full(rows.size, -np.inf), 0.3 * spread)


def smc_from_prior(
    workers: Workers, budget: Budget, starts: Starts, rng: np.random.Generator
) -> Particles | None:
    """Temper from independent coordinates that are spread like the prior, or a little wider."""
    target, size, kind = budget.target, starts.layout.size, budget.kind
    states = starts.draw(rng, 256)
    tables = blank_component(Sample(states, np.full(256, 1 / 256)), starts.layout)[0].tables
    reference = gaussian(np.median(states, axis=0), 1.3 * _spread(states, 0.5), None, tables)
    effort = np.clip(size / 20, *c.SMC_EFFORT)
    calls = (
        c.FIRST_SMC.buys(budget.work(kind) / effort) if target.native else c.PYTHON_SMC_CALLS * size
    )
    moves = min(budget.moves_to_forget(kind), 10)
    visits = calls / (moves * budget.calls_per_move(kind))
    islands = int(np.clip(visits / c.SMC_STAGES, c.CHAINS, c.ISLANDS))
    stages = int(np.clip(visits / islands, c.SMC_STAGES // 2, c.SMC_STAGES + 2 * np.sqrt(size)))
    each = int(np.clip(visits / (islands * stages), 1, min(16, budget.most_states() // islands)))
    if islands * each * stages * moves * budget.calls_per_move(kind) > budget.calls_left:
        raise OutOfCalls
    kernel = LocalKernel(kind, depth=c.SMC_DEPTH)
    return smc(workers, budget, reference, kernel, Schedule(islands, each, stages, moves), rng)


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
    states, logp, tried = np.empty((0, budget.target.layout.size)), np.empty(0), 0
    while len(states) < n and tried < max(c.FEASIBLE_STARTS.buys(budget.work()), n):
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


def _scales(workers: Workers, shape: Component, moves: Moves, states: Array) -> Array:
    """Return the population's widths, in units of a reference with independent coordinates."""
    z = (states - shape.loc) / shape.scale
    old = np.ones(z.shape[1]) if moves.scales is None else moves.scales
    scales = _spread(z, old)
    if moves.kernel.kind == HAMILTONIAN:
        some = slice(None, None, len(z) // 32 + 1)
        force = moves.beta * workers.gradients(states[some]) * shape.scale
        force = np.abs(np.nan_to_num(force) - (1 - moves.beta) * z[some])
        conditional = 1 / (_MAD_TO_SD * np.median(force, axis=0) + 1e-3 / scales)
        # The spread between modes says nothing about the steps within one.
        scales = np.minimum(np.sqrt(scales * conditional), 2 * conditional)
    # Few particles give noisy widths, and the worst of many would set the step for all.
    change = np.log(scales / old)
    common = np.median(change)
    return old * np.exp(common + min(1.0, 0.3 + len(z) / 100) * (change - common))


def _credible(states: Array, logp: Array, log_mass: Array, widths: Array) -> Particles:
    """Keep each island's heaviest particle, unless it is both light and low."""
    rows = log_mass.argmax(axis=1) + log_mass.shape[1] * np.arange(len(log_mass))
    log_mass, logp = log_sum(log_mass), logp[rows]
    heavy = log_mass >= log_mass.max() - c.RELEVANT
    kept = np.flatnonzero(heavy | (logp > logp[heavy].min() - 4 * np.sqrt(widths.size)))
    kept = kept[np.argsort(-log_mass[kept], kind="stable")]
    return Particles(states[rows[kept]], logp[kept], log_mass[kept], widths)


def smc(
    workers: Workers,
    budget: Budget,
    reference: Mixture | Component,
    kernel: LocalKernel,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Particles | None:
    """Move particles along reference^(1 - beta) p^beta. None if none starts where p is positive.

    A mixture shapes the moves as it is. A component's independent coordinates are rescaled to the
    population at each stage.
    """
    layout, n = budget.target.layout, schedule.islands * schedule.each
    shape = reference if isinstance(reference, Component) else None
    mixture = Mixture.of([shape], np.ones(1), layout) if shape else reference
    assert isinstance(mixture, Mixture)
    states, logp, log_share = _first_draws(workers, budget, mixture, kernel.kind, n, rng)
    if not len(states):
        return None
    states, logp = states[np.arange(n) % len(states)], np.resize(logp, n)
    log_mass = np.full(schedule[:2], log_share - np.log(n))
    kernel = replace(kernel, step=LocalKernel(kernel.kind).first_step(layout.size))
    moves = Moves(mixture, kernel, spacing=schedule.moves, gain=2 / schedule.moves, beta=0.0)
    path = [(0.0, 0.0, kernel.step)]
    while moves.beta < 1:
        log_ratios = np.maximum(logp - mixture.logpdf(states), -1e30)
        beta = max(moves.beta + c.SPACING / float(_spread(log_ratios, 1e-9)), 1e-12)
        left = schedule.stages + 1 - len(path)
        if shape and budget.is_late(0.2):
            budget.cuts.add(Flag.CUT_POPULATION)
            left = 1
        beta = min(max(beta, moves.beta ** (1 - 1 / left) if left > 1 else 1.0), 1.0)
        log_mass = log_mass + (beta - moves.beta) * log_ratios.reshape(log_mass.shape)
        chosen, log_mass = _resample(log_mass, rng)
        moves = moves._replace(beta=beta)
        if shape:
            moves = moves._replace(scales=_scales(workers, shape, moves, states))
        tasks = 2 if budget.target.cost < 5000 else None
        trace = move_states(workers, moves, states[chosen], logp[chosen], rng, pieces=tasks)
        states, logp = trace.states[:, 0], trace.logp[:, 0]
        step = float(np.exp(np.log(trace.steps).mean()))
        moves = moves._replace(kernel=replace(kernel, step=step))
        path.append((beta, float(log_sum(log_mass.ravel())), step))
    widths = shape.scale * moves.scales if shape else _spread(states, 1.0)
    return replace(_credible(states, logp, log_mass, widths), path=np.array(path).T)
