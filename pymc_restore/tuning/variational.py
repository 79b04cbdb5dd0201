"""Fit a normal to a mode from gradients: natural-gradient variational inference.

In many dimensions a peak lies far from the mass, so its normal approximation is poor even where
another normal would do well. Gradients give that normal with far less noise than draws do.
"""

from typing import NamedTuple

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.local.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.process.chain import Process
from pymc_restore.regeneration.component import Component, gaussian, safe_radius
from pymc_restore.regeneration.mixture import Mixture, log_sum
from pymc_restore.target.model import Target
from pymc_restore.tuning.ensemble import run_chains
from pymc_restore.tuning.fit.walk import LOCAL_ONLY
from pymc_restore.workers import LANES, Workers

_SIZES = range(13, 2001)  # below these, draws suffice; above, the matrices take too long
_FEWEST_PAIRS = 150
_MOST_STEPS = 40
_AVERAGED_STEPS = 3
_CONVERGED = 0.02  # nats that one more step would gain
_CLOSE = 0.5
_CHECKED_DRAWS = 120  # for each chain
_WORK = 2e10


class Match(NamedTuple):
    """A normal, and HMC draws from the mode with their log densities.

    `variance` is that of log(p / normal); importance sampling has efficiency exp(-variance).
    """

    component: Component
    states: Array
    logp: Array
    variance: float

    @property
    def close(self) -> bool:
        """Whether the normal can serve as mu's component as it is."""
        return self.variance < _CLOSE


class _Probe(NamedTuple):
    """The normal x = centre + z axes, and the target's mean derivatives in z under it."""

    centre: Array
    axes: Array
    log_volume: float
    states: Array
    logp: Array
    gradient: Array
    precision: Array

    @property
    def bound(self) -> float:
        """The evidence lower bound, up to a constant."""
        return self.logp.mean() + self.log_volume


def _with_gradients(target: Target, states: Array) -> tuple[Array, Array]:
    gradients = np.empty_like(states)
    return target.evaluate(states, gradients), gradients


def _probe(
    workers: Workers, centre: Array, axes: Array, log_volume: float, rng: np.random.Generator
) -> _Probe | None:
    """Evaluate at opposite pairs along random orthogonal directions, which is exact for a normal.

    Gives None if any density or gradient is not finite.
    """
    size = centre.size
    frames = np.linalg.qr(rng.standard_normal((-(-_FEWEST_PAIRS // size), size, size)))[0]
    z = np.sqrt(size) * frames.reshape(-1, size)
    offsets = z @ axes
    states = centre + np.vstack([offsets, -offsets])
    pieces = workers.map(_with_gradients, [(x,) for x in np.array_split(states, LANES)])
    logp, gradients = map(np.concatenate, zip(*pieces))
    if not (np.abs(logp).max() < 1e100 and np.abs(gradients).max() < 1e100):
        return None
    forth, back = np.split(gradients, 2)
    slopes = z.T @ (back - forth) @ axes.T / len(states)
    gradient = axes @ gradients.mean(axis=0)
    return _Probe(centre, axes, log_volume, states, logp, gradient, (slopes + slopes.T) / 2)


def can_match(target: Target) -> bool:
    """Whether a target is of a kind and size that `match_gradients` is for."""
    size = target.layout.size
    affordable = target.native and 20 * size * target.cost < _WORK
    return size in _SIZES and affordable and not target.layout.n_discrete and target.has_gradient


def _ascend(workers: Workers, probe: _Probe, rng: np.random.Generator) -> _Probe | None:
    """Take Newton steps on the bound, and average the last few. None if they do not converge."""
    steps = int(min(_MOST_STEPS, _WORK / (len(probe.states) * workers.target.cost)))
    rate, reach, averaged, last_gain = 1.0, np.sqrt(probe.centre.size), 0, np.inf
    curvatures, directions = np.linalg.eigh(probe.precision)
    for _ in range(steps):
        # No axis more than doubles in a step, even where the density curves upwards.
        curvatures = np.maximum(curvatures, 0.25)
        pull = probe.gradient @ directions
        gain = (pull**2 / curvatures + np.log(curvatures) ** 2 / 2).sum() / 2
        # The gain has a floor, which is the noise of the probes.
        if averaged or gain < _CONVERGED or 0.7 * last_gain < gain < probe.logp.var() / 2 < 10:
            averaged += 1
            rate = min(rate, 1 / averaged)
        move = rate * pull / curvatures
        move /= max(1.0, np.linalg.norm(move) / reach)
        stretch = curvatures ** (-rate / 2)
        trial = _probe(
            workers,
            probe.centre + directions @ move @ probe.axes,
            (directions * stretch).T @ probe.axes,
            probe.log_volume + np.log(stretch).sum(),
            rng,
        )
        noise = 3 * probe.logp.std() / np.sqrt(len(probe.logp)) + _CONVERGED
        if trial is not None and trial.bound > probe.bound - noise:
            probe, rate, reach, last_gain = trial, min(1.0, 2 * rate), 3 * reach, gain
            curvatures, directions = np.linalg.eigh(probe.precision)
        else:
            rate, reach = rate / 3, np.linalg.norm(move) / 3 + 0.1
        if averaged == _AVERAGED_STEPS:
            return probe
        if rate < 0.01:
            break
    return None


def _check(
    workers: Workers, component: Component, probe: _Probe, rng: np.random.Generator
) -> Match:
    """Measure the misfit on the target's own draws. The normal's would never show a wider tail."""
    mixture = Mixture.of([component], np.ones(1), workers.target.layout)
    process = Process(mixture, LocalKernel(HAMILTONIAN), LOCAL_ONLY)
    n = _CHECKED_DRAWS if probe.logp.var() < _CLOSE else 4
    run = run_chains(workers, process, probe.states[:LANES], rng, n, 1.0, gain=0.2)
    states, logp = run.states.reshape(-1, probe.centre.size), run.draws["logp"].ravel()
    log_ratios = logp - mixture.logpdf(states)
    # This is the variance if the log ratios are normal, and more if a few are high.
    spread = 2 * (log_sum(log_ratios) - np.log(len(states)) - log_ratios.mean())
    return Match(component, states, logp, float(max(spread, probe.logp.var())))


def match_gradients(workers: Workers, start: Component, rng: np.random.Generator) -> Match | None:
    """Return the best normal near a component, or None if walls or its shape prevent that."""
    axes = start.linear_axes()
    for shrink in (1.0, 0.1):
        if probe := _probe(workers, start.loc, shrink * axes, 0.0, rng):
            break
    if probe is None or (probe := _ascend(workers, probe, rng)) is None:
        return None
    size = start.loc.size
    component = gaussian(probe.centre, np.ones(size), probe.axes.T, [], negligible=0.03 / size)
    component.mode, component.radius = start.mode, safe_radius(size)
    return _check(workers, component, probe, rng)
