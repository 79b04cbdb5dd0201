"""Drives the loop for diffusions and general jump processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.jit.callback import run_compiled
from pymc_restore.jit.calling import run_with_density
from pymc_restore.model.code.graph import FlatFunction
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.source import GivenMu, open_source
from pymc_restore.paper.calls import pointer_to
from pymc_restore.paper.general_loop import (
    Bulk,
    Dynamics,
    EnvelopeTooLow,
    RateTooHigh,
    Rule,
    advance_general,
    rates_many,
)
from pymc_restore.paper.potential import UNBOUNDED, Potential
from pymc_restore.paper.transitions import DRIFT, Diffusion, PotentialOutOfBounds, diffuse_many
from pymc_restore.process.tallies import RateTooLow, new_output, new_state

PILOT_DRAWS = 500

_MOST_CALLS_PER_DRAW = 5_000_000
_MOST_STEPS_PER_EVENT = 10_000
_LONGEST_SPACING = 50  # mean tours


@dataclass(frozen=True)
class Motion:
    """Local dynamics: a jump kernel if there is a `move`, and otherwise a diffusion.

    The diffusion's points Y stand for the states centre + factor Y.
    """

    centre: Array
    factor: Array
    drift: float = 0.0
    move: FlatFunction | None = None
    potential: Potential | None = None

    def to_states(self, points: Array) -> Array:
        """Turn rows of Y into states."""
        return self.centre + points @ self.factor.T

    def to_points(self, states: Array) -> Array:
        """Turn states into rows of Y."""
        return np.linalg.solve(self.factor, (states - self.centre).T).T


@dataclass(frozen=True)
class GeneralProcess:
    """All but the target that defines a process. `max_rate` bounds a diffusion's kappa.

    `bulk` is a fit to the posterior. Outside it, a NaN or +inf is taken for overflow.
    """

    motion: Motion
    bulk: Mixture
    mu: Mixture | GivenMu
    rule: Rule
    max_rate: float = 0.0


class GeneralRun(NamedTuple):
    """One chain's draws, and its counts of events, truncations and tours that started."""

    states: Array
    draws: Array
    counts: Array


def local_rates(target: Target, states: Array) -> tuple[Array, Array, Array]:
    """Return log p, the partial rate and the holding rate of each state."""
    states, density = np.ascontiguousarray(states, dtype=float), target.density()
    results = np.empty((len(states), 3))
    for start in range(0, len(states), target.calls_per_slice):
        rows = slice(start, start + target.calls_per_slice)
        run_with_density(target.layout, density, rates_many, density, states[rows], results[rows])
    logp, partial, holding = results.T
    return logp, np.where(np.isfinite(logp) & ~np.isnan(partial), partial, np.inf), holding


def rate_too_low(kappa: float, floor: float, where: str) -> RestoreError:
    """Return the error for a rate under its floor."""
    what = f"below its floor of {floor:.6g}" if floor else "negative"
    return RestoreError(
        f"The regeneration rate is {what}: it is {kappa:.6g} at {where}. Clipping it would change "
        "the target. Raise `log_c` or `log_bound`, lower `floor`, or widen the regeneration "
        "distribution."
    )


def rate_too_high(kappa: float, max_rate: float, where: str) -> RestoreError:
    """Return the error for a rate over its bound."""
    return RestoreError(
        f"The regeneration rate is {kappa:.6g} at {where}, above its bound of {max_rate:.6g}, so "
        "the draws would not be exact. Raise `max_rate`. If the rate is unbounded, change "
        "`drift` or use `sample_diffusion`, which truncates it."
    )


def check_progress(calls: int, draws: int) -> None:
    """Raise if a chain's clock has all but stopped."""
    if calls > _MOST_CALLS_PER_DRAW * (draws + 1):
        raise RestoreError(
            f"A draw takes more than {_MOST_CALLS_PER_DRAW:,} density calls. The rates are far too "
            "high for this target: leave `log_c` and any `max_rate` unset, or use RestoreStep."
        )


def spacing(pilot: Array, mean_tour: float) -> float:
    """Return the length of the tour that covers a typical time, from a pilot run's draws."""
    last = pilot[-1]
    squares = last["tour_squares"] + (last["time"] - last["tour_start"]) ** 2
    return float(min(squares / last["time"], _LONGEST_SPACING * mean_tour))


@contextmanager
def _open_diffusion(target: Target, motion: Motion) -> Iterator[Diffusion]:
    """Give one thread's handle on the diffusion, and explain a potential's bound that fails."""
    potential, size = motion.potential, motion.centre.size
    diffusion = Diffusion(
        float(motion.drift),
        motion.centre,
        motion.factor,
        pointer_to(potential.function if potential else None),
        potential.step if potential else 0.0,
        potential.bounds if potential else UNBOUNDED,
        potential.stiffness if potential else np.inf,
        np.zeros((4, size)),
        np.zeros(DRIFT + size),
    )
    try:
        yield diffusion
    except PotentialOutOfBounds:
        assert potential
        raise potential.out_of_bounds(target, diffusion.work[0]) from None


def move_all(
    target: Target, motion: Motion, rng: np.random.Generator, states: Array, times: Array
) -> None:
    """Let each state diffuse for its own time, in place and without regenerations."""
    with _open_diffusion(target, motion) as diffusion:
        run_compiled(diffuse_many, diffusion, rng, states, times)


def run_general(
    target: Target, process: GeneralProcess, seed: int, n: int, interval: float
) -> GeneralRun:
    """Run one chain for `n` draws. Exact draws come at random times, with an `interval` of inf."""
    rng, motion, size = np.random.default_rng(seed), process.motion, target.layout.size
    if motion.potential and motion.potential.step * process.max_rate * _MOST_STEPS_PER_EVENT < 1:
        raise RestoreError(
            f"The diffusion would need steps of {motion.potential.step:.3g}, far too short to "
            "finish. Give tighter `potential_bounds`, or a gentler `potential`."
        )
    density, states, x, out = target.density(), new_state(), np.zeros(size), new_output(n, size)
    source, _refill = open_source(process.mu, density, rng)
    counts, state = np.zeros(3, np.int64), states[0]
    state["wait"] = interval
    bulk = Bulk(process.bulk.packed, process.bulk.scratch())
    parts = process.rule, rng, states, x, out, counts, float(interval)
    try:
        with _open_diffusion(target, motion) as diffusion:
            move, work = pointer_to(motion.move), np.zeros(3 * size)
            fixed = density, bulk, source, Dynamics(float(process.max_rate), diffusion, move, work)
            while out.filled[0] < n:
                pause = int(state["calls"]) + target.calls_per_slice
                run_with_density(target.layout, density, advance_general, *fixed, *parts, pause)
                check_progress(state["calls"], out.filled[0])
    except RateTooLow:
        raise rate_too_low(state["kappa"], process.rule.floor, target.layout.describe(x)) from None
    except RateTooHigh:
        raise rate_too_high(state["kappa"], process.max_rate, target.layout.describe(x)) from None
    except EnvelopeTooLow:
        raise RestoreError(
            "The bound for drawing from the minimal regeneration distribution fails at "
            f"{target.layout.describe(x)}. Pass a `log_c` above {process.rule.log_c:.6g}."
        ) from None
    return GeneralRun(out.states, out.draws, counts)
